"""Record what a release promises. Run it once, with that release on the path:  write_format.py NUMBER

format_NUMBER.h5 gets a Function in each element and variant that is new in it.
Its attributes hold the degrees of freedom, and a table of each reference basis, which fixes their order
and sign.
"""

import sys
from pathlib import Path

import numpy as np
from firedrake import *

from fiat_ext import weighted_element

POINTS = np.array([[0.11, 0.23, 0.37], [0.52, 0.17, 0.08]])


def reference_table(V):
    element = getattr(V.finat_element, "element", V.finat_element).fiat_equivalent
    dimension = V.mesh().topological_dimension
    return element.tabulate(0, POINTS[:, :dimension])[(0,) * dimension]


def moment(u):
    x = SpatialCoordinate(u.function_space().mesh())
    return assemble((u[0] + 2 * u[1] if u.ufl_shape else u) * cos(3 * x[0] - x[len(x) - 1]) * dx(degree=16))


def symmetric(x):
    return 1 + 20 * np.prod(x) * (1 - x.sum())


def meshes():
    def square(name, **options):
        return UnitSquareMesh(2, 2, name=name, **options)

    yield UnitIntervalMesh(3, name="intervals")
    yield square("triangles")
    yield UnitCubeMesh(1, 1, 1, name="tetrahedra")
    yield square("quadrilaterals", quadrilateral=True)
    yield ExtrudedMesh(UnitIntervalMesh(3, name="line"), 2, name="extruded intervals")
    yield ExtrudedMesh(square("base", quadrilateral=True), 1, name="hexahedra")


def elements_1(cell):
    if not cell.is_simplex:
        for family in "QtildeE", "QtildeF":
            for variant in None, "integral", "integral(2)":
                yield f"{family} {variant}", FiniteElement(family, cell, 2, variant=variant)
        return
    if cell.cellname == "triangle":
        for family in "PhysicalE", "PhysicalF", "PhysicalDG":
            for variant in None, "integral(2)":
                yield f"{family} {variant}", FiniteElement(family, cell, 2, variant=variant)
        yield "broken", BrokenElement(weighted_element("RT", cell, 1, weight=lambda x: 1 + x[0]))
    for family in (
        ("CG", "DG") if cell.cellname == "interval" else ("CG", "N1curl", "N2curl", "RT", "BDM", "DG")
    ):
        for quasi in False, True:
            degree = 1 if cell.cellname == "tetrahedron" else 2
            yield (
                f"{family} {quasi}",
                weighted_element(family, cell, degree, weight=symmetric, quasi_polynomial=quasi),
            )


def elements_2(cell):
    for family in ("LumpedE", "LumpedF") if cell.cellname in ("triangle", "tetrahedron") else ():
        for degree in 1, 2:
            yield f"{family} {degree}", FiniteElement(family, cell, degree)


if __name__ == "__main__":
    elements = globals()[f"elements_{sys.argv[1]}"]
    with CheckpointFile(str(Path(__file__).parent / f"format_{sys.argv[1]}.h5"), "w") as file:
        for mesh in meshes():
            x = mesh.coordinates.dat.data
            x += 0.1 * np.sin(7 * np.roll(x, 1, axis=-1) + 3 * x)
            for name, element in elements(mesh.ufl_cell()):
                u = Function(FunctionSpace(mesh, element), name=f"{mesh.name}, {name}")
                u.dat.data[:] = np.random.default_rng(0).uniform(-1, 1, u.dat.data.shape)
                file.save_function(u)
                facts = {
                    "values": u.dat.data_ro,
                    "table": reference_table(u.function_space()),
                    "moment": moment(u),
                }
                file.h5pyfile.require_group(f"expected/{mesh.name}/{u.name()}").attrs.update(facts)
