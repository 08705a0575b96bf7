"""A source in a flow that swings to and fro: u_t − div(∇u − b u) = 1, b = (100 sin 6πt, 0), all at once."""

from drawing import OUTPUT, draw, figure
from firedrake import *

from firedrake_safe import EAFE_PARAMETERS, spacetime_form, time_slice

mesh = UnitCubeMesh(32, 16, 96)
x, y, t = SpatialCoordinate(mesh)
V = FunctionSpace(mesh, "CG", 1)
u, v = Function(V, name="u"), TestFunction(V)

F = spacetime_form(u, v, diffusion=1, velocity=(100 * sin(6 * pi * t), 0), source=1, scheme="eafe")
sides_and_start = DirichletBC(V, 0, (1, 2, 3, 4, 5))
options = {"snes_type": "ksponly", **EAFE_PARAMETERS}
solve(F == 0, u, bcs=sides_and_start, solver_parameters=options, options_prefix="")

with u.dat.vec_ro as values:
    lowest, highest = values.min()[1], values.max()[1]
PETSc.Sys.Print(f"min {lowest:z.5f}, max {highest:.5f}")

plane, centres = FunctionSpace(UnitSquareMesh(96, 96), "CG", 1), []
with figure("spacetime", columns=3, size=(11, 4.5)) as (history, *snapshots):
    first, second = SpatialCoordinate(plane.mesh())
    cut = Mesh(
        Function(VectorFunctionSpace(plane.mesh(), "CG", 1, dim=3)).interpolate(
            as_vector([second, 0.5, first])
        )
    )
    on_cut = Function(FunctionSpace(cut, "CG", 1)).interpolate(u)
    draw(
        history, Function(plane, val=on_cut.dat), plane.mesh(), (0, 1, 0, 1), "y = 1/2", label="u", names="tx"
    )
    for axes, instant in zip(snapshots, (3 / 4, 11 / 12), strict=True):
        snapshot = time_slice(u, instant, plane)
        centres.append(assemble(first * snapshot * dx) / assemble(snapshot * dx))
        PETSc.Sys.Print(f"t = {instant:.3f}: the centre of mass is at x = {centres[-1]:.3f}")
        draw(axes, snapshot, plane.mesh(), (0, 1, 0, 1), f"t = {instant:.3f}", label="u")

VTKFile(str(OUTPUT / "spacetime.pvd")).write(u)
