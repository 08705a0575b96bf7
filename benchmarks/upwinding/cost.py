"""CPU time of upwinded_prolongation at two sizes, the second with ten times the coarse cells."""

from time import process_time

import numpy as np
from firedrake import *

from firedrake_safe import upwinded_prolongation


def seconds(coarse, fine, spacing):
    velocity = (1, 0.5, 0.3)[: fine.mesh().geometric_dimension]
    times = []
    for _ in range(3):
        start = process_time()
        upwinded_prolongation(coarse, fine, diffusion=1.25 * spacing, velocity=velocity).destroy()
        times.append(process_time() - start)
    return min(times)


def hierarchy(family, degree, refinements, make_mesh):
    def case(length):
        meshes = MeshHierarchy(make_mesh(length), refinements)
        spaces = (FunctionSpace(mesh, family, degree) for mesh in (meshes[0], meshes[-1]))
        return meshes[0].num_cells(), seconds(*spaces, 2.0**-refinements)

    return case


def agglomerates(length):
    mesh = RectangleMesh(64 * length, 64, 8 * length, 8)
    x, y = SpatialCoordinate(mesh)
    labels = Function(FunctionSpace(mesh, "DG", 0))
    labels.dat.data[:] = 8 * np.floor(Function(labels).interpolate(x).dat.data_ro)
    labels.dat.data[:] += np.floor(Function(labels).interpolate(y).dat.data_ro)
    return 64 * length, seconds(labels, FunctionSpace(mesh, "CG", 1), 1 / 8)


def rectangle(**options):
    return lambda length: RectangleMesh(10 * length, 10, 10 * length, 10, **options)


def box(length):
    return BoxMesh(3 * length, 3, 3, 3 * length, 3, 3)


CASES = {
    "CG1, triangles, 3 refinements": hierarchy("CG", 1, 3, rectangle()),
    "N1curl, triangles, 3 refinements": hierarchy("N1curl", 1, 3, rectangle()),
    "CG3, triangles, 2 refinements": hierarchy("CG", 3, 2, rectangle()),
    "Q1, quadrilaterals, 3 refinements": hierarchy("Q", 1, 3, rectangle(quadrilateral=True)),
    "N1curl, tetrahedra, 2 refinements": hierarchy("N1curl", 1, 2, box),
    "CG1, agglomerates of 128 triangles": agglomerates,
}

print(f"{'':36} cells  seconds  at 10x  ratio")
for name, case in CASES.items():
    (cells, small), (_, large) = case(1), case(10)
    print(f"{name:36} {cells:5} {small:8.2f} {large:7.2f} {large / small:6.1f}", flush=True)
