"""Hemker's cylinder at diffusion 1e-4, and a step through Gmsh's tetrahedra: sharpness, bounds and mass.

The width is the distance between the values 0.9 and 0.1 at x = 4. Its reference value, 0.0723, is from
M. Augustin et al., "An assessment of discretizations for convection-dominated convection-diffusion
equations" (2011).
"""

from pathlib import Path

import numpy as np
from firedrake import *

from benchmarks.transport.methods import *

ROOT = Path(__file__).parents[2]
HEIGHTS = np.linspace(0, 2.9, 29001)
CUT = np.column_stack([np.full_like(HEIGHTS, 4), HEIGHTS])
CASES = [(method, degree) for method in (limited_streamline, supg, limited_supg) for degree in (1, 2)]
CASES += [(limited_dg, 1), (fitted, 1)]


def width(profile):
    return HEIGHTS[profile > 0.1][-1] - HEIGHTS[np.argmax(profile < 0.9)]


def cylinder(mesh):
    x, y = SpatialCoordinate(mesh)
    return Problem(
        Constant(1e-4), Constant((1, 0)), Constant(0), conditional(x**2 + y**2 < 4, 1, 0), (1, 4), 2
    )


def solution(method, degree, mesh, problem):
    """Return it, and the part of the mass that its limiter has changed."""
    a, load, bcs = method(mesh, degree, problem)
    u = Function(a.arguments()[0].function_space())
    solve(a == load, u, bcs=bcs)
    mass = assemble(u * dx)
    if method in LIMITERS:
        LIMITERS[method](u.function_space()).apply(u)
    return u, abs(assemble(u * dx) / mass - 1)


def adapted(mesh, unknowns):
    """Halve the cells across which the solution of degree 2 varies most, until it has so many unknowns."""
    while True:
        u, _ = solution(limited_streamline, 2, mesh, cylinder(mesh))
        marks = Function(FunctionSpace(mesh, "DG", 0)).interpolate(
            CellVolume(mesh) ** 1.5 * dot(grad(u), grad(u))
        )
        marks.dat.data[:] = marks.dat.data_ro > np.quantile(marks.dat.data_ro, 0.85)
        finer = mesh.refine_marked_elements(marks)
        if FunctionSpace(finer, "CG", 2).dim() > unknowns:
            return mesh
        mesh = finer


def fipy_on_triangles(mesh):
    """Return the values of FiPy's exponential scheme, which has its unknowns at the centres of the cells."""
    import fipy
    from fipy.meshes.mesh2D import Mesh2D
    from fipy.solvers.scipy import LinearLUSolver

    corners = mesh.coordinates.cell_node_map().values
    edges, sides = np.unique(
        np.sort(corners[:, [[0, 1], [1, 2], [2, 0]]]).reshape(-1, 2), axis=0, return_inverse=True
    )
    cells = Mesh2D(mesh.coordinates.dat.data_ro.T.copy(), edges.T.copy(), sides.reshape(-1, 3).T.copy())
    (x, y), outside, u = (
        cells.faceCenters.value,
        cells.exteriorFaces,
        fipy.CellVariable(mesh=cells, value=0.0),
    )
    u.constrain(0.0, outside & (x < -2.99))
    u.constrain(1.0, outside & (x**2 + y**2 < 4))
    flow = fipy.FaceVariable(mesh=cells, rank=1, value=(1.0, 0.0))
    leaving = fipy.ImplicitSourceTerm(((outside & (x > 8.99)) * flow).divergence)
    (fipy.ExponentialConvectionTerm(flow) + leaving == fipy.DiffusionTerm(1e-4)).solve(
        u, solver=LinearLUSolver()
    )
    result = Function(FunctionSpace(mesh, "DG", 0))
    result.dat.data[result.cell_node_map().values[:, 0]] = u.value
    return result


def report(name, degree, u, change, across=None):
    layer = f"{width(across.evaluate(u)):8.4f}" if across else ""
    size, excess = u.function_space().dim(), beyond_bounds(u.dat.data_ro)
    samples = Function(FunctionSpace(u.function_space().mesh(), "DG", 6, variant="equispaced")).interpolate(u)
    between = beyond_bounds(samples.dat.data_ro)
    print(f"{name:19}{degree:6}{size:10}{excess:11.1e}{between:9.2f}{change:13.1e}{layer}", flush=True)


if __name__ == "__main__":
    print(f"{'method':19}degree  unknowns  overshoot  between  mass change   width")
    mesh = Mesh(str(ROOT / "demos/meshes/hemker.msh"))
    across = PointEvaluator(mesh, CUT)
    for method, degree in CASES:
        report(method.__name__, degree, *solution(method, degree, mesh, cylinder(mesh)), across)
    u, _ = solution(streamline, 2, mesh, cylinder(mesh))
    mass = assemble(u * dx)
    BoundsLimiter(u.function_space(), lower=0, upper=1, between_nodes=True).apply(u)
    report("between_nodes", 2, u, abs(assemble(u * dx) / mass - 1), across)
    report("FiPy", 0, fipy_on_triangles(mesh), 0, across)
    mesh = adapted(mesh, 100_000)
    report(
        "on an adapted mesh",
        2,
        *solution(limited_streamline, 2, mesh, cylinder(mesh)),
        PointEvaluator(mesh, CUT),
    )

    print("A step through tetrahedra, at diffusion 1e-6")
    mesh = Mesh(str(ROOT / "tests/meshes/cube.msh"))
    step = conditional(SpatialCoordinate(mesh)[1] > 0.5, 1, 0)
    problem = Problem(Constant(1e-6), Constant((1, 0.3, 0.2)), Constant(0), step)
    for method, degree in CASES:
        report(method.__name__, degree, *solution(method, degree, mesh, problem))
