import numpy as np
import pytest
from firedrake import *

from fiat_ext import weighted_element
from firedrake_safe import safe_flux, weighted_interpolate
from helpers import crooked_mesh, l2_norm, random_function, rates, run_script


def smooth(V):
    x = SpatialCoordinate(V.mesh())
    waves = [sin(1 + (i + 1) * x[0] - x[len(x) - 1] * 2.5) for i in range(V.value_size)]
    return as_vector(waves) if V.value_shape else waves[0]


def bumpy(mesh):
    x = SpatialCoordinate(mesh)
    return exp(4 * x[0]) * (2 + sin(2 * x[len(x) - 1]))


@pytest.mark.parametrize(
    "family, dimension, degree",
    [
        ("CG", 1, 4),
        ("DG", 1, 0),
        ("CG", 2, 4),
        ("N1curl", 2, 3),
        ("N2curl", 2, 2),
        ("RT", 2, 1),
        ("BDM", 2, 4),
        ("DG", 2, 2),
    ]
    + [("CG", 3, 4), ("N1curl", 3, 3), ("N2curl", 3, 3), ("RT", 3, 2), ("BDM", 3, 2)],
)
def test_the_errors_weighted_moments_vanish(family, dimension, degree):
    """Firedrake's own interpolation by moments takes them all, on every edge, face and cell."""
    mesh = crooked_mesh(dimension, 2 if dimension == 3 else 3)
    V = FunctionSpace(mesh, family, degree)
    error = weighted_interpolate(smooth(V), V, weight=bumpy(mesh)) - smooth(V)
    # One expression for both, which saves compiling.
    errors = [(Constant(share) * bumpy(mesh) + Constant(1 - share)) * error for share in (1, 0)]
    if family == "CG":
        # The canonical moments of a function vanish with those of its gradient.
        errors = [e.dx(0) if dimension == 1 else grad(e) for e in errors]
        family, degree = ("DG", degree - 1) if dimension == 1 else ("N1curl", degree)
    moments = Function(FunctionSpace(mesh, family, degree, variant=f"integral({14 - degree})"))
    weighted, plain = (np.abs(moments.interpolate(e).dat.data_ro).max() for e in errors)
    assert weighted < 1e-8 and plain > 1e3 * weighted


@pytest.mark.parametrize("family", ["DG", "N1curl", "BDM"])
def test_weight_one_is_the_canonical_interpolation(family):
    V = FunctionSpace(crooked_mesh(2, 3), family, 2, variant="integral(12)")
    canonical = Function(V).interpolate(smooth(V))
    assert l2_norm(weighted_interpolate(smooth(V), V, weight=1) - canonical) < 1e-12
    element = weighted_element(family, "triangle", 2, weight=lambda x: 1)
    assert l2_norm(Function(FunctionSpace(V.mesh(), element)).interpolate(smooth(V)) - canonical) < 1e-12


@pytest.mark.parametrize(
    "family, degree, order", [("CG", 2, 3), ("N1curl", 3, 3), ("BDM", 2, 3), ("DG", 2, 3)]
)
def test_optimal_order(family, degree, order):
    errors = []
    for mesh in list(MeshHierarchy(crooked_mesh(2, 3), 2))[1:]:
        V = FunctionSpace(mesh, family, degree)
        errors.append(l2_norm(weighted_interpolate(smooth(V), V, weight=bumpy(mesh)) - smooth(V)))
    assert rates(errors) > order - 0.1


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_steep_weights_give_the_moments_of_the_fitted_flux(degree):
    for mesh in crooked_mesh(2, 3), UnitSquareMesh(3, 3):
        u, V = random_function(FunctionSpace(mesh, "CG", degree)), FunctionSpace(mesh, "N1curl", degree)
        for slope, tolerance in (10, 1e-9), (1e3, 1e-9), (1e9, 1e-3):
            theta = Constant((slope, 0))
            fitted = grad(u) - weighted_interpolate(
                theta * u, V, log_weight=-dot(theta, SpatialCoordinate(mesh))
            )
            flux = safe_flux(u, diffusion=1, velocity=theta, scheme="trimmed", peclet_cap=np.inf)
            assert l2_norm(fitted - flux) < tolerance * l2_norm(flux)


def test_a_weight_may_jump_in_a_broken_space_only():
    mesh = UnitSquareMesh(4, 4)
    x, y = SpatialCoordinate(mesh)
    V = FunctionSpace(mesh, "RT", 1)
    broken = FunctionSpace(mesh, BrokenElement(V.ufl_element()))
    steps = conditional(x < 0.5, 1, 1.001)
    for weight in steps, Function(FunctionSpace(mesh, "DG", 0)).interpolate(steps):
        with pytest.raises(
            ValueError, match=r"^weight jumps between cells near the point \(0.[34].*BrokenElement"
        ):
            weighted_interpolate(smooth(V), V, weight=weight)
    kinked = weighted_interpolate(smooth(V), V, weight=1 + abs(y - 0.5))
    assert (
        l2_norm(weighted_interpolate(smooth(V), broken, weight=steps * (1 + abs(y - 0.5))) - kinked) < 1e-12
    )


@pytest.mark.parallel([1, 3])
def test_bad_weights_are_refused_with_their_place():
    V = FunctionSpace(UnitSquareMesh(4, 4), "CG", 2)
    x, y = SpatialCoordinate(V.mesh())
    for options, message in [
        ({"weight": x + y}, r"^weight is not positive near the point \(0, 0\)"),
        ({"weight": exp(360 * (x + y))}, r"^weight is not finite near the point \((1|0.9).*log_weight"),
        ({"log_weight": 1e5 * x * y}, "^log_weight is too curved.* refine the mesh"),
        ({"weight": 1, "log_weight": 0}, "^weight and log_weight"),
        ({"weight": (1, 2)}, "^weight has shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            weighted_interpolate(x, V, **options)
    with pytest.raises(ValueError, match="^f has shape"):
        weighted_interpolate((x, y), V)
    with pytest.raises(ValueError, match="^V has the element"):
        weighted_interpolate(x, FunctionSpace(V.mesh(), "CR", 1))


@pytest.mark.parallel(3)
def test_same_answer_on_three_ranks():
    errors = []
    for comm in COMM_WORLD, COMM_SELF:
        V = FunctionSpace(crooked_mesh(2, 4, comm), "N1curl", 2)
        errors.append(l2_norm(weighted_interpolate(smooth(V), V, weight=bumpy(V.mesh())) - smooth(V)))
    assert errors[0] == pytest.approx(errors[1], rel=1e-9)


def alike_on_edges(x):
    return 1 + 2 * (x[0] * x[1] + (x[0] + x[1]) * (1 - x[0] - x[1]))


@pytest.mark.parametrize("quasi_polynomial", [False, True])
@pytest.mark.parametrize("family", ["CG", "N1curl", "BDM"])
def test_elements_conform_or_are_refused(family, quasi_polynomial):
    mesh, options = crooked_mesh(2, 3), {"quasi_polynomial": quasi_polynomial}
    n = FacetNormal(mesh)
    u = random_function(
        FunctionSpace(mesh, weighted_element(family, "triangle", 2, weight=alike_on_edges, **options))
    )
    trace = jump(u) if family == "CG" else jump(u, n if family == "BDM" else perp(n))
    assert assemble(trace**2 * dS) < 1e-22 * assemble(inner(u, u) * dx)

    lopsided = weighted_element(family, "triangle", 2, weight=lambda x: np.exp(x[0]), **options)
    with pytest.raises(ValueError, match="BrokenElement.*weighted_interpolate"):
        FunctionSpace(mesh, lopsided)
    V = FunctionSpace(mesh, BrokenElement(lopsided))
    u = random_function(V)
    assert l2_norm(Function(V).interpolate(2 * u) - 2 * u) < 1e-10 * l2_norm(u)


def test_quasi_polynomials_in_forms_and_at_points():
    mesh = UnitTriangleMesh()
    element = weighted_element("DG", "triangle", 0, weight=lambda x: np.exp(x.sum()), quasi_polynomial=True)
    u = Function(FunctionSpace(mesh, element)).assign(1)
    assert assemble(inner(grad(u), grad(u)) * dx) > 0.1 * assemble(u**2 * dx)
    centre = PointEvaluator(mesh, [[1 / 3, 1 / 3]]).evaluate(u)
    # The integral of exp(x + y) over the triangle is 1.
    assert centre / assemble(u * dx) == pytest.approx(np.exp(2 / 3), rel=1e-8)


def test_two_weights_never_share_a_kernel(tmp_path):
    script = tmp_path / "means.py"
    script.write_text(
        """
from firedrake import *
from fiat_ext import weighted_element
mesh = UnitIntervalMesh(1)
for power in map(int, open("powers").read().split()):
    element = weighted_element("DG", "interval", 0, weight=lambda x: 1 + 50 * (x[0] * (1 - x[0])) ** power)
    V = FunctionSpace(mesh, element)
    print(assemble(Function(V).interpolate(SpatialCoordinate(mesh)[0] ** 2) * dx))
"""
    )
    x = np.polynomial.Polynomial([0, 1])
    for powers in (1, 2), (3,):
        (tmp_path / "powers").write_text(" ".join(map(str, powers)))
        weights = [1 + 50 * (x * (1 - x)) ** power for power in powers]
        exact = [(w * x**2).integ()(1) / w.integ()(1) for w in weights]
        assert list(map(float, run_script(script, directory=tmp_path).split())) == pytest.approx(
            exact, rel=1e-12
        )
