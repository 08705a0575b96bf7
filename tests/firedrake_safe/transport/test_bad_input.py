import traceback
from logging import getLogger

import numpy as np
import pytest
from firedrake import *

from firedrake_safe import BoundsLimiter, boundary_flux, safe_flux, safe_form


def form_on(mesh, family="CG", degree=1, **changes):
    V = FunctionSpace(mesh, family, degree)
    data = {"diffusion": 1, "velocity": (1,) * mesh.geometric_dimension, **changes}
    return safe_form(TrialFunction(V), TestFunction(V), **data)


@pytest.mark.parametrize(
    "name, value, error, remedy",
    [
        ("diffusion", -1.0, ValueError, "positive"),
        ("diffusion", ((1, 2), (2, 1)), ValueError, "positive semi-definite"),
        ("diffusion", np.inf, ValueError, "finite"),
        ("diffusion", (1, 1), ValueError, "2×2 tensor"),
        ("diffusion", "1", TypeError, "number"),
        ("diffusion", 1j, TypeError, "real"),
        ("velocity", (1, 2, 3), ValueError, "length 2"),
        ("velocity", 1, ValueError, "length 2"),
        ("velocity", (np.nan, 0), ValueError, "finite"),
        ("velocity", None, TypeError, "tuple"),
        ("scheme", "supg", ValueError, "eafe"),
        ("outflow", 5, ValueError, "1, 2, 3, 4"),
        ("outflow", (1, "top"), ValueError, "1, 2, 3, 4"),
        ("outflow", 1.5, TypeError, "boundary id"),
        ("reaction", (1, 2), ValueError, "scalar"),
        ("reaction", np.nan, ValueError, "finite"),
        ("source", np.nan, ValueError, "finite"),
        ("source", {0: 1}, TypeError, "species"),
        ("inflow", 1, TypeError, "dict"),
        ("inflow", {5: 1}, ValueError, "1, 2, 3, 4"),
        ("inflow", {1: np.nan}, ValueError, "finite"),
        ("inflow", {1: 0, (2, 1): 1}, ValueError, "twice"),
        ("boundary_values", {"on_boundary": 0, 3: 1}, ValueError, "twice"),
        ("boundary_values", {1: (0, 1)}, ValueError, "scalar"),
        ("dx", dx(99), ValueError, "marked subdomain"),
        ("dx", ds, TypeError, r"dx\(1\)"),
    ],
)
def test_bad_arguments(name, value, error, remedy):
    with pytest.raises(error, match=f"^{name} .*{remedy}"):
        form_on(UnitSquareMesh(2, 2), **{name: value})


def test_unsupported_spaces_and_cells():
    with pytest.raises(ValueError, match="u has the element .* Use one of CG"):
        form_on(UnitSquareMesh(2, 2), "DG")
    with pytest.raises(ValueError, match="^u is in RT on a surface.* use CG"):
        form_on(UnitIcosahedralSphereMesh(0), "RT")
    with pytest.raises(ValueError, match="^scheme 'full' is for simplices only; use 'trimmed'"):
        form_on(ExtrudedMesh(UnitSquareMesh(2, 2), 2), degree=2, scheme="full")


def test_a_boundary_has_one_condition():
    with pytest.raises(ValueError, match="^inflow names the boundary 'on_boundary', and outflow names 2"):
        form_on(UnitSquareMesh(2, 2), outflow=2, inflow={"on_boundary": 1})
    with pytest.raises(ValueError, match="^boundary_values names the boundary 1, and inflow names 1"):
        form_on(UnitSquareMesh(2, 2), inflow={1: 1}, boundary_values={(1, 2): 0})


def test_unknowns_that_are_not_fields():
    V = FunctionSpace(UnitSquareMesh(2, 2), "CG", 1)
    data = {"diffusion": 1, "velocity": (1, 0)}
    with pytest.raises(TypeError, match="^u must be a trial function"):
        safe_flux(Function(V) ** 2, **data)
    with pytest.raises(ValueError, match="^u has the element .* pass one field"):
        safe_flux(Function(V * V), **data)
    with pytest.raises(ValueError, match="^v must"):
        safe_form(TrialFunction(V), TestFunction(V.reconstruct(degree=2)), **data)
    with pytest.raises(ValueError, match="^velocity holds a trial function"):
        safe_flux(Function(V), diffusion=1, velocity=grad(TrialFunction(V)))
    with pytest.raises(ValueError, match="^velocity lives on another mesh"):
        safe_flux(Function(V), diffusion=1, velocity=SpatialCoordinate(UnitSquareMesh(1, 1)))


@pytest.mark.parallel([1, 3])
def test_one_bad_cell_raises_on_every_rank_with_its_place():
    mesh = UnitSquareMesh(6, 6)
    x, y = SpatialCoordinate(mesh)
    with pytest.raises(ValueError, match=r"^diffusion is negative near the point \(0.0555\d*, 0.0555"):
        form_on(mesh, diffusion=x + y - 0.15)
    with pytest.raises(ValueError, match=r"^velocity is not finite near the point \(0.0555\d*, 0.0555"):
        form_on(mesh, velocity=(sqrt(x + y - 0.1), 0))


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("scheme", ["eafe", "streamline"])
def test_values_are_checked_when_they_are_used(scheme):
    V = FunctionSpace(UnitSquareMesh(6, 6), "CG", 1)
    x, y = SpatialCoordinate(V.mesh())
    u, v = TrialFunction(V), TestFunction(V)
    data = {name: Function(V).assign(np.nan) for name in ("diffusion", "source")}
    F = safe_form(u, v, velocity=(1, 0), outflow=2, scheme=scheme, **data)
    heat, inlet = Function(V), DirichletBC(V, 1, 1)
    solver = LinearVariationalSolver(LinearVariationalProblem(lhs(F), rhs(F), heat, bcs=inlet))

    data["diffusion"].interpolate(x + y - 0.15)
    data["source"].assign(0)
    for use in (solver.solve, lambda: assemble(lhs(F))):
        with pytest.raises(ValueError, match=r"^diffusion is negative near the point \(0.0555\d*, 0.0555"):
            use()
    data["diffusion"].assign(1)
    data["source"].assign(np.nan)
    heat.assign(0)
    # A loop that halves its step on this error keeps working.
    with pytest.raises(ConvergenceError, match="^source is not finite near"):
        solver.solve()
    data["source"].assign(0)
    heat.assign(0)
    solver.solve()
    assert np.allclose(heat.dat.data_ro, 1, atol=1e-12)


@pytest.mark.parallel([1, 3])
def test_an_error_inside_a_solver_is_the_last_line_on_the_screen():
    diffusion = Constant(1)
    a = form_on(UnitSquareMesh(3, 3), degree=2, diffusion=diffusion)
    V = a.arguments()[0].function_space()
    diffusion.assign(-1)
    with pytest.raises(PETSc.Error) as caught:
        solve(a == TestFunction(V) * dx, Function(V), bcs=DirichletBC(V, 0, 1))
    assert traceback.format_exception(caught.value)[-1].startswith("ValueError: diffusion is negative near")


@pytest.mark.parametrize(
    "family, degree, changes, message",
    [
        ("CG", 7, {}, "^u has degree 7; use a degree up to 6"),
        ("CG", 2, {"scheme": "eafe"}, "^scheme 'eafe' is for CG1"),
        ("CG", 1, {"scheme": "full"}, "^scheme 'full' needs degree 2"),
        ("CG", 2, {"peclet_cap": 0}, "^peclet_cap must be"),
        ("CG", 1, {"peclet_cap": 5}, "^peclet_cap does not apply"),
        ("RT", 1, {"diffusion": np.eye(2)}, "^diffusion is a tensor"),
    ],
)
def test_options_that_do_not_suit_the_space(family, degree, changes, message):
    with pytest.raises(ValueError, match=message):
        form_on(UnitSquareMesh(1, 1), family, degree, **changes)


def test_interpolating_the_flux_above_degree_1_names_the_remedy():
    mesh = UnitSquareMesh(2, 2)
    flux = safe_flux(Function(FunctionSpace(mesh, "CG", 2)), diffusion=1, velocity=(1, 0))
    with pytest.raises(NotImplementedError, match="use project in place of interpolate"):
        Function(VectorFunctionSpace(mesh, "DG", 2)).interpolate(flux)


@pytest.mark.parallel([1, 3])
def test_a_layer_that_pinches_out_is_served_or_named():
    mesh = UnitSquareMesh(4, 4, quadrilateral=True)
    V, points = FunctionSpace(mesh, "CG", 1), mesh.coordinates.dat.data_with_halos
    u, v, data = Function(V), TestFunction(V), {"diffusion": 1, "velocity": (1, 0), "outflow": 2}
    earlier = safe_form(u, v, **data)
    points[np.abs(points - (0.5, 0.5)).sum(axis=1) < 1e-9] = 0.5, 0.25
    for attempt in lambda: safe_form(u, v, **data), lambda: assemble(earlier):
        with pytest.raises(ValueError, match=r"pinched cell.* \(0.5, 0.25\); use scheme='streamline'"):
            attempt()
    solve(safe_form(u, v, **data, scheme="streamline") == 0, u, bcs=DirichletBC(V, 1, 1))
    assert np.allclose(u.dat.data_ro, 1)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("scheme, degree", [("eafe", 1), ("streamline", 1), ("trimmed", 2)])
def test_a_cell_without_volume_is_named(scheme, degree):
    mesh = UnitSquareMesh(4, 4)
    V, points = FunctionSpace(mesh, "CG", degree), mesh.coordinates.dat.data_with_halos
    u, v, data = Function(V), TestFunction(V), {"diffusion": 1, "velocity": (1, 0), "scheme": scheme}
    earlier = safe_form(u, v, **data)
    points[np.abs(points - (0.5, 0.5)).sum(axis=1) < 1e-9] = 0.5, 0.25
    for attempt in (
        lambda: safe_form(u, v, **data),
        lambda: assemble(earlier),
        lambda: BoundsLimiter(V, lower=0),
    ):
        with pytest.raises(ValueError, match=r"cell without volume near the point \(0\.[45]"):
            attempt()


def test_periodic_meshes_and_inner_markers_draw_no_warning(caplog):
    square = UnitSquareMesh(4, 4)
    middle = conditional(abs(SpatialCoordinate(square)[0] - 0.5) < 1e-9, 1, 0)
    marked = RelabeledMesh(square, [Function(FunctionSpace(square, "DGT", 0)).interpolate(middle)], [9])
    getLogger("firedrake").addHandler(caplog.handler)
    for mesh in marked, PeriodicUnitSquareMesh(4, 4, direction="x"), PeriodicUnitSquareMesh(4, 4):
        V = FunctionSpace(mesh, "CG", 2)
        F = safe_form(Function(V), TestFunction(V), diffusion=1, velocity=(1, 0), outflow="on_boundary")
        assert boundary_flux(F, V, "on_boundary", bcs=None) == 0
    assert "is empty" not in caplog.text
    assemble(1 * ds(9, domain=marked))
    assert "is empty" in caplog.text
