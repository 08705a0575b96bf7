"""The upwinded solve beside safe_form and Galerkin's method, on problems with boundary layers."""

from time import process_time

import numpy as np
from firedrake import *
from firedrake.mesh import plex_from_cell_list
from scipy.spatial import Delaunay

from firedrake_safe import safe_form, upwinded_prolongation, upwinded_solve

CELLS, REFINEMENTS = 16, 3
alpha, b = Constant(0.0075), Constant((1, 0.5))


def unstructured():
    points = np.indices((CELLS + 1,) * 2).reshape(2, -1).T / CELLS
    points += np.random.default_rng(0).uniform(-0.3, 0.3, points.shape) / CELLS * (points % 1 > 0)
    return Mesh(plex_from_cell_list(2, Delaunay(points).simplices, points, COMM_WORLD))


MESHES = {
    "squares": lambda: UnitSquareMesh(CELLS, CELLS, quadrilateral=True),
    "diagonals along": lambda: UnitSquareMesh(CELLS, CELLS, diagonal="right"),
    "diagonals across": lambda: UnitSquareMesh(CELLS, CELLS, diagonal="left"),
    "unstructured": unstructured,
}


def exact(mesh):
    x, y = (sin(pi * s / 2) - exp(b[i] * (s - 1) / alpha) for i, s in enumerate(SpatialCoordinate(mesh)))
    return x * y


def scalar(method, coarse, fine):
    V = coarse if method in ("Galerkin", "safe_form") else fine
    u, v, solution = TrialFunction(V), TestFunction(V), exact(V.mesh())
    load = div(b * solution - alpha * grad(solution)) * v * dx(degree=8)
    bc = DirichletBC(V, 0, "on_boundary")
    a = inner(alpha * grad(u) - b * u, grad(v)) * dx
    if method == "upwinded":
        return upwinded_solve(a == load, coarse, diffusion=alpha, velocity=b, bcs=bc)
    if method.startswith("safe_form"):
        a = safe_form(u, v, diffusion=alpha, velocity=b)
    result = Function(V)
    solve(a == load, result, bcs=bc)
    return result


def vector(method, coarse, fine):
    V = coarse if method == "Galerkin" else fine
    u, v, bc = TrialFunction(V), TestFunction(V), DirichletBC(V, 0, "on_boundary")
    equation = ((alpha * curl(u) - b[0] * u[1] + b[1] * u[0]) * curl(v) + inner(u, v)) * dx == (
        v[0] + v[1]
    ) * dx
    if method == "upwinded":
        return upwinded_solve(equation, coarse, diffusion=alpha, velocity=b, bcs=bc)
    if method == "closed forms too":
        return solve_with_the_papers_test_space(equation, coarse, fine)
    result = Function(V)
    solve(equation, result, bcs=bc)
    return result


def solve_with_the_papers_test_space(equation, coarse, fine):
    test, trial = (upwinded_prolongation(coarse, fine, diffusion=alpha, velocity=w) for w in (b, (0, 0)))
    matrix = test.transposeMatMult(assemble(equation.lhs).petscmat @ trial)[:, :]
    load = matrix[0].copy()
    with assemble(equation.rhs).dat.vec_ro as values:
        test.multTranspose(values, PETSc.Vec().createWithArray(load))
    free = np.setdiff1d(range(coarse.dim()), DirichletBC(coarse, 0, "on_boundary").nodes)
    result = Function(coarse)
    result.dat.data[free] = np.linalg.solve(matrix[np.ix_(free, free)], load[free])
    return result


def spaces(meshes, family, degree):
    return FunctionSpace(meshes[0], family, degree), FunctionSpace(meshes[-1], family, degree)


hierarchies = {name: MeshHierarchy(make(), REFINEMENTS) for name, make in MESHES.items()}
print(f"{'mesh':17}{'method':16} degree  L2 error in (0, 0.75)²  largest nodal excess  seconds")
for name, meshes in hierarchies.items():
    runs = [(method, 1) for method in ("Galerkin", "safe_form", "upwinded", "safe_form, fine")]
    for method, degree in runs + [("upwinded", 2), ("upwinded", 3)] * (name == "unstructured"):
        for _ in range(2):  # The first run compiles.
            start = process_time()
            u = scalar(method, *spaces(meshes, "CG", degree))
            seconds = process_time() - start
        V = u.function_space()
        inside = conditional(max_value(*SpatialCoordinate(V.mesh())) < 0.75, 1, 0)
        error = assemble(inside * (u - exact(V.mesh())) ** 2 * dx(degree=10)) ** 0.5
        excess = (u.dat.data_ro - Function(V).interpolate(exact(V.mesh())).dat.data_ro).max()
        print(f"{name:17}{method:16} {degree:6} {error:23.1e} {excess:21.3f} {seconds:8.2f}", flush=True)

print("\nThe range of the components at the cells' centres, for curl(α curl u − b × u) + u = (1, 1)")
for name, meshes in hierarchies.items():
    ranges = []
    for method in "Galerkin, fine", "Galerkin", "upwinded", "closed forms too":
        u = vector(method, *spaces(meshes, "RTCE" if name == "squares" else "N1curl", 1))
        values = Function(VectorFunctionSpace(u.function_space().mesh(), "DG", 0)).interpolate(u).dat.data_ro
        ranges.append(f"{method} {values.min():5.2f} to {values.max():5.2f}")
    print(f"{name:17}", *ranges, sep="   ")
