"""Quadrature at the vertices of any cell or facet, with the weights ∫ ρ φ_i that conserve mass."""

from itertools import product
from math import prod

import ufl
from ufl.classes import (
    CellCoordinate,
    FacetJacobianDeterminant,
    ReferenceCellVolume,
    ReferenceFacetVolume,
)
from ufl.core.expr import Expr

from firedrake_safe._arguments.cell_means import NOT_AFFINE
from firedrake_safe._arguments.field import Space
from firedrake_safe._arguments.submesh import held_fixed
from firedrake_safe._backend.symbolic.shape_derivatives import MovingCellVolume, MovingFacetArea

VERTEX_QUADRATURE = {"scheme": "KMV", "degree": 1}


def lumped_in_cells(density: Expr, space: Space, factors: list[list[int]]) -> Expr:
    """Return the ρ_h for which vertex quadrature of ρ_h w is ∫ ρ w, if w is multilinear in the factors."""
    mesh, hats = space.mesh, _hats(space, factors)
    density = held_fixed(density, mesh, NOT_AFFINE)
    volume_element = ReferenceCellVolume(mesh) * abs(ufl.JacobianDeterminant(mesh))
    share = len(hats) * MovingCellVolume(mesh) / volume_element
    return share * sum(hat * ufl.cell_avg(density * hat) for hat in hats)


def lumped_on_facets(density: Expr, space: Space, ds: ufl.Measure) -> Expr:
    """Return the ρ_h for which vertex quadrature of ρ_h u v over a facet is ∫ ρ I_h(uv)."""
    mesh, hats = space.mesh, _hats(space, space.factors)
    if space.dimension == 1:
        return density
    # A facet lacks one corner of one factor. The lids of an extruded cell lack one of the last.
    lid = ds.integral_type() in ("exterior_facet_top", "exterior_facet_bottom")
    corners = len(space.factors[-1 if lid else 0]) + 1
    share = len(hats) * (corners - 1) // corners
    if not space.is_affine:
        share *= MovingFacetArea(mesh) / (ReferenceFacetVolume(mesh) * abs(FacetJacobianDeterminant(mesh)))
    return share * sum(hat * ufl.facet_avg(density * hat) for hat in hats)


def _hats(space: Space, factors: list[list[int]]) -> list[Expr]:
    """Return the products of one barycentric coordinate of each factor."""
    position = CellCoordinate(space.mesh)
    coordinates = [[position[axis] for axis in axes] for axes in factors]
    return [prod(choice) for choice in product(*([1 - sum(x), *x] for x in coordinates))]
