import numpy as np
import pytest
from firedrake import *

from firedrake_safe import safe_flux, safe_form
from helpers import crooked_mesh, l2_norm, random_function


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    "scheme, degree, mixed", [("eafe", 1, True), ("streamline", 1, False), ("trimmed", 2, False)]
)
def test_species_are_the_sum_over_components(scheme, degree, mixed):
    mesh = crooked_mesh(2, 4)
    V = VectorFunctionSpace(mesh, "CG", degree)
    W = FunctionSpace(mesh, "DG", 0) * V if mixed else V
    w, old = random_function(W), random_function(V, 1)
    u, v = (split(w)[1], TestFunctions(W)[1]) if mixed else (w, TestFunction(W))
    diffusions, velocities, rate = (0.1, 1e-3), ((1, 2), (-1, 0)), Constant(30)
    data = {
        "diffusion": dict(enumerate(diffusions)),
        "velocity": dict(enumerate(velocities)),
        "scheme": scheme,
    }
    together = safe_form(u, v, **data, reaction=(1, 2), source=-rate * (u - old), inflow={1: (3, 4)})
    apart = 0
    for i in range(2):
        own = {"diffusion": diffusions[i], "velocity": velocities[i], "scheme": scheme}
        apart += safe_form(
            u[i], v[i], **own, reaction=rate + (1 + i), source=rate * old[i], inflow={1: 3 + i}
        )
    assert np.allclose(
        *(assemble(F).subfunctions[-1].dat.data_ro for F in (together, apart)), rtol=0, atol=1e-12
    )
    if scheme == "streamline":
        assert l2_norm(safe_flux(u, **data)[1, :] - safe_flux(u[1], **own), 2) < 1e-13


def test_values_that_do_not_match_the_species():
    V = VectorFunctionSpace(UnitSquareMesh(2, 2), "CG", 1, dim=3)
    u, v, data = TrialFunction(V), TestFunction(V), {"diffusion": 1, "velocity": (1, 0)}
    for changes, message in [
        ({"diffusion": {0: 1, 1: 2}}, r"^diffusion has the keys .* species \[0, 1, 2\]"),
        ({"diffusion": (1, 2, 3)}, "^diffusion has shape .* dict"),
        ({"source": (1, 2)}, "^source has shape .* 3 species"),
    ]:
        with pytest.raises(ValueError, match=message):
            safe_form(u, v, **data | changes)
    with pytest.raises(ValueError, match="^v must have the same"):
        safe_form(u, v[0], **data)
