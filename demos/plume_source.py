"""Find where a pollutant enters a winding stream, from its sharp plumes far downstream.

firedrake.adjoint differentiates the solve and the limiter, which keeps the concentration between 0 and 1.
"""

import numpy as np
from drawing import draw, figure
from firedrake import *
from firedrake.adjoint import *

from firedrake_safe import BoundsLimiter, safe_form

mesh = RectangleMesh(96, 48, 2, 1)
x, y = SpatialCoordinate(mesh)
inlet, outlet = 1, 2
stream = y - 0.15 * sin(1.5 * pi * x) * sin(pi * y)
velocity = as_vector([stream.dx(1), -stream.dx(0)])

# Two leaks. The concentration is constant along each stream line, so the measurement is an exact solution.
truth = conditional(abs(stream - 0.3) < 0.07, 1, 0) + conditional(abs(stream - 0.65) < 0.1, 0.5, 0)
measured_at = conditional(x > 1.6, 1, 0)

V = FunctionSpace(mesh, "CG", 1)
# Start between the bounds: where the limiter clips all of a plume, the misfit hardly feels its source.
entering = Function(V).assign(0.5)
u, v = Function(V), TestFunction(V)
F = safe_form(
    u, v, diffusion=0, velocity=velocity, inflow={inlet: entering}, outflow=outlet, scheme="streamline"
)

continue_annotation()
solve(F == 0, u, options_prefix="")
BoundsLimiter(V, lower=0, upper=1).apply(u)
misfit = assemble(1e3 * measured_at * (u - truth) ** 2 * dx(degree=4))
# A small price on the variation keeps the search from undoing the scheme's smearing with ripples.
misfit += assemble(0.3 * sqrt(entering.dx(1) ** 2 + 0.1) * ds(inlet))
# SciPy expects the gradient in the values at the nodes.
functional = ReducedFunctional(misfit, Control(entering, riesz_map="l2"))
pause_annotation()

found = minimize(functional, method="L-BFGS-B", bounds=(0.0, 1.0), options={"ftol": 1e-4})
functional(found)
plumes = u.block_variable.saved_output

halves = conditional(y < 0.46, 1, 0), conditional(y < 0.46, 0, 1)
leaks = [assemble(half * found * ds(inlet)) for half in halves]
places = [assemble(half * y * found * ds(inlet)) / leak for half, leak in zip(halves, leaks, strict=True)]
PETSc.Sys.Print("Leaks of {:.4f} and {:.4f}, where the true ones are 0.14 and 0.1".format(*leaks))
PETSc.Sys.Print("They are at y = {:.4f} and {:.4f}, and the true ones at 0.3 and 0.65".format(*places))

heights = np.linspace(0, 1, 400)
bank = PointEvaluator(mesh, np.column_stack([0 * heights, heights]))
with figure("plume_source", columns=3, size=(12, 3.3)) as (left, middle, right):
    style = {"label": "concentration", "cmap": "magma", "vmin": 0, "vmax": 1}
    draw(left, measured_at * truth, mesh, (0, 2, 0, 1), "Measured, for x > 1.6", **style)
    draw(middle, plumes, mesh, (0, 2, 0, 1), "The plumes that were found", **style)
    right.plot(heights, 1.0 * (abs(heights - 0.3) < 0.07) + 0.5 * (abs(heights - 0.65) < 0.1), label="true")
    right.plot(heights, bank.evaluate(found), label="found")
    right.set(xlabel="y", ylabel="concentration", title="At the inlet")
    right.legend(loc="upper right")
