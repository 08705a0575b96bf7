"""Cells without volume, and layers that pinch out."""

import numpy as np
import pytest
from firedrake import *

from firedrake_safe._arguments.geometry import refuse_cells_without_volume, refuse_pinched_cells

MESHES = {
    "triangles": lambda: UnitSquareMesh(4, 4),
    "quadrilaterals": lambda: UnitSquareMesh(4, 4, quadrilateral=True),
    "hexahedra": lambda: ExtrudedMesh(UnitSquareMesh(4, 4, quadrilateral=True), 2),
}


def pinched(kind="quadrilaterals", gap=0, where=lambda x: np.isclose(x, 0.5)):
    """The layer between y = 0.25 and y = 0.5 closes where x is as given."""
    mesh = MESHES[kind]()
    x = mesh.coordinates.dat.data
    x[where(x[:, 0]) & np.isclose(x[:, 1], 0.5), 1] = 0.25 + gap
    return mesh


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("kind", MESHES)
def test_cells_without_volume_are_named_in_any_units(kind):
    mesh = pinched(kind, where=lambda x: x < 0.3)
    with pytest.raises(ValueError, match=r"without volume near the point \(0\.[0-3]\d*, 0\.25"):
        refuse_cells_without_volume(mesh)
    flat, thin = mesh.coordinates.dat.data_ro.copy(), pinched(kind, 1e-6, lambda x: x < 0.3)
    thin, n = thin.coordinates.dat.data_ro, mesh.geometric_dimension
    # Once they are turned and shifted, round-off gives the flat cells a volume.
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0]
    for units in 1e-20, 1e20, np.array([1e10, 1e-10, 1])[:n]:
        mesh.coordinates.dat.data[:] = (thin @ turn + 1e6) * units
        refuse_pinched_cells(mesh, "")
        mesh.coordinates.dat.data[:] = (flat @ turn + 1e6) * units
        with pytest.raises(ValueError, match="without volume"):
            refuse_cells_without_volume(mesh)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("kind", ["quadrilaterals", "hexahedra"])
def test_a_pinched_cell_has_volume_and_is_named_by_its_corner(kind):
    refuse_cells_without_volume(mesh := pinched(kind))
    with pytest.raises(ValueError, match=r"pinched cell.* near the point \(0.5, 0.25.*\); open it"):
        refuse_pinched_cells(mesh, "open it")
