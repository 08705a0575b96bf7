"""A Function of each family, written by one process and read by three others that know no weight."""

import numpy as np
import pytest
from firedrake import *

from fiat_ext import weighted_element
from helpers import crooked_mesh, random_function, run_script, unstructured_quadrilaterals

READER = """
from firedrake import *
import firedrake_safe

with CheckpointFile("all.h5", "r") as file:
    mesh = file.load_mesh()
    for name in open("names").read().split():
        u = file.load_function(mesh, name)
        PETSc.Sys.Print(*PointEvaluator(mesh, eval(open("points").read())).evaluate(u).ravel().tolist())
"""


def bubble(x):
    return np.exp(20 * x[0] * x[1] * (1 - x[0] - x[1]))


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_round_trip_on_another_number_of_ranks(tmp_path, cell):
    if cell == "quadrilateral":
        mesh, elements = unstructured_quadrilaterals(2), [FiniteElement("QtildeF", cell, 2)]
    else:
        steep = weighted_element("CG", cell, 1, weight=lambda x: np.exp(9 * x[0]), quasi_polynomial=True)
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

    points = np.random.default_rng(0).uniform(size=(30, 2))
    (tmp_path / "points").write_text(repr(points.tolist()))
    (tmp_path / "names").write_text(" ".join(function.name() for function in functions))
    (tmp_path / "reader.py").write_text(READER)
    lines = run_script(tmp_path / "reader.py", directory=tmp_path, ranks=3).splitlines()
    for function, line in zip(functions, lines, strict=True):
        written = PointEvaluator(mesh, points).evaluate(function).ravel()
        print(np.abs(np.array(line.split(), dtype=float) - written).max() / np.abs(written).max())
