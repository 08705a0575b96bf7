"""Draw the degrees of freedom of each family of elements, from the functionals themselves."""

import numpy as np
from drawing import figure
from finat.element_factory import create_element
from firedrake import *

from fiat_ext import weighted_element


def weight(point):
    return np.exp(-4 * point[0] - point[1])


ELEMENTS = {
    "QtildeE, degree 2": FiniteElement("QtildeE", quadrilateral, 2),
    "QtildeF, degree 2": FiniteElement("QtildeF", quadrilateral, 2),
    "weighted CG, degree 3": weighted_element("CG", triangle, 3, weight=weight),
    "weighted RT, degree 1": weighted_element("RT", triangle, 1, weight=weight),
    "PhysicalE, degree 3": FiniteElement("PhysicalE", triangle, 3),
    "PhysicalF, degree 3": FiniteElement("PhysicalF", triangle, 3),
    "PhysicalDG, degree 2": FiniteElement("PhysicalDG", triangle, 2),
    "weighted N1curl, degree 1": weighted_element("N1curl", triangle, 1, weight=weight),
}


def draw_functional(axes, node, colour):
    """Mark where the functional's weight is centred, with an arrow for the component that it reads."""
    points = np.array(list(node.pt_dict))
    weights = np.zeros((len(points), *(node.target_shape or (1,))))
    for row, terms in zip(weights, node.pt_dict.values(), strict=True):
        for value, component in terms:
            row[component] = value
    centre = np.average(points, axis=0, weights=np.linalg.norm(weights, axis=1))
    axes.plot(*centre, "o", color=colour, markersize=4)
    if node.target_shape:
        direction = weights.sum(axis=0) / np.linalg.norm(weights.sum(axis=0))
        axes.arrow(*centre, *(0.07 * direction), color=colour, width=0.004, head_width=0.025)


dimensions = {}
with figure("elements", columns=4, rows=2, size=(12, 6.8)) as panels:
    for axes, (title, description) in zip(panels, ELEMENTS.items(), strict=True):
        element = create_element(description).fiat_equivalent
        cell = element.get_reference_element()
        for edge in cell.get_topology()[1].values():
            axes.plot(*np.transpose(cell.get_vertices_of_subcomplex(edge)), color="black", linewidth=1)
        for support in getattr(element, "supports", []):
            axes.fill(*support.T, fill=False, edgecolor="grey")
        if title.startswith("weighted"):
            lattice = np.array([(i, j) for i in range(31) for j in range(31 - i)]) / 30
            axes.tricontourf(*lattice.T, weight(lattice.T), 12, cmap="Greys", alpha=0.4)
        for dimension, colour in enumerate(("tab:green", "tab:blue", "tab:red")):
            for dofs in element.entity_dofs()[dimension].values():
                for dof in dofs:
                    draw_functional(axes, element.dual_basis()[dof], colour)
        axes.set(title=title, aspect="equal", xlim=(-0.15, 1.15), ylim=(-0.15, 1.15))
        axes.set_axis_off()
        dimensions[title] = element.space_dimension()
        PETSc.Sys.Print(f"{title}: {dimensions[title]} degrees of freedom")
