"""Seeded draws of meshes and units, for the property tests of lumping and of the solvers.

SAFE_EXAMPLES=200 pytest ... draws that many examples for each test.
"""

import os

import numpy as np
from firedrake import *
from ufl.domain import extract_unique_domain

CELLS = "triangles", "quadrilaterals", "extruded intervals", "tetrahedra", "hexahedra"
KINDS = "plain", "mixed", "restricted", "periodic", "submesh"
LACKING = ("extruded intervals", "submesh"), ("hexahedra", "submesh"), ("tetrahedra", "periodic")


def seeds(default):
    return range(int(os.environ.get("SAFE_EXAMPLES", default)))


class Draw:
    """The choices of one example. They are the same on all ranks, and are printed if it fails."""

    def __init__(self, seed, cells=CELLS, kinds=KINDS):
        self.random = np.random.default_rng(seed)
        # The first few examples meet each cell and each kind.
        self.cell, self.kind = (
            cells[seed % len(cells)],
            kinds[(2 * seed + seed // len(cells) + 1) % len(kinds)],
        )
        if (self.cell, self.kind) in LACKING:
            self.kind = "plain"
        self.dimension = 2 + self.cell.endswith("hedra")
        self.is_simplex = self.cell in ("triangles", "tetrahedra")
        self._waves = self.random.integers(1, 3, (self.dimension,) * 2)
        print(self.cell, self.kind)

    def choice(self, *options):
        print(chosen := options[self.random.integers(len(options))])
        return chosen

    def scale(self):
        return self.choice(1e-20, 1e20, 10 ** self.random.uniform(-20, 20))

    def mesh(self, comm=COMM_WORLD, length=1, origin=0, cells=4):
        """A distorted box of this length, which begins at so many lengths. Its side 1 is a boundary."""
        is_periodic, options = self.kind == "periodic", {"comm": comm}
        if self.cell == "extruded intervals":
            mesh = ExtrudedMesh(UnitIntervalMesh(2 * cells, **options), cells, periodic=is_periodic)
        elif self.cell == "tetrahedra":
            mesh = UnitCubeMesh(3, 2, 2, **options)
        else:
            options["quadrilateral"] = not self.is_simplex
            make = PeriodicUnitSquareMesh if is_periodic else UnitSquareMesh
            mesh = make(cells, cells, **options, **({"direction": "y"} if is_periodic else {}))
            mesh = ExtrudedMesh(mesh, 2) if self.cell == "hexahedra" else mesh
        if self.kind == "submesh":
            kept = conditional(SpatialCoordinate(mesh)[0] < 0.7, 1, 0)
            marked = RelabeledMesh(mesh, [Function(FunctionSpace(mesh, "DG", 0)).interpolate(kept)], [9])
            mesh = Submesh(marked, self.dimension, 9)
        x = mesh.coordinates.dat.data_with_halos
        x[:] = length * (origin + x + 0.02 * np.sin(2 * np.pi * x @ self._waves + 1))
        return mesh


def unit_coordinates(mesh, length=1, origin=0):
    """The coordinates of a drawn mesh, as they are for the length 1 and the origin 0."""
    return SpatialCoordinate(mesh) / Constant(length) - Constant([origin] * mesh.geometric_dimension)


def moments(field, x):
    """Numbers that tell one field from another, whatever the numbering and the volume of the mesh."""
    components = [field[index] for index in np.ndindex(field.ufl_shape)]
    waves = Constant(np.zeros((len(components), len(x))))
    integrand = sum(sin(1 + i + dot(waves[i, :], x)) * part for i, part in enumerate(components))
    measure, results = dx(degree=2, domain=extract_unique_domain(x)), []
    for seed in range(3):
        waves.assign(np.random.default_rng(seed).uniform(-6, 6, waves.ufl_shape))
        results.append(assemble(integrand * measure))
    return np.array(results) / assemble(1 * measure)


def relative_distance(values, expected):
    return np.abs(values - expected).max() / np.abs(expected).max()
