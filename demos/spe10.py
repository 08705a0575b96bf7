"""Water and a tracer flow through channels of sand, in rock whose permeability spans seven decades.

The grid is that of model 2 in M. A. Christie and M. J. Blunt, "Tenth SPE comparative solution project: a
comparison of upscaling techniques" (2001). The rock is made from a seed, unless you give a file of that
model: see rock.py. Lengths are in feet, and permeabilities in millidarcy.

    mpiexec -n 2 python spe10.py [FILE]
"""

import sys

import rock
from drawing import draw, figure
from firedrake import *

from firedrake_safe import LUMPED_SCHUR_PARAMETERS, BoundsLimiter, lumped_mass, safe_form

LAYER = rock.permeability(sys.argv[1] if sys.argv[1:] and not sys.argv[1].startswith("-") else None)
SIZE = (1200, 2200)


def flow(axis, refinement, degree):
    """Drop the pressure by 1 along an axis. Return the flux, the permeability, and its effective value."""
    mesh = RectangleMesh(60 * refinement, 220 * refinement, *SIZE, quadrilateral=True)
    centres = Function(VectorFunctionSpace(mesh, "DQ", 0)).interpolate(SpatialCoordinate(mesh))
    columns, rows = (centres.dat.data_ro // (20, 10)).astype(int).T
    permeability = Function(FunctionSpace(mesh, "DQ", 0))
    permeability.dat.data[:] = LAYER[rows, columns]

    W = FunctionSpace(mesh, "LumpedF", degree) * FunctionSpace(mesh, "DQ", degree - 1)
    (sigma, p), (tau, v), w = TrialFunctions(W), TestFunctions(W), Function(W)
    a = lumped_mass(sigma, tau, coefficient=1 / permeability) + (div(sigma) * v - p * div(tau)) * dx
    inlet, walls = (1, (3, 4)) if axis == 0 else (3, (1, 2))
    L = -dot(tau, FacetNormal(mesh)) * ds(inlet)
    options = LUMPED_SCHUR_PARAMETERS | {"lumped_ksp_rtol": 1e-13}
    solve(a == L, w, bcs=DirichletBC(W.sub(0), 0, walls), solver_parameters=options, options_prefix="")
    return w.sub(0), permeability, assemble(L(w)) * SIZE[axis] / SIZE[1 - axis]


PETSc.Sys.Print("degree  refinement  effective permeability along x, y")
effective = {}
for degree, refinement in (1, 1), (1, 2), (1, 4), (2, 1), (2, 2):
    (*_, along_x), (flux, permeability, along_y) = (flow(axis, refinement, degree) for axis in (0, 1))
    effective[degree, refinement] = along_x, along_y
    PETSc.Sys.Print(f"{degree:6} {refinement:11} {along_x:12.3f} {along_y:9.3f}")

# A twelfth of the pore volume is injected along y. The steps are those of the midpoint rule.
mesh, porosity, steps = flux.function_space().mesh(), Constant(0.2), 100
injected = float(porosity) * SIZE[0] * SIZE[1] / 12
dt = Constant(injected / (along_y * SIZE[0] / SIZE[1]) / steps)
V = FunctionSpace(mesh, "Q", 1)
new, v, tracer, old = TrialFunction(V), TestFunction(V), Function(V), Function(V)
flow = {"diffusion": 0, "velocity": flux, "inflow": {(3, 4): 1}, "scheme": "streamline"}
F = safe_form((new + old) / 2, v, **flow, time_derivative=porosity * (new - old) / dt, stabilisation=0.25)
solver = LinearVariationalSolver(LinearVariationalProblem(lhs(F), rhs(F), tracer, constant_jacobian=True))
limiter = BoundsLimiter(V, lower=0, upper=1, weight=porosity)
for _ in range(steps):
    old.assign(tracer)
    solver.solve()
    limiter.apply(tracer)

with tracer.dat.vec_ro as values:
    lowest, highest = values.min()[1], values.max()[1]
stored = assemble(porosity * tracer * dx)
PETSc.Sys.Print(f"Tracer: min {lowest:.3f}, max {highest:.3f}")
PETSc.Sys.Print(f"Stored over injected: {stored / injected:.10f}")

box = (0, SIZE[0], 0, SIZE[1])
with figure("spe10", columns=3, size=(10, 6.2)) as (left, centre, right):
    draw(left, ln(permeability) / ln(10), mesh, box, "permeability", label="log₁₀ mD", cmap="copper")
    draw(
        centre, sqrt(dot(flux, flux)) * SIZE[1] / along_y, mesh, box, "speed", label="over the mean", vmax=10
    )
    draw(right, tracer, mesh, box, "tracer", label="concentration", cmap="magma")
