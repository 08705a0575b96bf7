# The route of install-firedrake that compiles PETSc, on Debian 12 or 13, from apt and PyPI alone.

packages=(build-essential gfortran pkg-config ninja-build bison flex ca-certificates
  python3 python3-dev python3-venv openmpi-bin libopenmpi-dev libopenblas-dev libhdf5-openmpi-dev
  libhypre-dev libmumps-dev libmetis-dev libscalapack-openmpi-dev libptscotch-dev libsuitesparse-dev
  libhwloc-dev zlib1g-dev)

system_packages() {
  "${as_root[@]}" apt-get update
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends "${packages[@]}"
}

python_environment() {
  python3 -m venv --clear venv
  cat > activate <<END
. "$prefix/venv/bin/activate"
export PETSC_DIR="$prefix/petsc-$petsc" PETSC_ARCH=opt OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
# More ranks than cores, in Open MPI 4 and 5.
export OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
END
  . ./activate
  pip install -U pip setuptools wheel cython numpy packaging pkgconfig pybind11
}

# Debian's own PETSc is too old. hypre is needed: GAMG does not converge when convection dominates.
petsc_configuration() {
  . ./activate
  pip download --no-deps --no-build-isolation "petsc==$petsc"
  tar xf "petsc-$petsc.tar.gz"
  local compat=()
  if dpkg --compare-versions "$(dpkg-query -W -f '${Version}' libhypre-dev)" lt 2.31; then
    cp "$here/routes/hypre_compat.h" .
    compat=("--CPPFLAGS=-include$prefix/hypre_compat.h")
  fi
  cd "$PETSC_DIR"
  python ./configure "${compat[@]}" \
    --with-debugging=0 --with-c2html=0 --with-fortran-bindings=0 --with-cudac=0 --with-x=0 \
    --with-cc=mpicc --with-cxx=mpicxx --with-fc=mpifort COPTFLAGS=-O2 CXXOPTFLAGS=-O2 FOPTFLAGS=-O2 \
    --with-hwloc --with-zlib --with-metis --with-scalapack-lib=-lscalapack-openmpi \
    --with-suitesparse-include=/usr/include/suitesparse \
    "--with-suitesparse-lib=[-lumfpack,-lklu,-lcholmod,-lspqr,-lbtf,-lccolamd,-lcolamd,-lcamd,-lamd,-lsuitesparseconfig]" \
    --with-hdf5-include=/usr/include/hdf5/openmpi \
    "--with-hdf5-lib=[-L/usr/lib/$(gcc -print-multiarch)/hdf5/openmpi,-lhdf5_hl,-lhdf5]" \
    --with-ptscotch-include=/usr/include/scotch "--with-ptscotch-lib=[-lptesmumps,-lptscotch,-lptscotcherr,-lscotch]" \
    --with-mumps-include=/usr/include "--with-mumps-lib=[-ldmumps,-lzmumps,-lsmumps,-lcmumps,-lmumps_common,-lpord]" \
    --with-hypre-include=/usr/include/hypre --with-hypre-lib=-lHYPRE
}

petsc_library() {
  . ./activate
  make -C "$PETSC_DIR" all
}

# An isolated build would compile PETSc a second time; a cached wheel may link to another PETSc.
python_bindings() {
  . ./activate
  pip install mpi4py
  pip install --no-build-isolation --no-deps --no-cache-dir "petsc4py==$petsc"
  CC=mpicc HDF5_MPI=ON HDF5_PKGCONFIG_NAME=hdf5-openmpi \
    pip install --no-build-isolation --no-cache-dir --no-binary h5py h5py
}

stages=(system_packages python_environment petsc_configuration petsc_library python_bindings firedrake_itself)
titles=("Debian packages" "Python environment" "Configuring PETSc" "Compiling PETSc" "petsc4py and h5py" "Firedrake")

route_exists() {
  [[ $(. "${OS_RELEASE:-/etc/os-release}" 2> /dev/null && echo "${ID:-} ${VERSION_ID:-}") == debian\ 1[23] ]]
}

begin() {
  echo "Building Firedrake $firedrake and PETSc $petsc from source, once. That takes about 25 minutes on 2 cores."
  echo "  With apt:  ${packages[*]}"
  as_root=()
  if [ "$(id -u)" != 0 ] && [ ! -e stages/system_packages ]; then
    as_root=(sudo)
    sudo -v || { echo "apt needs root: install sudo, or run this as root." >&2; exit 1; }
  fi
}
