# The route of install-firedrake that takes PETSc, with hypre and MUMPS, from conda-forge. It needs no root.

packages=("python 3.12.*" "petsc $petsc.* *real*" "petsc4py $petsc.*" openmpi mpi4py pip setuptools wheel
  c-compiler cxx-compiler fortran-compiler pkg-config ninja cmake make cython numpy scipy pybind11)

conda_packages() {
  # What an interruption left of the environment cannot be trusted. The downloads can, and are kept.
  rm -rf env activate
  if command -v micromamba; then
    MAMBA_ROOT_PREFIX=$prefix/mamba micromamba create -y -p "$prefix/env" -c conda-forge --override-channels \
      "${packages[@]}"
  else
    rm -rf installer
    local pip=(python3 -m pip)
    "${pip[@]}" --version || { python3 -m venv installer/venv && pip=(installer/venv/bin/pip); } ||
      { echo "This step needs micromamba, or a python3 that has pip or venv."; return 1; }
    "${pip[@]}" install --target installer/packages py-rattler
    PYTHONPATH=installer/packages python3 "$here/routes/conda_install.py" "$prefix" "${packages[@]}"
  fi
  cat > activate <<END
export CONDA_PREFIX="$prefix/env" PATH="$prefix/env/bin:\$PATH" PYTHONNOUSERSITE=1
export PETSC_DIR="$prefix/env" PETSC_ARCH= OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
export PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
# Ranks talk through memory, so on one machine only: Open MPI's search for a network prints warnings.
export OMPI_MCA_btl=\${OMPI_MCA_btl:-self,sm} OMPI_MCA_pml=\${OMPI_MCA_pml:-ob1}
# PyOP2 knows a compiler by the first word of its version, and passes an unknown one no flags at all.
export OMPI_CC=gcc OMPI_CXX=g++
END
}

# conda-forge's MPI build of h5py does not resolve together with this PETSc.
parallel_h5py() {
  . ./activate
  pip install pkgconfig packaging
  CC=mpicc CFLAGS="-O1 -g0" HDF5_MPI=ON HDF5_DIR=$prefix/env \
    pip install --force-reinstall --no-deps --no-build-isolation --no-cache-dir --no-binary h5py h5py
}

stages=(conda_packages parallel_h5py firedrake_itself)
titles=("Packages from conda-forge" "h5py" "Firedrake")

route_exists() {
  [[ $(uname -sm) == "Linux x86_64" || $(uname -sm) == "Linux aarch64" ]]
}

begin() {
  echo "Installing Firedrake $firedrake on conda-forge's PETSc $petsc, once. That takes about 5 minutes on 2 cores."
}
