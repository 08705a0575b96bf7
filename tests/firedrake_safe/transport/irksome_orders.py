"""Each kind of Irksome's steppers keeps its order, on a solution that lies in the space."""

import irksome
import numpy as np
from firedrake import *

from firedrake_safe import safe_form

mesh = UnitIntervalMesh(5)
V, (x,), t, dt = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh), Constant(0), Constant(1)
u, exact, rate = Function(V), (1 + x) * sin(t + 1), (1 + x) * cos(t + 1)

# The last two take no factor on Dt that depends on time, in a plain SUPG form either.
for method, options, speed, order in [
    (irksome.GaussLegendre(1), {"stage_type": "deriv"}, 1 + t, 2),
    (irksome.Alexander(), {"stage_type": "dirk"}, 1 + t, 2.5),
    (irksome.ContinuousPetrovGalerkinScheme(1), {}, 1 + t, 2),
    (irksome.GaussLegendre(1), {"stage_type": "value"}, 1, 2),
    (irksome.DiscontinuousGalerkinScheme(1), {}, 1, 3),
]:
    F = safe_form(
        u,
        TestFunction(V),
        diffusion=1e-3,
        velocity=speed,
        source=2 * rate + speed * exact.dx(0),
        time_derivative=2 * irksome.Dt(u),
        boundary_values={"on_boundary": exact},
        scheme="streamline",
    )
    stepper, errors = irksome.TimeStepper(F, method, t, dt, u, **options), []
    for steps in 20, 40:
        t.assign(0), dt.assign(1 / steps), u.interpolate(exact)
        for step in range(steps):
            stepper.advance()
            t.assign((step + 1) / steps)
        errors.append(errornorm(exact, u))
    assert np.log2(errors[0] / errors[1]) > order - 0.15, (method, errors)
