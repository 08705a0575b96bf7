"""Two cosine bells are drawn into filaments, carried round the sphere, and brought back.

This is case 4 of R. D. Nair and P. H. Lauritzen, "A class of deformational flow test cases for linear
transport problems on the sphere" (2010). The tracer stays between 0.1 and 1, and keeps its mass.

    mpiexec -n 2 python sphere.py -refinements 4
"""

import numpy as np
from drawing import OUTPUT, figure, show
from firedrake import *

from firedrake_safe import BoundsLimiter, safe_form

refinements = PETSc.Options().getInt("refinements", 5)
mesh = UnitIcosahedralSphereMesh(refinements)
x, y, z = position = SpatialCoordinate(mesh)
mesh.init_cell_orientations(position)
period, steps = 5, 25 * 2**refinements
t, dt = Constant(0), Constant(period / steps)

# Written with a stream function, the flow has no divergence on the flat cells either.
V, angle = FunctionSpace(mesh, "CG", 2), 2 * pi * t / period
stream = Function(V)
swirl = 2 * (y * cos(angle) - x * sin(angle)) ** 2 * cos(angle / 2) - 2 * pi / period * z
wind = cross(CellNormal(mesh), grad(stream))

radial = position / sqrt(dot(position, position))
arcs = [acos(min_value(dot(radial, Constant((cos(c), sin(c), 0))), 1)) for c in (5 * pi / 6, 7 * pi / 6)]
bells = 0.1 + 0.45 * (1 + cos(pi * min_value(2 * min_value(*arcs), 1)))
u = Function(V, name="tracer").interpolate(bells)
start, old = u.copy(deepcopy=True), Function(V)

# The midpoint rule. A quarter of the steady stabilisation keeps moving fronts sharper.
new, v, scheme = TrialFunction(V), TestFunction(V), {"scheme": "streamline", "stabilisation": 0.25}
F = safe_form((new + old) / 2, v, diffusion=0, velocity=wind, time_derivative=(new - old) / dt, **scheme)
options = {"ksp_type": "gmres", "ksp_rtol": 1e-13, "pc_type": "bjacobi", "sub_pc_type": "ilu"}
problem = LinearVariationalProblem(lhs(F), rhs(F), u)
solver = LinearVariationalSolver(problem, solver_parameters=options, options_prefix="")
limiter = BoundsLimiter(V, lower=0.1, upper=1)

for step in ProgressBar("There and back").iter(range(steps)):
    if step == steps // 2:
        halfway = u.copy(deepcopy=True)
    t.assign((step + 0.5) * dt)
    stream.interpolate(swirl)
    old.assign(u)
    solver.solve()
    limiter.apply(u)

fine = dx(degree=6)
l1 = assemble(abs(u - bells) * fine) / assemble(bells * fine)
l2 = sqrt(assemble((u - bells) ** 2 * fine) / assemble(bells**2 * fine))
with u.dat.vec_ro as values, Function(V).assign(u - start).dat.vec_ro as errors:
    lowest, highest, largest_error = values.min()[1], values.max()[1], errors.norm(PETSc.NormType.INFINITY)
change_of_mass = assemble((u - start) * dx) / assemble(start * dx)
PETSc.Sys.Print(f"Tracer: min {lowest:.12f}, max {highest:.12f}")
PETSc.Sys.Print(f"Relative errors: l1 {l1:.4f}, l2 {l2:.4f}, max {largest_error:.4f}")
PETSc.Sys.Print(f"Relative change of mass: {change_of_mass:.1e}")

east, north = np.meshgrid(np.radians(np.arange(0.5, 360)), np.radians(np.arange(-89.5, 90)))
points = np.stack([np.cos(east) * np.cos(north), np.sin(east) * np.cos(north), np.sin(north)], axis=-1)
globe = PointEvaluator(mesh, points.reshape(-1, 3))
style = {
    "label": "tracer",
    "names": ("longitude / °", "latitude / °"),
    "cmap": "magma",
    "vmin": 0.1,
    "vmax": 1,
}
with figure("sphere", columns=3, size=(12, 3.3)) as panels:
    for axes, field, time in zip(panels, (start, halfway, u), (0, period / 2, period), strict=True):
        show(axes, globe.evaluate(field).reshape(east.shape), (0, 360, -90, 90), f"t = {time}", **style)

VTKFile(str(OUTPUT / "sphere.pvd")).write(u)
