"""A Function of each family, written by one process and read by three others that know no weight."""

import numpy as np
import pytest
from firedrake import *

from fiat_ext import weighted_element
from helpers import crooked_mesh, random_function, run_script, unstructured_quadrilaterals

READER = """
from firedrake import *
import fiat_ext

with CheckpointFile("all.h5", "r") as file:
    mesh = file.load_mesh()
    for name in open("names").read().split():
        u = file.load_function(mesh, name)
        x, y = SpatialCoordinate(mesh)
        for wave in cos(3 * x - y), sin(x + 5 * y):
            PETSc.Sys.Print(assemble((sum(u) if u.ufl_shape else u) * wave * dx(degree=60)))
"""


def bubble(x):
    return np.exp(20 * x[0] * x[1] * (1 - x[0] - x[1]))


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_round_trip_on_another_number_of_ranks(tmp_path, cell):
    if cell == "quadrilateral":
        mesh, elements = unstructured_quadrilaterals(2), [FiniteElement("QtildeF", cell, 2)]
    else:
        steep = weighted_element(
            "CG", cell, 1, weight=lambda x: np.exp(9 * (x @ x + (1 - x.sum()) ** 2)), quasi_polynomial=True
        )
        mesh = crooked_mesh(2, 3)
        elements = [
            FiniteElement("PhysicalE", cell, 2),
            weighted_element("N1curl", cell, 2, weight=bubble),
            weighted_element("RT", cell, 2, weight=bubble, quasi_polynomial=True),
            BrokenElement(steep),
        ]
    functions = [random_function(FunctionSpace(mesh, element)) for element in elements]
    with CheckpointFile(str(tmp_path / "all.h5"), "w") as file:
        for function in functions:
            file.save_function(function)

    (tmp_path / "names").write_text(" ".join(function.name() for function in functions))
    (tmp_path / "reader.py").write_text(READER)
    read = run_script(tmp_path / "reader.py", directory=tmp_path, ranks=3).split()
    x, y = SpatialCoordinate(mesh)
    written = [
        assemble((sum(u) if u.ufl_shape else u) * wave * dx(degree=60))
        for u in functions
        for wave in (cos(3 * x - y), sin(x + 5 * y))
    ]
    assert list(map(float, read)) == pytest.approx(written, rel=1e-11)


def test_a_space_that_depends_on_the_vertex_order_is_not_stored_silently(tmp_path):
    element = weighted_element("DG", "triangle", 0, weight=lambda x: 1 + x[0], quasi_polynomial=True)
    with CheckpointFile(str(tmp_path / "one.h5"), "w") as file, pytest.warns(match="order of each cell's"):
        file.save_function(Function(FunctionSpace(UnitSquareMesh(1, 1), element)))
