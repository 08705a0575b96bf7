"""Hemker's problem: a hot cylinder in a cold flow, at diffusion 1e-4.

The temperature is between 0 and 1, and at x = 4 it falls from 0.9 to 0.1 within a width of 0.0723.
PETSc options pass through:  mpiexec -n 2 python convection_diffusion.py -ksp_converged_reason
"""

from pathlib import Path

import numpy as np
from drawing import OUTPUT, draw, figure
from firedrake import *

from firedrake_safe import BoundsLimiter, safe_form

mesh = Mesh(str(Path(__file__).parent / "meshes" / "hemker.msh"))
inlet, outlet, cylinder = 1, 2, 4
diffusion, velocity = Constant(1e-4), Constant((1, 0))
V = FunctionSpace(mesh, "CG", 2)
u, v = TrialFunction(V), TestFunction(V)

temperature = Function(V, name="temperature")
F = safe_form(
    u,
    v,
    diffusion=diffusion,
    velocity=velocity,
    boundary_values={inlet: 0, cylinder: 1},
    outflow=outlet,
    scheme="streamline",
)
solve(lhs(F) == rhs(F), temperature, options_prefix="")
BoundsLimiter(V, lower=0, upper=1).apply(temperature)

# For comparison: SUPG as it is usually written, and the monotone scheme of degree 1.
tau = CellDiameter(mesh) / 4
residual = dot(velocity, grad(u)) - diffusion * div(grad(u))
galerkin = diffusion * inner(grad(u), grad(v)) + dot(velocity, grad(u)) * v
P1 = FunctionSpace(mesh, "CG", 1)
peers = {
    "SUPG": (galerkin + tau * residual * dot(velocity, grad(v))) * dx,
    "eafe": safe_form(
        TrialFunction(P1), TestFunction(P1), diffusion=diffusion, velocity=velocity, outflow=outlet
    ),
}
results = {}
for name, a in peers.items():
    space = a.arguments()[0].function_space()
    results[name], bcs = Function(space), [DirichletBC(space, 0, inlet), DirichletBC(space, 1, cylinder)]
    solve(a == Constant(0) * TestFunction(space) * dx, results[name], bcs=bcs, options_prefix="")
results["streamline, limited"] = temperature

heights = np.linspace(0, 2.9, 2901)
across = PointEvaluator(mesh, np.column_stack([np.full_like(heights, 4), heights]))
colours = {"label": "temperature", "cmap": "RdBu_r", "vmin": -0.2, "vmax": 1.2}
ranges, widths = {}, {}
with figure("convection_diffusion", columns=2, rows=2, size=(10, 7)) as (*panels, cut):
    for axes, (name, result) in zip(panels, results.items(), strict=True):
        profile = across.evaluate(result)
        widths[name] = heights[profile > 0.1][-1] - heights[np.argmax(profile < 0.9)]
        with result.dat.vec_ro as values:
            low, high = ranges[name] = values.min()[1], values.max()[1]
        title = f"{name}: min {low:z.3f}, max {high:.3f}"
        PETSc.Sys.Print(f"{title}; the layer is {widths[name]:.3f} wide")
        draw(axes, result, mesh, (-3, 9, -3, 3), title, **colours)
        cut.plot(heights, profile, label=name)
    cut.set(title="Across the layer at x = 4", xlabel="y", ylabel="temperature", xlim=(0.4, 1.6))
    cut.legend()

VTKFile(str(OUTPUT / "convection_diffusion.pvd")).write(temperature)
