"""A slotted cylinder, a cone and a hump go once round, stepped by Irksome and kept within bounds.

From R. J. LeVeque, "High-resolution conservative algorithms for advection in incompressible flow" (1996).

    mpiexec -n 2 python rotating_bodies.py -cells 64
"""

from drawing import OUTPUT, draw, figure
from firedrake import *
from irksome import Dt, GaussLegendre, TimeStepper

from firedrake_safe import BoundsLimiter, safe_form

cells = PETSc.Options().getInt("cells", 128)
mesh = UnitSquareMesh(cells, cells)
x, y = SpatialCoordinate(mesh)
cylinder, cone, hump = (
    min_value(sqrt((x - a) ** 2 + (y - b) ** 2) / 0.15, 1) for a, b in [(0.5, 0.75), (0.5, 0.25), (0.25, 0.5)]
)
slot = And(abs(x - 0.5) < 0.025, y < 0.85)
bodies = conditional(And(cylinder < 1, Not(slot)), 1, 0) + (1 - cone) + (1 + cos(pi * hump)) / 4

V = FunctionSpace(mesh, "CG", 1)
u, v = Function(V, name="tracer").interpolate(bodies), TestFunction(V)
start, steps = u.copy(deepcopy=True), 6 * cells
t, dt = Constant(0), Constant(2 * pi / steps)

# A quarter of the steady stabilisation keeps moving fronts sharper.
flow = {"diffusion": 0, "velocity": (0.5 - y, x - 0.5), "inflow": {"on_boundary": 0}}
F = safe_form(u, v, **flow, time_derivative=Dt(u), scheme="streamline", stabilisation=0.25)
one_factorisation = {"snes_type": "ksponly", "snes_lag_jacobian": -2, "snes_lag_jacobian_persists": True}
options = one_factorisation | {"mat_type": "aij", "ksp_type": "preonly", "pc_type": "lu"}
stepper = TimeStepper(F, GaussLegendre(1), t, dt, u, solver_parameters=options, options_prefix="")
limiter = BoundsLimiter(V, lower=0, upper=1)

for _ in ProgressBar("One turn").iter(range(steps)):
    stepper.advance()
    limiter.apply(u)
    t.assign(t + dt)

with u.dat.vec_ro as values:
    lowest, highest = values.min()[1], values.max()[1]
first_mass, last_mass = assemble(start * dx), assemble(u * dx)
error = assemble(abs(u - bodies) * dx(degree=6))
PETSc.Sys.Print(f"Tracer: min {lowest:.12f}, max {highest:.12f}")
PETSc.Sys.Print(f"Mass: {first_mass:.12f} at the start, {last_mass:.12f} at the end")
PETSc.Sys.Print(f"L1 error: {error:.4f}")

with figure("rotating_bodies", columns=2, size=(8, 4.7)) as panels:
    for axes, field, title in zip(panels, (start, u), ("At the start", "After one turn"), strict=True):
        draw(axes, field, mesh, (0, 1, 0, 1), title, label="tracer", cmap="magma", vmin=0, vmax=1)

VTKFile(str(OUTPUT / "rotating_bodies.pvd")).write(u)
