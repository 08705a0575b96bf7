"""Cells without volume, and layers that pinch out."""

import numpy as np
import pytest
from firedrake import *

from firedrake_safe import (
    LUMPED_SCHUR_PARAMETERS,
    LumpedInverse,
    ds_lumped,
    dx_lumped,
    harmonic_forms,
    lumped_mass,
)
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


@pytest.mark.parallel([1, 3])
def test_lumping_names_the_cell_also_if_the_mesh_moves_later():
    mesh, place = pinched(gap=0.1), r"pinched cell.* near the point \(0.5, 0.25\)"
    V = FunctionSpace(mesh, "LumpedF", 1)
    inverse = LumpedInverse(lumped_mass(TrialFunction(V), TestFunction(V)))
    mesh.coordinates.dat.data[:] = pinched().coordinates.dat.data_ro
    for call in inverse.update, lambda: dx_lumped(V), lambda: lumped_mass(TrialFunction(V), TestFunction(V)):
        with pytest.raises(ValueError, match=place):
            call()
    flat = pinched(where=lambda x: x < 0.3)
    for call in dx_lumped, harmonic_forms:
        with pytest.raises(ValueError, match="without volume near the point"):
            call(FunctionSpace(flat, "Q", 1))


@pytest.mark.parallel([1, 3])
def test_a_scalar_lumps_on_a_pinched_layer_if_all_its_points_have_a_weight():
    mesh = pinched()
    V, x = FunctionSpace(mesh, "Q", 1), SpatialCoordinate(mesh)
    LumpedInverse(lumped_mass(TrialFunction(V), TestFunction(V))).solve(
        u := Function(V), TestFunction(V) * dx
    )
    assert assemble(u * dx_lumped(V)) == pytest.approx(1) == assemble(2 * x[0] * dx_lumped(V))
    V = FunctionSpace(mesh, "Q", 2)
    with pytest.raises(ValueError, match=r"pinched cell.* near the point \(0.5, 0.25\)"):
        LumpedInverse(lumped_mass(TrialFunction(V), TestFunction(V)))


def test_a_corner_that_is_opened_as_the_error_says_carries_a_uniform_flow():
    mesh = pinched(gap=1e-4 / 4)
    W = FunctionSpace(mesh, "LumpedF", 1) * FunctionSpace(mesh, "DQ", 0)
    (sigma, p), (tau, v), w = TrialFunctions(W), TestFunctions(W), Function(W)
    a = lumped_mass(sigma, tau) + (div(sigma) * v - p * div(tau)) * dx(degree=2)
    load = -dot(tau, FacetNormal(mesh)) * ds(1)
    solve(a == load, w, bcs=DirichletBC(W.sub(0), 0, (3, 4)), solver_parameters=LUMPED_SCHUR_PARAMETERS)
    assert assemble(load(w)) == pytest.approx(1, rel=1e-8)


def test_no_subdomain_is_called_empty_on_a_periodic_mesh(caplog):
    mesh = ExtrudedMesh(PeriodicUnitIntervalMesh(4), 2)
    V = FunctionSpace(mesh, "Q", 1)
    assert harmonic_forms(V, essential=("on_boundary", "top", "bottom")) == []
    assert assemble(1 * ds_lumped(V)) == pytest.approx(2)
    assert "is empty" not in caplog.text
