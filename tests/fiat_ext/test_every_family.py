"""What every element must satisfy, whatever its family."""

import numpy as np
import pytest
import ufl
from finat.element_factory import create_element
from finat.ufl import FiniteElement

from fiat_ext import weighted_element


def weight(x):
    return 2 + np.sin(x.sum() + x[0])


EXTRUDED = ufl.TensorProductCell(ufl.quadrilateral, ufl.interval)
ELEMENTS = {
    **{
        f"{family} {cell} {variant}": lambda f=family, c=cell, v=variant: FiniteElement(f, c, 2, variant=v)
        for family in ("QtildeE", "QtildeF")
        for cell in ("quadrilateral", EXTRUDED)
        for variant in (None, "integral")
    },
    **{
        f"{family} {cell} {degree}": lambda f=family, c=cell, r=degree: FiniteElement(f, c, r)
        for family in ("LumpedE", "LumpedF")
        for cell in ("triangle", "tetrahedron")
        for degree in (1, 2)
    },
    **{f: lambda f=f: FiniteElement(f, "triangle", 3) for f in ("PhysicalE", "PhysicalF", "PhysicalDG")},
    **{
        f"{family} {cell} {quasi=}": lambda f=family, c=cell, q=quasi: weighted_element(
            f, c, 2, weight=weight, quasi_polynomial=q
        )
        for family in ("CG", "N1curl", "N2curl", "RT", "BDM", "DG")
        for cell in ("triangle", "tetrahedron")
        for quasi in (False, True)
    },
}


@pytest.fixture(params=ELEMENTS, scope="module")
def element(request):
    return create_element(ELEMENTS[request.param]()).fiat_equivalent


def values(element, points):
    return element.tabulate(0, np.array(points))[(0,) * len(points[0])]


def entities(element):
    """Yield the key of each entity, a corner of it, and an orthonormal basis of its tangents and normals."""
    cell = element.get_reference_element()
    for dimension, numbered in cell.get_topology().items():
        for number, vertices in numbered.items():
            corners = np.array(cell.get_vertices_of_subcomplex(vertices))
            frame, size = np.linalg.svd(corners - corners[0])[2], np.sum(dimension)
            yield (dimension, number), corners, frame[:size], frame[size:]


def test_nodality(element):
    columns = {x: i for i, x in enumerate({x for node in element.dual_basis() for x in node.pt_dict})}
    table = values(element, list(columns))
    applied = [
        sum(
            w * table[:, *component, columns[x]]
            for x, terms in node.pt_dict.items()
            for w, component in terms
        )
        for node in element.dual_basis()
    ]
    assert np.abs(applied - np.eye(element.space_dimension())).max() < 1e-10


def test_each_degree_of_freedom_has_one_owner_and_reads_only_there(element):
    owned = []
    for (dimension, number), corners, _, normals in entities(element):
        for dof in element.entity_dofs()[dimension][number]:
            owned.append(dof)
            offsets = np.array(list(element.dual_basis()[dof].pt_dict)) - corners[0]
            assert np.abs(offsets @ normals.T).max(initial=0) < 1e-14
    assert sorted(owned) == list(range(element.space_dimension()))


def test_a_trace_depends_on_the_closure_alone(element):
    mapping, traces = element.mapping()[0], 0
    for (dimension, number), corners, tangents, normals in entities(element):
        if len(normals) != 1 or element.get_formdegree() > len(tangents):
            continue
        table = values(element, np.random.default_rng(0).dirichlet(np.ones(len(corners)), 20) @ corners)
        if table.ndim == 3:
            table = (normals if mapping == "contravariant piola" else tangents) @ table
        sizes = np.abs(table).reshape(len(table), -1).max(axis=1)
        assert list(np.flatnonzero(sizes > 1e-9)) == element.entity_closure_dofs()[dimension][number]
        traces += 1
    assert (traces > 0) == (
        element.get_formdegree() < element.get_reference_element().get_spatial_dimension()
    )
