"""Interpolation that keeps the canonical moments under a weight in physical space."""

import numpy as np
import ufl
from finat.element_factory import create_element
from finat.ufl import BrokenElement
from firedrake import Function, FunctionSpace, SpatialCoordinate, VectorFunctionSpace
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from ufl.core.expr import Expr

from firedrake_safe._arguments.coefficients import Coefficient, as_expression, refuse_cells, refuse_points
from firedrake_safe._arguments.elements import family_and_degree, is_split
from firedrake_safe._arguments.field import FAMILIES, Space, check_mesh
from firedrake_safe._backend import internals
from firedrake_safe._backend.c.on_cells import run_on_cells
from firedrake_safe._backend.layout import count_cells, count_nodes, nodes_of_cells, with_halo
from firedrake_safe._backend.tape import without_derivative
from firedrake_safe.weights.interpolation_tables import SAMPLE_DEGREES, build_tables

LARGEST_BEND = 40


@PETSc.Log.EventDecorator("SAFEWeightedInterpolate")
@without_derivative("use Function.interpolate or project")
def weighted_interpolate(
    f: Coefficient,
    V: WithGeometry,
    *,
    weight: Coefficient | None = None,
    log_weight: Coefficient | None = None,
) -> Function:
    """Return the Function u in V with the weighted moments of f.

        ∫_F w tr(u − f) ∧ η = 0   on each face F, for the canonical test forms η of V.

    Parameters
    ----------
    f
        What to interpolate: a UFL expression, a Function, a number or a tuple.
    V
        CG, N1curl, N2curl, RT, BDM or DG on simplices, or the `BrokenElement` of one of them.
    weight
        The positive weight w, as a UFL expression. It may jump between cells only if V is DG or broken.
        Without a weight the result is the canonical interpolant.
    log_weight
        log w, in place of `weight`, for a weight that would overflow.

    Returns
    -------
    firedrake.Function
        A new Function. `firedrake.adjoint` refuses a derivative through it.
    """
    space, element = _space_and_element(V)
    mesh, continuous = space.mesh, element == V.ufl_element() and space.family != "DG"
    if weight is not None and log_weight is not None:
        raise ValueError("weight and log_weight are both given; pass one of them.")
    name = "log_weight" if weight is None else "weight"
    given = as_expression(next(w for w in (weight, log_weight, 0) if w is not None), name, mesh)
    f = as_expression(f, "f", mesh)
    if given.ufl_shape:
        raise ValueError(f"{name} has shape {given.ufl_shape}; give a scalar.")
    if f.ufl_shape != V.value_shape:
        raise ValueError(f"f has shape {f.ufl_shape}; give one of shape {V.value_shape}, as V has.")

    # Neighbours must see the same data on a shared face, or else each its own side of a jump.
    variant = "gll" if continuous else "gl"
    nodes = FunctionSpace(mesh, "DG", SAMPLE_DEGREES[space.dimension], variant=variant)
    points = internals.nodal_points(nodes)
    data = ufl.as_vector([given, *space.pull_back(f)])
    samples = Function(VectorFunctionSpace(mesh, nodes.ufl_element(), dim=len(data))).interpolate(data)
    _take_logarithm_and_check(samples, name, points)
    if continuous:
        _refuse_jumps(given if weight is None else ufl.ln(given), name, space)
    result = Function(V)
    fiat_element = create_element(element).fiat_equivalent
    tables = build_tables(fiat_element, space.family, space.degree, tuple(map(tuple, points)))
    run_on_cells("weights/interpolation.c", tables, result, samples)
    return result


def _space_and_element(V: WithGeometry) -> tuple[Space, ufl.AbstractFiniteElement]:
    if not isinstance(V, WithGeometry):
        raise TypeError(f"V must be a FunctionSpace, not {type(V).__name__}.")
    element = V.ufl_element()
    element = internals.unbroken(element) if isinstance(element, BrokenElement) else element
    family, degree = family_and_degree(element) or (None, 0)
    if family not in (*FAMILIES, "DG") or is_split(element) or not V.mesh().ufl_cell().is_simplex:
        raise ValueError(
            f"V has the element {element}; use one of {', '.join(FAMILIES)} and DG, on intervals, triangles "
            "or tetrahedra."
        )
    space = Space(V.mesh(), family, degree)
    check_mesh(space, "V")
    space.check_degree("V")
    return space, element


def _take_logarithm_and_check(samples: Function, name: str, points: np.ndarray) -> None:
    space, values = samples.function_space(), samples.dat.data
    mesh = space.mesh()

    def places() -> np.ndarray:
        coordinates = Function(VectorFunctionSpace(mesh, space.ufl_element().sub_elements[0]))
        return coordinates.interpolate(SpatialCoordinate(mesh)).dat.data_ro

    finite = np.isfinite(values)
    refuse_points(~finite[:, 0], places, mesh, f"{name} is not finite", "if it overflows, pass log_weight")
    refuse_points(~finite[:, 1:].all(axis=1), places, mesh, "f is not finite", "it needs a value everywhere")
    if name == "weight":
        remedy = "if it underflows, pass log_weight"
        refuse_points(values[:, 0] <= 0, places, mesh, "weight is not positive", remedy)
        values[:, 0] = np.log(values[:, 0])

    logarithms = values[nodes_of_cells(space), 0]
    linear, _ = np.linalg.qr(np.column_stack([np.ones(len(points)), points]))
    bend = np.ptp(logarithms - logarithms @ linear @ linear.T, axis=1)
    problem = f"{name} is too curved: log w is more than {LARGEST_BEND} from linear in the cell"
    refuse_cells(bend > LARGEST_BEND, mesh, problem, "refine the mesh there")


def _refuse_jumps(logarithm: Expr, name: str, space: Space) -> None:
    """Compare the values that the cells have just inside the nodes that they share."""
    mesh, inset = space.mesh, 1e-9
    shared = FunctionSpace(mesh, "CG", space.dimension + 1)
    points = internals.nodal_points(shared)
    inside = internals.point_space(mesh, points + inset * (points.mean(axis=0) - points))
    values = with_halo(Function(inside).interpolate(logarithm))[nodes_of_cells(inside, halo=True)]
    slack = 1e3 * inset * np.ptp(values, axis=1, keepdims=True) + 1e-9 * (1 + np.abs(values))
    highest, nodes = np.full(count_nodes(shared, halo=True), -np.inf), nodes_of_cells(shared, halo=True)
    np.maximum.at(highest, nodes, values - slack)
    jumps = (highest[nodes] > values + slack).any(axis=1)
    refuse_cells(
        jumps[: count_cells(mesh)],
        mesh,
        f"{name} jumps between cells",
        "use a continuous weight, or the broken space FunctionSpace(mesh, BrokenElement(V.ufl_element()))",
    )
