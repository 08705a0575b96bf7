"""Recover a diffusion coefficient from a measured concentration, with firedrake.adjoint.

PETSc options pass through:  mpiexec -n 2 python inverse_diffusion.py -degree 2 -ksp_converged_reason
"""

from drawing import draw, figure
from firedrake import *
from firedrake.adjoint import *

from firedrake_safe import safe_form

mesh = UnitSquareMesh(24, 24)
x, y = SpatialCoordinate(mesh)
velocity = Constant((1, 0.5))

# The measurement is an exact solution, so it owes nothing to the scheme that is fitted to it.
truth = 0.1 + 0.2 * exp(-30 * ((x - 0.35) ** 2 + (y - 0.65) ** 2))
measured = sin(pi * x) * sin(pi * y)
V = FunctionSpace(mesh, "CG", PETSc.Options().getInt("degree", 1))
source = Function(V).interpolate(-div(truth * grad(measured) - velocity * measured))
measured = Function(V).interpolate(measured)

# The control is the logarithm, which keeps the diffusion positive.
M = FunctionSpace(mesh, "CG", 1)
guess, direction = Function(M).assign(ln(0.1)), Function(M).interpolate(cos(3 * x + y))

continue_annotation()
u, v = Function(V), TestFunction(V)
F = safe_form(u, v, diffusion=exp(guess), velocity=velocity) - source * v * dx
solve(F == 0, u, bcs=DirichletBC(V, 0, "on_boundary"), options_prefix="")
misfit = assemble((1e4 * (u - measured) ** 2 + 1e-2 * inner(grad(guess), grad(guess))) * dx)
functional = ReducedFunctional(misfit, Control(guess))
pause_annotation()

taylor_order = taylor_test(functional, guess, direction)
PETSc.Sys.Print(f"Taylor test: order {taylor_order:.3f}")
found = exp(minimize(functional, method="L-BFGS-B", options={"ftol": 3e-5}))
error = sqrt(assemble((found - truth) ** 2 * dx) / assemble(truth**2 * dx))
PETSc.Sys.Print(f"Diffusion: relative error {error:.4f}")

with figure("inverse_diffusion", columns=3, size=(10, 4)) as panels:
    draw(panels[0], measured, mesh, (0, 1, 0, 1), "measured", label="concentration", cmap="magma")
    draw(panels[1], truth, mesh, (0, 1, 0, 1), "true", label="diffusion", vmin=0.1, vmax=0.3)
    draw(panels[2], found, mesh, (0, 1, 0, 1), "recovered", label="diffusion", vmin=0.1, vmax=0.3)
