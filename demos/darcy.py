"""Darcy flow through folded layers of anisotropic rock: σ = −K grad p, div σ = f.

Water is pushed from left to right, and a well draws some of it. Each layer conducts twenty times
better along its bedding than across, and the layers differ by up to 1e4. The mesh ignores them all.

PETSc options pass through:  mpiexec -n 2 python darcy.py -lumped_ksp_monitor
"""

from drawing import OUTPUT, draw, figure
from firedrake import *

from firedrake_safe import LUMPED_SCHUR_PARAMETERS, lumped_mass

mesh = RectangleMesh(120, 60, 200, 100, quadrilateral=True)  # in metres
x, y = SpatialCoordinate(mesh)
cells = FunctionSpace(mesh, "DQ", 0)

depth = y - 0.25 * x + 12 * sin(x / 25)
bedding = perp(grad(depth)) / sqrt(dot(grad(depth), grad(depth)))
permeability = Function(cells, name="permeability")  # in m²
permeability.interpolate(
    conditional(sin(depth / 6) > 0.75, 1e-16, conditional(sin(depth / 11) > 0, 1e-12, 1e-13))
)
viscosity = 1e-3
K = Function(TensorFunctionSpace(mesh, "DQ", 0))
K.interpolate(permeability / viscosity * (Identity(2) + 19 * outer(bedding, bedding)) / 20)
well = Function(cells).interpolate(conditional((x - 120) ** 2 + (y - 66) ** 2 < 9, -2e-7, 0))

S = FunctionSpace(mesh, "LumpedF", 2)
W = S * FunctionSpace(mesh, "DQ", 1)
(sigma, p), (tau, v) = TrialFunctions(W), TestFunctions(W)
n = FacetNormal(mesh)
a = lumped_mass(sigma, tau, coefficient=inv(K)) + (div(sigma) * v - p * div(tau)) * dx
L = well * v * dx - 1e5 * dot(tau, n) * ds(1)  # One bar on the left, none on the right.
sealed = DirichletBC(W.sub(0), 0, (3, 4))

w = Function(W)
solve(
    a == L,
    w,
    bcs=sealed,
    solver_parameters=LUMPED_SCHUR_PARAMETERS | {"lumped_ksp_rtol": 1e-12},
    options_prefix="",
)
sigma, p = w.subfunctions

inflow, outflow = -assemble(dot(sigma, n) * ds(1)), assemble(dot(sigma, n) * ds(2))
drawn = -assemble(well * dx)
with assemble((div(sigma) - well) * TestFunction(cells) * dx).dat.vec_ro as imbalance:
    largest_imbalance = imbalance.norm(PETSc.NormType.MAX) / inflow
PETSc.Sys.Print(f"In m²/s: inflow {inflow:.7e}, outflow {outflow:.7e}, well {drawn:.7e}")
PETSc.Sys.Print(f"Largest imbalance of a cell, over the inflow: {largest_imbalance:.1e}")

box = (0, 200, 0, 100)
with figure("darcy", columns=3, size=(12, 3.3)) as (left, middle, right):
    draw(left, ln(permeability) / ln(10), mesh, box, "permeability", label="log₁₀ m²", cmap="copper")
    draw(middle, p / 1e5, mesh, box, "pressure", label="bar", cmap="RdBu_r")
    draw(right, sigma * 86400, mesh, box, "flux", label="m/day", vmax=0.06)

sigma.rename("flux")
p.rename("pressure")
VTKFile(str(OUTPUT / "darcy.pvd")).write(sigma, p, permeability)
