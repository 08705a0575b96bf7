"""Upwinded test functions as the Péclet number grows, and a boundary layer solved with them."""

from drawing import draw, figure
from firedrake import *

from firedrake_safe import upwinded_prolongation, upwinded_solve

velocity, square = Constant((1, 0.5)), (0, 1, 0, 1)

# The function of the middle vertex, on a mesh of eight triangles.
meshes = MeshHierarchy(UnitSquareMesh(2, 2, diagonal="right"), 5)
coarse, fine = FunctionSpace(meshes[0], "CG", 1), FunctionSpace(meshes[-1], "CG", 1)
hat = Function(coarse).assign(1)
DirichletBC(coarse, 0, "on_boundary").apply(hat)
with figure("upwinded_basis", columns=4, size=(12, 3.6)) as panels:
    for axes, peclet in zip(panels, (0, 3, 10, 30), strict=True):
        columns = upwinded_prolongation(coarse, fine, diffusion=0.5, velocity=peclet * velocity)
        function = Function(fine)
        with hat.dat.vec_ro as weights, function.dat.vec_wo as values:
            columns.mult(weights, values)
        draw(
            axes,
            function,
            meshes[-1],
            square,
            f"Péclet number {peclet}",
            label="test function",
            vmin=0,
            vmax=1,
        )

# −α Δu + b·∇u = 1, with u = 0 on the boundary. The solution lies between 0 and 1.
diffusion = Constant(0.006)
meshes = MeshHierarchy(UnitSquareMesh(16, 16, diagonal="right"), 3)
coarse, fine = FunctionSpace(meshes[0], "CG", 1), FunctionSpace(meshes[-1], "CG", 1)


def problem(V):
    u, v = TrialFunction(V), TestFunction(V)
    a = (diffusion * inner(grad(u), grad(v)) + dot(velocity, grad(u)) * v) * dx
    return a == v * dx, DirichletBC(V, 0, "on_boundary")


solutions = {"Galerkin": Function(coarse)}
equation, bc = problem(coarse)
solve(equation, solutions["Galerkin"], bcs=bc)
equation, bc = problem(fine)
solutions["Upwinded"] = upwinded_solve(
    equation, coarse, diffusion=diffusion, velocity=velocity, bcs=bc, options_prefix=""
)

ranges = {}
with figure("upwinded_solution", columns=2, size=(8, 4.8)) as panels:
    for axes, (name, solution) in zip(panels, solutions.items(), strict=True):
        with solution.dat.vec_ro as values:
            low, high = ranges[name] = values.min()[1], values.max()[1]
        title = f"{name}: min {low:z.3f}, max {high:.3f}"
        PETSc.Sys.Print(title)
        draw(axes, solution, meshes[0], square, title, label="u", vmin=0, vmax=1.5)
