"""The Hodge-Laplace problem for 2-forms, with a lumped mass matrix: σ = −grad u, div σ = f.

PETSc options pass through:  mpiexec -n 2 python hodge_laplace.py -ksp_monitor
"""

from math import log2

from drawing import OUTPUT, draw, figure
from firedrake import *

from firedrake_safe import dx_lumped


def solve_on(cells, degree):
    mesh = UnitSquareMesh(cells, cells, quadrilateral=True)
    x, y = SpatialCoordinate(mesh)
    exact = sin(2 * pi * x) * sin(pi * y) * exp(x)

    S = FunctionSpace(mesh, "QtildeF", degree)
    W = S * FunctionSpace(mesh, "DQ", degree - 1)
    (sigma, u), (tau, v) = TrialFunctions(W), TestFunctions(W)
    a = inner(sigma, tau) * dx_lumped(S) + (div(sigma) * v - u * div(tau)) * dx
    L = -div(grad(exact)) * v * dx(degree=2 * degree + 4)

    w = Function(W)
    solve(a == L, w, options_prefix="")
    sigma, u = w.subfunctions
    errors = [
        assemble(inner(e, e) * dx(degree=2 * degree + 4)) ** 0.5 for e in (sigma + grad(exact), u - exact)
    ]
    return sigma, u, errors


PETSc.Sys.Print("degree  cells   error of σ  rate   error of u  rate")
for degree in (1, 2, 3):
    coarser = None
    for cells in (8, 16, 32):
        sigma, u, errors = solve_on(cells, degree)
        rates = [f"{log2(c / e):.2f}" for c, e in zip(coarser, errors, strict=True)] if coarser else "--"
        PETSc.Sys.Print(
            f"{degree:6} {cells:6} {errors[0]:12.3e} {rates[0]:>5} {errors[1]:12.3e} {rates[1]:>5}"
        )
        coarser = errors

mesh = u.function_space().mesh()
with figure("hodge_laplace", columns=2, size=(8, 4.6)) as (left, right):
    draw(left, u, mesh, (0, 1, 0, 1), "u", cmap="RdBu_r", vmin=-2.2, vmax=2.2)
    draw(right, sigma, mesh, (0, 1, 0, 1), "σ = −grad u")

sigma.rename("sigma")
u.rename("u")
VTKFile(str(OUTPUT / "hodge_laplace.pvd")).write(sigma, u)
