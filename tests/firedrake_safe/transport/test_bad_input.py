import numpy as np
import pytest
from firedrake import *

from firedrake_safe import safe_flux, safe_form


def form_on(mesh, family="CG", degree=1, **changes):
    V = FunctionSpace(mesh, family, degree)
    data = {"diffusion": 1, "velocity": (1,) * mesh.geometric_dimension, **changes}
    return safe_form(TrialFunction(V), TestFunction(V), **data)


@pytest.mark.parametrize(
    "name, value, error, remedy",
    [
        ("diffusion", 0, ValueError, "positive"),
        ("diffusion", -1.0, ValueError, "positive"),
        ("diffusion", ((1, 2), (2, 1)), ValueError, "positive definite"),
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
        ("dx", dx(99), ValueError, "marked subdomain"),
        ("dx", ds, TypeError, r"dx\(1\)"),
    ],
)
def test_bad_arguments(name, value, error, remedy):
    with pytest.raises(error, match=f"^{name} .*{remedy}"):
        form_on(UnitSquareMesh(2, 2), **{name: value})


def test_unsupported_spaces_and_cells():
    square = UnitSquareMesh(2, 2)
    curved = Mesh(Function(VectorFunctionSpace(square, "CG", 2)).interpolate(SpatialCoordinate(square)))
    for mesh, family, message in [
        (square, "DG", "u has the element .* Use one of CG"),
        (ExtrudedMesh(square, 2), "CG", "prisms"),
        (UnitIcosahedralSphereMesh(0), "CG", "manifold"),
        (curved, "CG", "curved"),
    ]:
        with pytest.raises(ValueError, match=message):
            form_on(mesh, family)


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
    with pytest.raises(ValueError, match=r"^diffusion is not positive near the point \(0.0555\d*, 0.0555"):
        form_on(mesh, diffusion=x + y - 0.15)
    with pytest.raises(ValueError, match=r"^velocity is not finite near the point \(0.0555\d*, 0.0555"):
        form_on(mesh, velocity=(sqrt(x + y - 0.1), 0))


def test_a_diffusion_that_turns_negative_gives_no_number():
    diffusion = Constant(1)
    form = form_on(UnitSquareMesh(2, 2), diffusion=diffusion)
    diffusion.assign(-1)
    assert np.isnan(assemble(form).petscmat.norm())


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
