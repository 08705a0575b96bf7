"""The discrete harmonic forms: the kernel of the Hodge Laplacian."""

import numpy as np
import ufl
from firedrake import DirichletBC, Function, FunctionSpace, TestFunction, TrialFunction, assemble
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import DEFAULT_DIRECT_SOLVER, PETSc

from firedrake_safe._arguments.boundaries import BoundaryIds, boundary_measures, bounding_box
from firedrake_safe._arguments.elements import is_cube
from firedrake_safe._arguments.geometry import refuse_cells_without_volume
from firedrake_safe._backend.layout import has_sides
from firedrake_safe._backend.tape import without_derivative
from firedrake_safe.hodge.coderivative import exterior_derivative
from firedrake_safe.lumping.vectors import free_unknowns, noise

# Each inverse iteration damps what is not harmonic by the factor GAP or better, or else we give up.
GAP = 1e-2
ITERATIONS = 8


@without_derivative("leave the mesh out of the controls")
@PETSc.Log.EventDecorator("LumpedHarmonicForms")
def harmonic_forms(V: WithGeometry, *, essential: BoundaryIds | None = None) -> list[Function]:
    """Return an L²-orthonormal basis of the discrete harmonic forms.

    These are

        {q in V : dq = 0, and (q, dτ) = 0 for all τ of one form degree less}.

    They are the null space of the Hodge-Laplace problem, lumped or not, with any coefficient in the
    mass of σ. For k-forms in n dimensions their number is the Betti number b_k, and b_{n−k} if the
    whole boundary is essential. The basis does not depend on the number of ranks. It costs one sparse
    factorisation.

    Parameters
    ----------
    V
        The space of u: "Q", "RTCE", "RTCF", "NCE", "NCF" or "DQ"; on simplices "CG", "N1curl", "RT"
        or "DG".
    essential
        The boundary ids, as for DirichletBC, where the traces of q and τ vanish. The whole boundary
        of an extruded mesh is ``("on_boundary", "top", "bottom")``. Elsewhere the conditions are natural.
    """
    below = _space_below(V)
    mesh = V.mesh()
    refuse_cells_without_volume(mesh)
    ids: list = []
    if essential is not None:
        ids = [essential] if isinstance(essential, str) or not np.iterable(essential) else list(essential)
        boundary_measures(ids, "essential", mesh)
        # Firedrake warns of a condition on the sides of a mesh that is closed or periodic.
        if not has_sides(mesh):
            ids = [marker for marker in ids if marker != "on_boundary"]

    u, v = TrialFunction(V), TestFunction(V)
    mass = assemble(ufl.inner(u, v) * ufl.dx, mat_type="aij").petscmat
    laplacian = _laplacian(V, below, ids)

    # The least eigenvalue that is not zero is about 1/diameter² or more. The shift lies far under
    # it, but above the round-off in the matrix.
    diameter = np.linalg.norm(np.subtract(*bounding_box(mesh)))
    shift = max(
        1e-7 / float(diameter) ** 2, 1e-14 * (laplacian.getDiagonal() / mass.getDiagonal()).sum() / V.dim()
    )
    laplacian.axpy(shift, mass)
    free = _free(V, ids)
    laplacian.diagonalScale(free, free)
    laplacian.setDiagonal(1 - free, PETSc.InsertMode.ADD_VALUES)
    solver = _factorise(laplacian)

    found: list[PETSc.Vec] = []
    while True:
        load, vector = noise(V, seed=len(found)), mass.createVecRight()
        for _ in range(ITERATIONS):
            solver.solve(shift * load * free, vector)
            for _ in range(2):
                load = mass @ vector
                vector.maxpy([-load.dot(other) for other in found], found)
            gain = np.sqrt(abs(vector.dot(mass @ vector)))  # shift/(shift + λ), once the vector has settled
            vector.scale(1 / (gain or 1))
            load = mass @ vector
        if gain < GAP:
            return _canonical_basis(V, found)
        if abs(gain - 1) > 0.1:
            raise RuntimeError(
                "The harmonic forms cannot be told from the others in floating point: the mesh of V has "
                "cells that are too thin, or parts that are barely joined."
            )
        found.append(vector)


def _laplacian(V: WithGeometry, below: WithGeometry | None, ids: list) -> PETSc.Mat:
    """Return dᵀd + ddᵀ. Its kernel does not depend on the inner product below, so a diagonal one will do."""
    u, v = TrialFunction(V), TestFunction(V)
    terms = []
    if not _is_top_form(V):
        terms.append(assemble(ufl.inner(exterior_derivative(u), exterior_derivative(v)) * ufl.dx).petscmat)
    if below is not None:
        sigma, tau = TrialFunction(below), TestFunction(below)
        into_hdiv = V.ufl_element().mapping() == "contravariant Piola"
        derivative = assemble(ufl.inner(exterior_derivative(sigma, into_hdiv=into_hdiv), v) * ufl.dx).petscmat
        with assemble(ufl.inner(sigma, tau) * ufl.dx, diagonal=True).dat.vec_ro as diagonal:
            weights = _free(below, ids) / diagonal
        adjoint = derivative.hermitianTranspose(PETSc.Mat())
        adjoint.diagonalScale(weights)
        terms.append(derivative @ adjoint)
    return sum(terms[1:], terms[0])


def _is_top_form(V: WithGeometry) -> bool:
    return V.finat_element.formdegree == V.mesh().topological_dimension


def _free(V: WithGeometry, ids: list) -> PETSc.Vec:
    V = V.collapse()  # A condition on a field of a mixed space applies to mixed Functions only.
    return free_unknowns(V, [] if _is_top_form(V) else [DirichletBC(V, 0, marker) for marker in ids])


def _factorise(matrix: PETSc.Mat) -> PETSc.KSP:
    solver = PETSc.KSP().create(matrix.comm)
    solver.setOperators(matrix)
    solver.setType("preonly")
    solver.setErrorIfNotConverged(True)
    solver.pc.setType("cholesky")
    solver.pc.setFactorSolverType(DEFAULT_DIRECT_SOLVER)
    return solver


def _canonical_basis(V: WithGeometry, found: list[PETSc.Vec]) -> list[Function]:
    """Rotate the basis to that of Gram-Schmidt on the projected noise, which round-off does not move."""
    basis = [Function(V) for _ in found]
    if found:
        rotation, triangle = np.linalg.qr(
            np.transpose([noise(V, seed).mDot(found) for seed in range(len(found))])
        )
        for function, weights in zip(basis, (rotation * np.sign(np.diag(triangle))).T, strict=True):
            with function.dat.vec as values:
                values.maxpy(weights, found)
    return basis


def _space_below(V: WithGeometry) -> WithGeometry | None:
    """Return the space before V in its complex Q_r⁻Λ or P_r⁻Λ, or None if V is the first."""
    if not isinstance(V, WithGeometry):
        raise TypeError(f"V must be a FunctionSpace, not {type(V).__name__}; try u.function_space().")
    if len(V) > 1:
        raise ValueError("V is a mixed space; pass the space of u, as in harmonic_forms(W.sub(1)).")
    if V.boundary_set:
        raise ValueError("V is a restricted space; pass the whole one, and its boundary ids as essential.")
    mesh, element = V.mesh(), V.ufl_element()
    if element.family() in ("QtildeE", "QtildeF", "LumpedE", "LumpedF"):
        raise ValueError(
            f"V is a {element.family()} space, which is that of σ and would have spurious harmonic forms. "
            "Pass the space of u: RTCE, RTCF, NCE, NCF or DQ; on simplices N1curl, RT or DG."
        )
    dimension, form_degree = mesh.topological_dimension, V.finat_element.formdegree
    if is_cube(mesh.ufl_cell()) and dimension > 1:
        families = ["Q", "RTCF", "DQ"] if dimension == 2 else ["Q", "NCE", "NCF", "DQ"]
    else:
        families = ["CG", *["N1curl", "RT"][3 - dimension :], "DG"]

    if form_degree is not None and V.block_size == 1 and (is_cube(mesh.ufl_cell()) or not mesh.extruded):
        degree = int(np.max(element.degree())) + (form_degree == dimension)
        expected = FunctionSpace(mesh, families[form_degree], degree - (form_degree == dimension))
        if _counts(expected) == _counts(V):
            return FunctionSpace(mesh, families[form_degree - 1], degree) if form_degree else None
    raise ValueError(
        f"V has the element {element}, but must be Q, RTCE, RTCF, NCE, NCF or DQ, with one degree in "
        "all directions; or on simplices CG, N1curl, RT or DG."
    )


def _counts(V: WithGeometry) -> dict:
    return {key: [*map(len, dofs.values())] for key, dofs in V.finat_element.entity_dofs().items()}
