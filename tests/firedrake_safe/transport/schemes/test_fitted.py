import numpy as np
import pytest
from firedrake import *

from firedrake_safe import safe_form
from helpers import crooked_mesh, extremes, l2_norm, rates, unstructured_quadrilaterals


def solve_scalar(mesh, degree, source, boundary_values, **data):
    V = FunctionSpace(mesh, "CG", degree)
    u, v, solution = TrialFunction(V), TestFunction(V), Function(V)
    sides = ["on_boundary", "top", "bottom"] if mesh.extruded else ["on_boundary"]
    bcs = [DirichletBC(V, boundary_values, side) for side in sides]
    solve(safe_form(u, v, **data) == source * v * dx(degree=2 * degree + 2), solution, bcs=bcs)
    return solution


def paper_errors(mesh, degree, diffusion, velocity=lambda x: Constant((-1, -2, 0.5)[: len(x)]), **options):
    """The L2 and H1 errors for the solution of Wu and Zikatanov's section 6.1."""
    x = SpatialCoordinate(mesh)
    exact = exp(x[0] - x[len(x) - 1]) * sin(pi * x[0]) * cos(pi * x[len(x) - 1])
    diffusion, velocity = diffusion(x) if callable(diffusion) else Constant(diffusion), velocity(x)
    source = -div(diffusion * grad(exact) - velocity * exact)
    error = (
        solve_scalar(mesh, degree, source, exact, diffusion=diffusion, velocity=velocity, **options) - exact
    )
    return l2_norm(error, 2 * degree + 3), l2_norm(grad(error), 2 * degree + 3)


def squares(*sizes, **options):
    return [UnitSquareMesh(n, n, **options) for n in sizes]


@pytest.mark.parametrize(
    "diffusion, published",
    [(0.1, (4.432e-5, 4.309e-3)), (1e-3, (8.206e-4, 0.1300)), (1e-5, (8.745e-4, 0.1335))],
)
def test_table_2_of_the_paper(diffusion, published):
    errors = paper_errors(UnitSquareMesh(32, 32, diagonal="right"), 2, diffusion, scheme="full")
    assert errors == pytest.approx(published, rel=0.12)


@pytest.mark.parametrize("diffusion, orders", [(10, (3, 2)), (1e-5, (2, 1))])
def test_the_papers_rotating_velocity(diffusion, orders):
    meshes = squares(16, 32, diagonal="right")
    errors = [paper_errors(mesh, 2, diffusion, perp_clockwise, scheme="full") for mesh in meshes]
    assert np.all(rates(errors) > np.array(orders) - 0.15)


def perp_clockwise(x):
    return as_vector([x[1], -x[0]])


def test_the_papers_layers():
    mesh = UnitSquareMesh(64, 64, diagonal="right")
    x, y = SpatialCoordinate(mesh)
    options = {"velocity": (-1, -2), "scheme": "full"}
    thin = solve_scalar(mesh, 2, 1, 0, diffusion=1e-6, **options)
    away = conditional(And(min_value(x, y) > 0.05, abs(1 - 2 * x + y) > 0.2), 1, 0)
    assert -1e-10 < extremes(thin)[0] and extremes(thin)[1] < 0.5
    assert l2_norm(away * (thin - min_value(1 - x, (1 - y) / 2))) < 1e-4

    jump = conditional(x < 0.5, 1, 1e-3)
    interior = solve_scalar(mesh, 2, 1, 0, diffusion=jump, **options)
    assert -1e-10 < extremes(interior)[0] and extremes(interior)[1] < 0.5
    # Right of the jump, and away from the layers, the flow alone carries the source.
    upstream = conditional(And(And(x > 0.6, y > 0.1), abs(1 - 2 * x + y) > 0.3), 1, 0)
    assert l2_norm(upstream * (interior - min_value(1 - x, (1 - y) / 2))) < 1e-3


@pytest.mark.parametrize("quadrilateral", [False, True])
@pytest.mark.parametrize("degree", [2, 3, 4, 5])
def test_orders(degree, quadrilateral):
    options = {"quadrilateral": True} if quadrilateral else {"diagonal": "right"}
    meshes = squares(*((16, 32) if degree < 5 else (8, 16)), **options)
    for diffusion, order in (10, degree + 0.9), (1e-7, degree - 0.3):
        errors = [paper_errors(mesh, degree, diffusion)[0] for mesh in meshes]
        assert rates(errors) > order


@pytest.mark.parametrize("cells", ["triangles", "quadrilaterals"])
def test_variable_tensor_diffusion_on_unstructured_meshes(cells):
    coarse = crooked_mesh(2, 4) if cells == "triangles" else unstructured_quadrilaterals(2)
    meshes = list(MeshHierarchy(coarse, 3))[2:]
    errors = [
        paper_errors(mesh, 2, lambda x: as_matrix([[2 + x[0], 0.6], [0.4, 1 + x[1]]]), perp_clockwise)[0]
        for mesh in meshes
    ]
    assert rates(errors) > 2.9


@pytest.mark.parametrize(
    "cells, degree", [("tetrahedra", 2), ("tetrahedra", 3), ("hexahedra", 2), ("intervals", 5)]
)
def test_polynomials_of_lower_degree_are_exact_at_any_peclet_number(cells, degree):
    mesh = {
        "tetrahedra": lambda: crooked_mesh(3, 3),
        "hexahedra": lambda: ExtrudedMesh(unstructured_quadrilaterals(2), 3),
        "intervals": lambda: crooked_mesh(1, 5),
    }[cells]()
    x = SpatialCoordinate(mesh)
    exact, velocity = (1 + sum(x)) ** (degree - 1), Constant((1, -2, 0.5)[: len(x)])
    for diffusion in map(Constant, (1, 1e-2, 1e-30)):
        source = -div(diffusion * grad(exact) - velocity * exact)
        solution = solve_scalar(mesh, degree, source, exact, diffusion=diffusion, velocity=velocity)
        assert l2_norm(solution - exact) < 1e-11 * l2_norm(exact)


@pytest.mark.parametrize("degree", [2, 3, 4])
@pytest.mark.parametrize(
    "cells", [{"diagonal": "left"}, {"diagonal": "right"}, {"quadrilateral": True}], ids=str
)
def test_overshoot_at_layers(degree, cells):
    low, high = extremes(solve_scalar(*squares(32, **cells), degree, 1, 0, diffusion=1e-6, velocity=(-1, -2)))
    assert -0.15 < low and 0.45 < high < 0.65


def test_plain_hexahedra_agree_with_extruded_ones():
    meshes = UnitCubeMesh(3, 3, 3, hexahedral=True), ExtrudedMesh(UnitSquareMesh(3, 3, quadrilateral=True), 3)
    plain, extruded = (solve_scalar(mesh, 2, 1, 0, diffusion=0.01, velocity=(1, 2, 0.5)) for mesh in meshes)
    assert extremes(plain) == pytest.approx(extremes(extruded), rel=1e-10)


def test_the_cap_is_what_keeps_high_degrees_stable():
    data = {"diffusion": 1e-6, "velocity": (-1, -2), "peclet_cap": np.inf}
    assert extremes(solve_scalar(*squares(32, diagonal="right"), 4, 1, 0, **data))[1] > 1
    # The published flux of degree 3 is at its worst at this angle to the mesh.
    meshes = squares(32, 64, diagonal="right")
    capped, published = (
        rates(
            [paper_errors(mesh, 3, 1e-7, lambda x: Constant((1, 0.36)), peclet_cap=cap)[0] for mesh in meshes]
        )
        for cap in (None, np.inf)
    )
    assert published < 0 and capped > 2.9


def test_neumann_robin_and_outflow_boundaries():
    errors = []
    for mesh in squares(8, 16):
        x, y = SpatialCoordinate(mesh)
        exact, diffusion, velocity = cos(pi * x) * exp(y), 0.5 + y, as_vector([1 + y, x])
        total_flux = diffusion * grad(exact) - velocity * exact
        normal_flux = dot(total_flux, FacetNormal(mesh))
        V = FunctionSpace(mesh, "CG", 2)
        u, v, solution = TrialFunction(V), TestFunction(V), Function(V)
        a = safe_form(u, v, diffusion=diffusion, velocity=velocity, outflow=2) + 3 * u * v * ds(4)
        L = -div(total_flux) * v * dx + normal_flux * v * ds((1, 3)) + (normal_flux + 3 * exact) * v * ds(4)
        solve(a == L, solution)
        errors.append(l2_norm(solution - exact))
    assert rates(errors) > 2.9


def vector_error(mesh, family, degree, diffusion, outflow=False, velocity=(1, 2, 0.5), **options):
    """The L2 error with reaction 1. With `outflow`, du vanishes where the flow leaves."""
    x, V = SpatialCoordinate(mesh), FunctionSpace(mesh, family, degree)
    diffusion, velocity = Constant(diffusion), Constant(velocity[: len(x)])
    exact = as_vector([sin(x[i] + 2 * x[(i + 1) % len(x)]) for i in range(len(x))])
    if outflow:
        exact = as_vector([1, 2, 3][: len(x)]) + (1 - x[0]) ** 2 * exact
    if family in ("RT", "BDM"):
        operator = -grad(diffusion * div(exact) - dot(velocity, exact))
    else:
        wedge = cross(velocity, exact) if len(x) == 3 else dot(perp(velocity), exact)
        operator = curl(diffusion * curl(exact) - wedge)
    u, v, solution = TrialFunction(V), TestFunction(V), Function(V)
    a = (
        safe_form(u, v, diffusion=diffusion, velocity=velocity, outflow=2 if outflow else None, **options)
        + inner(u, v) * dx
    )
    bc = DirichletBC(V, exact, [side for side in range(1, 2 * len(x) + 1) if not (outflow and side == 2)])
    solve(a == inner(operator + exact, v) * dx(degree=2 * degree + 2), solution, bcs=bc)
    return l2_norm(solution - exact, 2 * degree + 2)


@pytest.mark.parametrize(
    "family, dimension, degree",
    [(family, 2, degree) for family in ("N1curl", "N2curl", "RT", "BDM") for degree in (1, 2)]
    + [("BDM", 2, 3), ("N1curl", 2, 5), ("N1curl", 3, 1), ("RT", 3, 1), ("N1curl", 3, 2), ("RT", 3, 2)],
)
def test_vector_problems_converge(family, dimension, degree):
    coarsest = (32 if dimension == 2 else 6) // degree
    meshes = [
        UnitSquareMesh(n, n) if dimension == 2 else UnitCubeMesh(n, n, n) for n in (coarsest, 2 * coarsest)
    ]
    diffusive, convective = ([vector_error(mesh, family, degree, d) for mesh in meshes] for d in (1, 1e-6))
    assert rates(diffusive) > degree - 0.15
    assert rates(convective) > 0.7


@pytest.mark.parametrize("family, dimension", [("N1curl", 2), ("RT", 2), ("N1curl", 3)])
def test_outflow_of_vector_fields(family, dimension):
    meshes = squares(16, 32) if dimension == 2 else [UnitCubeMesh(n, n, n) for n in (5, 10)]
    for diffusion in 1, 1e-6:
        errors = [vector_error(mesh, family, 1, diffusion, outflow=True) for mesh in meshes]
        assert rates(errors) > 0.7


@pytest.mark.parallel(3)
def test_same_answer_on_three_ranks():
    errors = [
        (paper_errors(mesh, 3, 1e-3, perp_clockwise)[0], vector_error(mesh, "N1curl", 2, 1e-3))
        for mesh in (crooked_mesh(2, 6, comm) for comm in (COMM_WORLD, COMM_SELF))
    ]
    assert errors[0] == pytest.approx(errors[1], rel=1e-8)
