"""Check that the matrix of a form of degree 1 is an M-matrix, and find the cells that spoil it."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
import ufl
from finat.ufl import BrokenElement
from firedrake import Function, FunctionSpace, TestFunction, TrialFunction, assemble
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from mpi4py import MPI
from pyadjoint import stop_annotating

from firedrake_safe._arguments.boundaries import Conditions, as_conditions
from firedrake_safe._arguments.coefficients import refuse_cells
from firedrake_safe._arguments.elements import family_and_degree
from firedrake_safe._arguments.submesh import FromParent
from firedrake_safe._backend.layout import count_nodes

# Relative to the size of a row or column. Right angles in a mesh file are no more exact than this.
ROUND_OFF = 1e-10


@dataclass(frozen=True)
class Monotonicity:
    """The result of `check_monotone`, which is true if no cell spoils the matrix."""

    count: int
    cells: Function

    def __bool__(self) -> bool:
        return self.count == 0

    def __str__(self) -> str:
        total = self.cells.function_space().dim()
        if self:
            return "monotone"
        return (
            f"not monotone: {self.count} of {total} cells spoil the matrix; BoundsLimiter restores the bounds"
        )


@PETSc.Log.EventDecorator("SAFECheckMonotone")
def check_monotone(a: ufl.Form, *, bcs: Conditions = None) -> Monotonicity:
    """Tell whether a form gives a monotone matrix, and mark the cells that spoil it.

    The test is that of an M-matrix, outside the rows of Dirichlet nodes:

        A_ij ≤ 0 for i ≠ j,   and   Σ_i A_ij ≥ 0 for all j,  or  Σ_j A_ij ≥ 0 for all i.

    If it holds and the problem has one solution, then sources and boundary values that are not negative
    give a solution that is not negative. If it fails, `BoundsLimiter` restores the bounds after the solve.
    A cell spoils the matrix if it adds to an entry, or to a column's
    sum, of the wrong sign. An obtuse cell that its neighbours make up for is not marked.

    Parameters
    ----------
    a
        The whole bilinear form on CG1 or Q1, with its reaction, time derivative and boundary terms. For a
        nonlinear problem, write it with the coefficients of the present solution.
    bcs
        The Dirichlet conditions of the solve.

    Returns
    -------
    Monotonicity
        True or false, on all ranks alike, and printable. Its `cells` is a DG0 Function that is 1 on the
        cells that spoil the matrix and 0 on the others, and `count` is their number.
    """
    V = _space_of_form(a)
    mesh = V.mesh()
    with stop_annotating():
        a = ufl.replace(a, {node: node.evaluate() for node in a.base_form_operators()})
        # Without continuity, the matrix has each cell's contribution as a block of its own.
        broken = FunctionSpace(mesh, BrokenElement(V.ufl_element()))
        test, trial = a.arguments()
        apart = ufl.replace(a, {test: TestFunction(broken), trial: TrialFunction(broken)})
        cells = Function(FunctionSpace(mesh, "DG", 0), name="spoils monotonicity")
        corners = np.arange(count_nodes(broken)).reshape(-1, mesh.ufl_cell().num_vertices)
        matrix = assemble(a, mat_type="aij").petscmat
        local = _blocks(assemble(apart, mat_type="aij").petscmat.getDiagonalBlock(), corners)
        finite = np.isfinite(local).all(axis=(1, 2))
        refuse_cells(~finite, mesh, "a is not finite", "give it finite coefficients and a positive diffusion")

        def at_corners(values: np.ndarray) -> np.ndarray:
            function = Function(V)
            function.dat.data_wo[:] = values
            return Function(broken).interpolate(function).dat.data_ro[corners]

        held = Function(V)
        for bc in as_conditions(bcs, V):
            bc.set(held, 1)
        free = at_corners(held.dat.data_ro) < 0.5
        numbers = at_corners(np.arange(*matrix.getOwnershipRange())).round().astype(PETSc.IntType)
        nodes, places = np.unique(numbers, return_inverse=True)
        (near,) = matrix.createSubMatrices(PETSc.IS().createGeneral(nodes, comm=PETSc.COMM_SELF))
        row_sums, row_sizes = map(at_corners, _row_sums_and_sizes(matrix))
        column_sums, column_sizes = map(at_corners, _row_sums_and_sizes(matrix.transpose(PETSc.Mat())))

    noise = ROUND_OFF * row_sizes[:, :, None]
    positive = (_blocks(near, places.reshape(corners.shape)) > noise) & (local > noise / 100)
    spoils = (positive & free[:, :, None] & ~np.eye(corners.shape[1], dtype=bool)).any(axis=(1, 2))
    if mesh.comm.allreduce((free & (row_sums < -ROUND_OFF * row_sizes)).any(), MPI.LOR):
        noise = ROUND_OFF * column_sizes
        spoils |= (free & (column_sums < -noise) & (local.sum(axis=1) < -noise / 100)).any(axis=1)
    cells.dat.data_wo[:] = spoils
    return Monotonicity(mesh.comm.allreduce(int(spoils.sum())), cells)


def _space_of_form(a: ufl.Form) -> WithGeometry:
    if not isinstance(a, ufl.Form) or len(a.arguments()) != 2:
        raise TypeError("a must be a bilinear form; for a residual F with a trial function, try lhs(F).")
    V, other = (argument.function_space() for argument in a.arguments())
    if V != other or V.value_shape or family_and_degree(V.ufl_element()) != ("CG", 1):
        raise ValueError(
            "a must be a form on one scalar CG1 or Q1 space; bound any other with BoundsLimiter."
        )
    if V.boundary_set:
        raise ValueError("a is a form on a restricted space; write it on the whole one, and pass bcs.")
    if not all(isinstance(node, FromParent) for node in a.base_form_operators()):
        raise ValueError("a holds an external operator; use scheme='eafe', as no other scheme is monotone.")
    if any(integral.integral_type().startswith("interior") for integral in a.integrals()):
        raise ValueError("a has dS terms, which belong to no one cell; check the form without them.")
    return V


def _owned_rows(matrix: PETSc.Mat) -> scipy.sparse.csr_array:
    starts, columns, values = matrix.getValuesCSR()
    return scipy.sparse.csr_array((values, columns, starts), shape=(len(starts) - 1, matrix.getSize()[1]))


def _blocks(matrix: PETSc.Mat, nodes: np.ndarray) -> np.ndarray:
    """Return the entries of a sequential matrix among each row of `nodes`."""
    rows, columns = np.broadcast_arrays(nodes[:, :, None], nodes[:, None, :])
    entries = _owned_rows(matrix)[rows.ravel(), columns.ravel()] if nodes.size else np.empty(0)
    return entries.reshape(rows.shape)


def _row_sums_and_sizes(matrix: PETSc.Mat) -> tuple[np.ndarray, np.ndarray]:
    rows = _owned_rows(matrix)
    return rows.sum(axis=1), abs(rows).sum(axis=1)
