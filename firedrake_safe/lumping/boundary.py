"""The quadrature on the boundary that keeps a mass matrix lumped."""

from itertools import count

import numpy as np
import ufl
from FIAT import create_quadrature, ufc_cell
from FIAT.expansions import ExpansionSet
from firedrake.functionspaceimpl import WithGeometry
from ufl.core.expr import Expr

from firedrake_safe._arguments.boundaries import BoundaryIds, boundary_measures, whole_boundary
from firedrake_safe._arguments.elements import is_cube
from firedrake_safe._backend.symbolic.quadrature import Rule, lobatto_rule, rule_of_points, split_by_rule
from firedrake_safe.lumping.measure import dx_lumped


class _BoundaryMeasure(ufl.Measure):
    """One measure for the sides, the top and the bottom, which are three in Firedrake."""

    def __init__(self, volume: ufl.Measure, ids: BoundaryIds | None = None) -> None:
        mesh = volume.ufl_domain()
        super().__init__("ds", domain=mesh)
        self._volume = volume
        self._parts = [
            part(degree=1, scheme=_facet_rule(volume, part.integral_type()))
            for part in boundary_measures(whole_boundary(mesh) if ids is None else ids, "ds_lumped", mesh)
        ]

    def __call__(self, subdomain_id: BoundaryIds | None = None) -> "_BoundaryMeasure":
        return _BoundaryMeasure(self._volume, subdomain_id)

    def __rmul__(self, integrand: Expr) -> ufl.Form:
        return sum((integrand * part for part in self._parts), ufl.Form([]))


def ds_lumped(V: WithGeometry) -> ufl.Measure:
    """Return the measure on the boundary that couples only the unknowns which `dx_lumped` couples.

    It is the quadrature at those points x_q of `dx_lumped` that lie on a facet F,

        ⟨u, v⟩_h = Σ_F Σ_q w_q u(x_q) · v(x_q).

    Parameters
    ----------
    V
        A space that `dx_lumped` accepts.

    Returns
    -------
    ufl.Measure
        The whole boundary, with the top and the bottom of an extruded mesh. ``ds_lumped(V)(1)`` is a part of
        it, named as for DirichletBC: by an id, "top", "bottom", "on_boundary", or a tuple of these.
    """
    return _BoundaryMeasure(dx_lumped(V))


def _facet_rule(volume: ufl.Measure, integral_type: str) -> Rule:
    """Return the rule of the highest degree whose points are those of the cell's rule on one facet."""
    mesh = volume.ufl_domain()
    if is_cube(mesh.ufl_cell()):
        return lobatto_rule(mesh, integral_type, volume.metadata()["quadrature_degree"])
    ((_, rule),) = split_by_rule(1 * volume)
    assert rule is not None
    facet = ufc_cell(mesh.ufl_cell()).construct_subelement(mesh.topological_dimension - 1)
    points = np.asarray(rule.point_set.points)
    points = points[np.abs(points[:, -1]) < 1e-12, :-1]
    for degree in count():
        exact, basis = create_quadrature(facet, degree), ExpansionSet(facet)
        moments = basis.tabulate(degree, exact.get_points()) @ exact.get_weights()
        table = basis.tabulate(degree, points)
        fitted = np.linalg.lstsq(table, moments)[0]
        if not np.allclose(table @ fitted, moments, rtol=0, atol=1e-10) or fitted.min() <= 0:
            break
        weights = fitted
    return rule_of_points(points, weights, facet)
