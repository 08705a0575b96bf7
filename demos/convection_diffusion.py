"""Hemker's problem: a hot cylinder in a cold flow, at diffusion 1e-4. The temperature is between 0 and 1.

PETSc options pass through:  mpiexec -n 2 python convection_diffusion.py -ksp_type gmres -pc_type hypre
"""

from pathlib import Path

from drawing import OUTPUT, draw, figure
from firedrake import *

from firedrake_safe import safe_form

mesh = Mesh(str(Path(__file__).parent / "meshes" / "hemker.msh"))
inlet, outlet, cylinder = 1, 2, 4
diffusion, velocity = Constant(1e-4), Constant((1, 0))

V = FunctionSpace(mesh, "CG", 1)
u, v = TrialFunction(V), TestFunction(V)
bcs = [DirichletBC(V, 0, inlet), DirichletBC(V, 1, cylinder)]

galerkin = (diffusion * inner(grad(u), grad(v)) + dot(velocity, grad(u)) * v) * dx
tau = CellDiameter(mesh) / (2 * sqrt(dot(velocity, velocity)))
forms = {
    "Galerkin": galerkin,
    "SUPG": galerkin + tau * dot(velocity, grad(u)) * dot(velocity, grad(v)) * dx,
    "SAFE": safe_form(u, v, diffusion=diffusion, velocity=velocity, outflow=outlet),
}

temperatures = [Function(V, name=name) for name in forms]
with figure("convection_diffusion", columns=3, size=(13, 3.3)) as panels:
    for axes, temperature in zip(panels, temperatures, strict=True):
        name = temperature.name()
        solve(forms[name] == Constant(0) * v * dx, temperature, bcs=bcs, options_prefix="")
        with temperature.dat.vec_ro as values:
            title = f"{name}: min {values.min()[1]:z.3f}, max {values.max()[1]:.3f}"
        PETSc.Sys.Print(title)
        draw(axes, temperature, mesh, (-3, 9, -3, 3), title, cmap="RdBu_r", vmin=-0.5, vmax=1.5)

VTKFile(str(OUTPUT / "convection_diffusion.pvd")).write(*temperatures)
