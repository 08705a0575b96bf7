"""What C would misread raises in Python."""

import re
import subprocess
from pathlib import Path

import numpy as np
import pytest
from firedrake import *

import firedrake_safe
from firedrake_safe._backend.c.on_arrays import CFunction
from firedrake_safe._backend.c.on_cells import Tables, run_on_cells

PACKAGE = Path(firedrake_safe.__file__).parent
ON_ARRAYS = """
#include <stdint.h>
double pick(int64_t count, double factor, const int32_t *places, const double *values, double *result)
{
    for (int i = 0; i < count; i++) result[i] = factor * values[places[i]] + OFFSET;
    return result[0];
}
"""
ON_CELLS = """
static void pick_kernel(double *out, const double *in, const int *places, const double *values)
{
    out[0] = in[0] * values[places[1]] + OFFSET;
}
"""
PLACES, VALUES = np.array([2, 1], np.int32), np.array([1.0, 2.0, 3.0])


def written(folder, code):
    (folder / "pick.c").write_text(code)
    return str(folder / "pick.c")


@pytest.fixture
def pick(tmp_path):
    return CFunction(written(tmp_path, ON_ARRAYS), "pick", COMM_SELF, macros={"OFFSET": 10})


def test_a_call_on_arrays(pick):
    result = np.zeros(2)
    assert pick(2, 0.5, PLACES, VALUES, result) == 11.5
    assert result.tolist() == [11.5, 11]
    # Only the bound function holds this array.
    bound = pick.bind(values=2 * VALUES).bind(count=2)
    assert bound(1, PLACES, result) == 16
    assert pick(2, 1, PLACES, VALUES, result) == 13


@pytest.mark.parametrize(
    "name, wrong, message",
    [
        ("values", VALUES.astype(np.float32), "values of pick must be an array of float64, not of float32"),
        ("values", [1.0, 2.0, 3.0], "not of list"),
        ("values", np.arange(6.0)[::2], "values of pick must have no gaps"),
        ("places", PLACES.astype(np.int64), "places of pick must be an array of int32, not of int64"),
        ("result", np.frombuffer(bytes(16)), "result of pick must .* be writeable"),
        ("count", 2.0, "integer"),
    ],
)
def test_a_wrong_argument_on_arrays(pick, name, wrong, message):
    right = {"count": 2, "factor": 1, "places": PLACES, "values": VALUES, "result": np.zeros(2)}
    with pytest.raises(TypeError, match=message):
        pick(*(right | {name: wrong}).values())
    with pytest.raises(TypeError, match=message):
        pick.bind(**{name: wrong})


def test_a_wrong_count_on_arrays(pick):
    for arguments in (2, 1, PLACES, VALUES), (2, 1, PLACES, VALUES, np.zeros(2), None):
        with pytest.raises(TypeError, match="pick takes"):
            pick(*arguments)
    with pytest.raises(TypeError, match="no open parameters"):
        pick.bind(count=2).bind(count=2)


def test_a_declaration_that_cannot_be_checked(tmp_path):
    path = written(tmp_path, ON_ARRAYS.replace("int32_t", "long"))
    with pytest.raises(TypeError, match="const long"):
        CFunction(path, "pick", COMM_SELF)
    with pytest.raises(LookupError, match="does not define choose"):
        CFunction(path, "choose", COMM_SELF)


def on_cells(folder, arrays=(PLACES, VALUES), code=ON_CELLS, dtype=float):
    V = FunctionSpace(UnitIntervalMesh(2), "DG", 0)
    result = Function(V, dtype=dtype)
    run_on_cells(written(folder, code), Tables({"OFFSET": 10}, arrays), result, Function(V).assign(3))
    return result.dat.data_ro.tolist()


def test_a_call_on_cells_reads_a_table_with_gaps_rightly(tmp_path):
    assert on_cells(tmp_path) == on_cells(tmp_path, (PLACES, np.repeat(VALUES, 2)[::2])) == [16, 16]


@pytest.mark.parametrize(
    "wrong, message",
    [
        ({"dtype": np.int32}, "out of pick_kernel must be an array of float64"),
        ({"arrays": (PLACES, VALUES.astype(np.float32))}, "float64, not of float32"),
        ({"arrays": (PLACES.astype(np.int64), VALUES)}, "int32, not of int64"),
        ({"arrays": (PLACES,)}, "its result and 2 const arrays"),
        ({"arrays": (PLACES, VALUES, VALUES)}, "its result and 4 const arrays"),
        ({"code": ON_CELLS.replace("(double *out", "(const double *out")}, "its result and 3 const arrays"),
        ({"code": ON_CELLS.replace("const double *in", "double *in")}, "its result and 3 const arrays"),
        ({"code": ON_CELLS.replace("*values", "values")}, "is a number"),
    ],
)
def test_a_wrong_argument_on_cells(tmp_path, wrong, message):
    with pytest.raises(TypeError, match=message):
        on_cells(tmp_path, **wrong)


@pytest.mark.parametrize(
    "path",
    [path for name in ("lumping", "solvers", "weights") for path in sorted((PACKAGE / name).rglob("*.c"))],
    ids=lambda path: path.stem,
)
def test_a_file_compiles_alone(path):
    # The kernels on cells get their sizes as macros.
    sizes = set(re.findall(r"\b[A-Z][A-Z_]+\b", text)) if "_kernel(" in (text := path.read_text()) else ()
    macros = [f"-D{size}=2" for size in sizes]
    subprocess.run(
        ["gcc", "-fsyntax-only", "-Werror=implicit-function-declaration", *macros, path], check=True
    )
