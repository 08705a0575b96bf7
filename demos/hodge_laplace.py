"""The Hodge-Laplace problem with a lumped mass matrix.

First the orders of convergence for 2-forms: σ = −grad u, div σ = f. Then 1-forms on a plate with two
holes, which has two harmonic fields: σ = −div u, grad σ + curl curl u + p = f, with p harmonic.

PETSc options pass through:  mpiexec -n 2 python hodge_laplace.py -lumped_ksp_monitor
"""

from math import log2

from drawing import OUTPUT, cut_out, draw, figure
from firedrake import *

from firedrake_safe import LUMPED_SCHUR_PARAMETERS, harmonic_forms, lumped_mass


def errors_on(cells, degree):
    mesh = UnitSquareMesh(cells, cells, quadrilateral=True)
    x, y = SpatialCoordinate(mesh)
    exact = sin(2 * pi * x) * sin(pi * y) * exp(x)

    S = FunctionSpace(mesh, "LumpedF", degree)
    W = S * FunctionSpace(mesh, "DQ", degree - 1)
    (sigma, u), (tau, v) = TrialFunctions(W), TestFunctions(W)
    a = lumped_mass(sigma, tau) + (div(sigma) * v - u * div(tau)) * dx
    L = -div(grad(exact)) * v * dx(degree=2 * degree + 4)

    w = Function(W)
    solve(a == L, w, solver_parameters=LUMPED_SCHUR_PARAMETERS, options_prefix="")
    sigma, u = w.subfunctions
    return [
        assemble(inner(e, e) * dx(degree=2 * degree + 4)) ** 0.5 for e in (sigma + grad(exact), u - exact)
    ]


PETSc.Sys.Print("degree  cells   error of σ  rate   error of u  rate")
errors_by_size = {}
for degree in (1, 2, 3):
    coarser = None
    for cells in (8, 16, 32):
        errors = errors_by_size[degree, cells] = errors_on(cells, degree)
        rates = [f"{log2(c / e):.2f}" for c, e in zip(coarser, errors, strict=True)] if coarser else "--"
        PETSc.Sys.Print(
            f"{degree:6} {cells:6} {errors[0]:12.3e} {rates[0]:>5} {errors[1]:12.3e} {rates[1]:>5}"
        )
        coarser = errors

mesh = cut_out(
    RectangleMesh(48, 32, 3, 2, quadrilateral=True),
    lambda x, y: Or(
        And(abs(x - 0.75) < 0.25, abs(y - 1.25) < 0.25), And(abs(x - 2) < 0.25, abs(y - 0.875) < 0.375)
    ),
)
x, y = SpatialCoordinate(mesh)
S, V = FunctionSpace(mesh, "Q", 2), FunctionSpace(mesh, "RTCE", 2)
W = S * V
(sigma, u), (tau, v) = TrialFunctions(W), TestFunctions(W)
a = lumped_mass(sigma, tau) + (inner(grad(sigma), v) - inner(u, grad(tau)) + curl(u) * curl(v)) * dx

f = as_vector([1 - y, x * y - 1])
harmonic = harmonic_forms(V)
p = sum(Constant(assemble(inner(f, q) * dx)) * q for q in harmonic)
w = Function(W)
solve(
    a == inner(f - p, v) * dx,
    w,
    nullspace=MixedVectorSpaceBasis(W, [W.sub(0), VectorSpaceBasis(harmonic)]),
    solver_parameters=LUMPED_SCHUR_PARAMETERS,
    options_prefix="",
)
sigma, u = w.subfunctions
u -= sum(Constant(assemble(inner(u, q) * dx)) * q for q in harmonic)
harmonic_count, norms = len(harmonic), [norm(sigma), norm(u), norm(p)]
PETSc.Sys.Print("{} harmonic fields; norms: σ {:.7f}, u {:.7f}, p {:.7f}".format(harmonic_count, *norms))

with figure("hodge_laplace", columns=3, size=(12, 3.9)) as axes:
    titles = "first harmonic field", "second harmonic field", "u, orthogonal to both"
    for panel, field, title, top in zip(axes, [*harmonic, u], titles, (1.2, 1.2, None), strict=True):
        draw(panel, field, mesh, (0, 3, 0, 2), title, label="length", vmin=0, vmax=top)

sigma.rename("sigma")
u.rename("u")
VTKFile(str(OUTPUT / "hodge_laplace.pvd")).write(sigma, u, *harmonic)
