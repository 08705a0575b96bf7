"""A stand-in for a PETSc with 64-bit indices, which the tests' own build does not have.

The tables that would come back from PyOP2 and PETSc in 64 bits are widened, and our C is compiled for that
width. PETSc itself keeps its 32 bits, so no number here is beyond them.
"""

import numpy as np
import pytest
from firedrake import *

from firedrake_safe import LUMPED_SCHUR_PARAMETERS, lumped_mass
from firedrake_safe._backend import library
from firedrake_safe.lumping import cellwise, points
from firedrake_safe.solvers.stars import StarSmoother
from helpers import crooked_mesh


@pytest.fixture
def wide_indices(monkeypatch):
    call, members = library.Library.__call__, points._members_of_points

    def widened_call(self, name, *arguments):
        places = [i for i, kind in library.integer_arrays(self._path, name).items() if kind == "petsc_int"]
        assert all(arguments[i].dtype == PETSc.IntType for i in places)
        wide = [entry.astype(np.int64) if i in places else entry for i, entry in enumerate(arguments)]
        result = call(self, name, *wide)
        for i in places:
            arguments[i][...] = wide[i]
        return result

    monkeypatch.setattr(library, "PREAMBLE", library.PREAMBLE.replace("int32_t petsc", "int64_t petsc"))
    monkeypatch.setitem(library.INTEGERS, "petsc_int", np.dtype(np.int64))
    monkeypatch.setattr(library.Library, "__call__", widened_call)
    monkeypatch.setattr(points, "_members_of_points", lambda V: ((m := members(V))[0].astype(np.int64), m[1]))
    for module in "lumping.points", "lumping.shares", "solvers.divergence":
        monkeypatch.setattr(
            f"firedrake_safe.{module}.by_cell", lambda *a: cellwise.by_cell(*a).astype(np.int64)
        )


@pytest.mark.parallel([1, 3])
def test_darcy_flow(wide_indices):
    mesh = crooked_mesh(2, 4)
    W = FunctionSpace(mesh, "LumpedF", 1) * FunctionSpace(mesh, "DG", 0)
    (sigma, p), (tau, v), w = TrialFunctions(W), TestFunctions(W), Function(W)
    a = lumped_mass(sigma, tau) + (div(sigma) * v - p * div(tau)) * dx
    load = -dot(tau, FacetNormal(mesh)) * ds(1)
    solve(a == load, w, bcs=DirichletBC(W.sub(0), 0, (3, 4)), solver_parameters=LUMPED_SCHUR_PARAMETERS)
    assert assemble(load(w)) == pytest.approx(1, rel=1e-8)


def test_the_smoother_on_one_star_is_the_inverse(wide_indices):
    dense = np.eye(4) + np.tri(4)
    matrix = PETSc.Mat().createDense(4, array=dense.copy(), comm=COMM_SELF).convert("aij")
    (x := matrix.createVecRight()).setRandom()
    smooth = StarSmoother(matrix, np.array([0, 4]), np.arange(4, dtype=PETSc.IntType))
    assert (smooth(matrix @ x) - x).norm() < 1e-14


def test_an_array_of_another_width_is_refused():
    with pytest.raises(TypeError, match="must hold int32_t, not int64"):
        library.Library("lumping/blocks", COMM_SELF)(
            "multiply", 0, np.zeros(1, np.int64), None, 0, None, None
        )
