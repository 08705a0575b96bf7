"""A stand-in for a PETSc with 64-bit indices, which the tests' own build does not have.

The tables that would come back from PyOP2 and PETSc in 64 bits are widened, and our C is compiled for that
width. PETSc itself keeps its 32 bits, so no number here is beyond them.
"""

import numpy as np
import pytest
from firedrake import *

from firedrake_safe import LUMPED_SCHUR_PARAMETERS, lumped_mass
from firedrake_safe._backend.c import source
from firedrake_safe._backend.c.on_arrays import CFunction
from firedrake_safe._backend.layout import nodes_of_cells
from firedrake_safe.lumping import points
from firedrake_safe.solvers.stars import StarSmoother
from helpers import crooked_mesh


@pytest.fixture
def wide_indices(monkeypatch):
    call, convert, members = CFunction.__call__, CFunction._convert, points._members_of_points
    widened = []

    def widened_argument(self, parameter, argument):
        if parameter.dtype.metadata:
            assert argument.dtype == PETSc.IntType
            widened.append((parameter, argument, argument := argument.astype(np.int64)))
        return convert(self, parameter, argument)

    def widened_call(self, *arguments):
        earlier, result = len(widened), call(self, *arguments)
        for parameter, narrow, wide in widened[earlier:]:
            if parameter.is_written:
                narrow[...] = wide
        return result

    # The mark tells it from an int64_t.
    monkeypatch.setitem(source.TYPES, "petsc_int", np.dtype(np.int64, metadata={"of": "PETSc"}))
    monkeypatch.setattr(CFunction, "_convert", widened_argument)
    monkeypatch.setattr(CFunction, "__call__", widened_call)
    monkeypatch.setattr(points, "_members_of_points", lambda V: ((m := members(V))[0].astype(np.int64), m[1]))
    for module in "lumping.points", "lumping.cell_blocks", "solvers.schur.divergence":
        monkeypatch.setattr(
            f"firedrake_safe.{module}.nodes_of_cells", lambda *a: nodes_of_cells(*a).astype(np.int64)
        )
    source.signature.cache_clear()
    yield
    source.signature.cache_clear()
    assert widened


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
