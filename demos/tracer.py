"""A tracer carried past a lens of clay by a Darcy flux, stepped in time with Irksome.

The flux is in "LumpedF" and the tracer in Q1, with the fitted flux, a lumped mass and implicit Euler.
The concentration stays between 0 and 1, and what is in the rock is what came in less what went out.

    mpiexec -n 2 python tracer.py
"""

from drawing import OUTPUT, draw, figure
from firedrake import *
from irksome import BackwardEuler, Dt, TimeStepper

from firedrake_safe import LUMPED_SCHUR_PARAMETERS, lumped_mass, safe_form

mesh = RectangleMesh(80, 40, 2, 1, quadrilateral=True)
x, y = SpatialCoordinate(mesh)
n = FacetNormal(mesh)
clay = ((x - 0.8) / 0.15) ** 2 + ((y - 0.45) / 0.25) ** 2 < 1
permeability = Function(FunctionSpace(mesh, "DQ", 0)).interpolate(conditional(clay, 1e-4, 1))

# Water enters on the left (1) with speed 1, and leaves on the right (2).
S = FunctionSpace(mesh, "LumpedF", 1)
W = S * FunctionSpace(mesh, "DQ", 0)
(sigma, p), (tau, q) = TrialFunctions(W), TestFunctions(W)
a = lumped_mass(sigma, tau, coefficient=1 / permeability) + (div(sigma) * q - p * div(tau)) * dx
flow = Function(W)
solve(
    a == Constant(0) * q * dx,
    flow,
    bcs=DirichletBC(W.sub(0), Constant((1, 0)), (1, 3, 4)),
    solver_parameters=LUMPED_SCHUR_PARAMETERS | {"lumped_ksp_rtol": 1e-14},
)
flux = flow.subfunctions[0]

V = FunctionSpace(mesh, "Q", 1)
c, v = Function(V, name="concentration"), TestFunction(V)
porosity, t, dt = 0.3, Constant(0), Constant(0.01)
injected = conditional(abs(y - 0.5) < 0.25, 1, 0) * -dot(flux, n)
transport = {"diffusion": 1e-5, "velocity": flux, "outflow": 2}
F = safe_form(c, v, **transport, time_derivative=porosity * Dt(c)) - injected * v * ds(1)
# Tested with 1, only the outflow is left of the steady form.
leaving = action(safe_form(c, v, **transport), Function(V).assign(1))
stepper = TimeStepper(
    F, BackwardEuler(), t, dt, c, solver_parameters={"snes_type": "ksponly", "pc_type": "lu"}
)

inflow, left_the_rock, lowest, highest, snapshots = assemble(injected * ds(1)), 0, 0, 0, []
for step in range(1, 61):
    stepper.advance()
    t.assign(t + dt)
    left_the_rock += float(dt) * assemble(leaving)
    with c.dat.vec_ro as values:
        lowest, highest = min(lowest, values.min()[1]), max(highest, values.max()[1])
    if step in (24, 60):
        snapshots.append((float(t), c.copy(deepcopy=True)))

stored, entered = assemble(porosity * c * dx), inflow * float(t)
PETSc.Sys.Print(f"Concentration: min {lowest:.12f}, max {highest:.12f}")
PETSc.Sys.Print(f"Tracer: in {entered:.12f}, out {left_the_rock:.12f}, stored {stored:.12f}")

with figure("tracer", columns=3, size=(12, 3.3)) as (first, *others):
    draw(first, flux, mesh, (0, 2, 0, 1), "Darcy flux", label="speed")
    for axes, (time, snapshot) in zip(others, snapshots, strict=True):
        draw(
            axes,
            snapshot,
            mesh,
            (0, 2, 0, 1),
            f"tracer at t = {time:.2f}",
            label="concentration",
            cmap="magma",
            vmin=0,
            vmax=1,
        )

VTKFile(str(OUTPUT / "tracer.pvd")).write(c)
