"""The fastest growth among the modes of u' + safe_form(u) = 0, in a plane flow where none can grow.

The flow is curl(sin πx sin πy)/π in the unit square or cube, with walls. Each rate is the largest real part
of all eigenvalues of −M⁻¹A, on a regular mesh and on one with vertices moved by a fifth of a cell.
"""

import numpy as np
from firedrake import *

from firedrake_safe import safe_form

DIFFUSIONS = (1e-3, 1e-4, 1e-5, 1e-7, 0)
# The family, the degree, the dimension, and the cells along a side.
ROWS = [
    *(("CG", degree, 2, cells) for degree, cells in ((1, 24), (2, 16), (3, 12), (4, 9))),
    *(("N1curl", degree, 2, cells) for degree, cells in ((1, 24), (2, 12), (3, 9), (4, 7))),
    ("RT", 2, 2, 12),
    ("N2curl", 1, 2, 16),
    ("BDM", 2, 2, 9),
    ("CG", 2, 3, 5),
    *((family, degree, 3, cells) for family in ("N1curl", "RT") for degree, cells in ((1, 5), (2, 3))),
]


def moved_box(dimension, cells, distance, seed=0):
    mesh = (UnitSquareMesh if dimension == 2 else UnitCubeMesh)(*[cells] * dimension)
    points = mesh.coordinates.dat.data
    inside = np.abs(points - 0.5) < 0.5 - 1e-9
    points += inside * np.random.default_rng(seed).uniform(-distance, distance, points.shape) / cells
    return mesh


def vortex(mesh):
    x, y, *z = SpatialCoordinate(mesh)
    return as_vector([sin(pi * x) * cos(pi * y), -cos(pi * x) * sin(pi * y), 0][: 2 + len(z)])


def dense(form):
    return assemble(form).petscmat.convert("dense").getDenseArray().copy()


def growth_rates(V, diffusions=DIFFUSIONS, **options):
    u, v, diffusion = TrialFunction(V), TestFunction(V), Constant(1)
    a = safe_form(u, v, diffusion=diffusion, velocity=vortex(V.mesh()), **options)
    mass, rates = dense(inner(u, v) * dx), []
    for value in diffusions:
        diffusion.assign(value)
        rates.append(np.linalg.eigvals(np.linalg.solve(mass, -dense(a))).real.max())
    return np.array(rates)


if __name__ == "__main__":
    print(f"space, cells: rates at the diffusions {DIFFUSIONS}, regular | moved")
    for family, degree, dimension, cells in ROWS:
        spaces = (
            FunctionSpace(moved_box(dimension, cells, distance), family, degree) for distance in (0, 0.2)
        )
        columns = (" ".join(f"{rate:8.0e}" for rate in growth_rates(V)) for V in spaces)
        print(f"{family:>6}{degree}, {cells:2}^{dimension}:", " |".join(columns), flush=True)
