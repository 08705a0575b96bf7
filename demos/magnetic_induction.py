"""A loop of magnetic field carried half a turn by a rotating conductor, at magnetic Reynolds number 1e6.

    ∂B/∂t + curl(η curl B − b × B) = 0

With so little diffusion the loop should arrive unchanged.
"""

from drawing import OUTPUT, draw, figure
from firedrake import *

from firedrake_safe import safe_form

mesh = RectangleMesh(48, 48, 1, 1, originX=-1, originY=-1)
x, y = SpatialCoordinate(mesh)
diffusion, velocity = Constant(1e-6), as_vector([-y, x])
steps = 160
step = Constant(pi / steps)


def loop(centre):
    return curl(exp(-((x - centre) ** 2 + y**2) / 0.2**2)) / 4


V = FunctionSpace(mesh, "N1curl", 2)
B, v = TrialFunction(V), TestFunction(V)
forms = {
    "Galerkin": (diffusion * curl(B) - dot(perp(velocity), B)) * curl(v) * dx,
    "SAFE": safe_form(B, v, diffusion=diffusion, velocity=velocity),
}

fields = [Function(V, name=name).interpolate(loop(0.4)) for name in forms]
errors = {}
with figure("magnetic_induction", columns=2, size=(8, 4.6)) as panels:
    for axes, field in zip(panels, fields, strict=True):
        # The implicit midpoint rule.
        middle = Function(V)
        a = inner(B, v) * dx + step / 2 * forms[field.name()]
        bc = DirichletBC(V, 0, "on_boundary")
        problem = LinearVariationalProblem(a, inner(field, v) * dx, middle, bcs=bc, constant_jacobian=True)
        solver = LinearVariationalSolver(problem, options_prefix="")
        for _ in range(steps):
            solver.solve()
            field.assign(2 * middle - field)

        error = field - loop(-0.4)
        squares = [assemble(inner(f, f) * dx(degree=6)) for f in (error, loop(-0.4))]
        errors[field.name()] = (squares[0] / squares[1]) ** 0.5
        title = f"{field.name()}: relative error {errors[field.name()]:.3g}"
        PETSc.Sys.Print(title)
        draw(
            axes,
            sqrt(inner(field, field)),
            mesh,
            (-1, 1, -1, 1),
            title,
            label="|B|",
            cmap="magma",
            vmin=0,
            vmax=1.2,
        )

VTKFile(str(OUTPUT / "magnetic_induction.pvd")).write(*fields)
