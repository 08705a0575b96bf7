import numpy as np
import pytest
from firedrake import *

from firedrake_safe import safe_form
from helpers import as_scipy, crooked_mesh, l2_norm, random_function, rates, unstructured_quadrilaterals


@pytest.mark.parametrize(
    "scheme, degree, cubes",
    [("eafe", 1, False), ("eafe", 1, True), ("streamline", 1, False), ("trimmed", 2, False)],
)
def test_zero_is_the_limit_and_has_a_finite_jacobian(scheme, degree, cubes):
    mesh = unstructured_quadrilaterals(2) if cubes else crooked_mesh(2, 5)
    x, y = SpatialCoordinate(mesh)
    V, small = FunctionSpace(mesh, "CG", degree), Constant(0)
    u = random_function(V)
    # The corner x, y < 1/2 has neither diffusion nor flow.
    data = {"diffusion": conditional(y > 0.5, 0.1, small), "velocity": (max_value(x - 0.5, 0) * (2 + u), 0)}
    jacobian = derivative(safe_form(u, TestFunction(V), **data, reaction=1, scheme=scheme), u)
    limit = as_scipy(jacobian).toarray()
    small.assign(1e-12)
    assert np.allclose(limit, as_scipy(jacobian).toarray(), rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    "scheme, degree, order", [("eafe", 1, 0.8), ("streamline", 1, 1.5), ("trimmed", 2, 1.7)]
)
def test_tensors_that_are_only_semi_definite(scheme, degree, order):
    """Dispersion along the flow alone, with a stagnation point; and diffusion in a direction of its own."""
    errors, along = [], Constant(0)
    for cells in (8, 16, 32, 64):
        mesh = UnitSquareMesh(cells, cells)
        x, y = SpatialCoordinate(mesh)
        V = FunctionSpace(mesh, "CG", degree)
        velocity, exact = as_vector([x - 0.5, 0.5 - y]), sin(x + 2 * y)
        diffusion = 0.1 * (along * outer(velocity, velocity) + (1 - along) * Constant([[1, 0], [0, 0]]))
        source = div(velocity * exact - diffusion * grad(exact)) + exact
        data = {"diffusion": diffusion, "velocity": velocity, "reaction": 1, "source": source}
        F = safe_form(TrialFunction(V), TestFunction(V), **data, scheme=scheme, dx=dx(degree=2 * degree))
        u, row = Function(V), []
        for value in (1, 0):
            along.assign(value)
            solve(lhs(F) == rhs(F), u, bcs=DirichletBC(V, exact, "on_boundary"))
            row.append(l2_norm(u - exact, 6))
        errors.append(row)
    assert rates(errors)[-1].min() > order
