import pytest

from firedrake_safe._backend import version as _version
from helpers import run_script

# Degree 2 brings in our rules for UFL. On one square QtildeF has two components at four points.
AFTER_THE_IMPORTS = """
from firedrake import *

V = FunctionSpace(UnitIntervalMesh(2), "CG", 2)
u, v = Function(V).assign(1), TestFunction(V)
form = firedrake_safe.safe_form(u, v, diffusion=1, velocity=3)
print(FunctionSpace(UnitSquareMesh(1, 1, quadrilateral=True), "QtildeF", 1).dim())
print(assemble(form + 3 * v.dx(0) * dx).dat.norm)
"""


def test_an_unsupported_firedrake_gets_a_clear_message(monkeypatch):
    monkeypatch.setattr(_version, "version", lambda name: "2025.10.2")
    with pytest.raises(ImportError, match="needs Firedrake 2026.10, but this environment has 2025.10.2"):
        _version.check_firedrake()
    monkeypatch.setattr(_version, "version", lambda name: "2027.4.0.dev0")
    with pytest.warns(UserWarning, match="not been tested with 2027.4"):
        _version.check_firedrake()


def test_the_elements_do_not_import_firedrake(tmp_path):
    (tmp_path / "script.py").write_text("import sys, fiat_ext; print('firedrake' in sys.modules)")
    assert run_script(tmp_path / "script.py", directory=tmp_path, own_flags=True).strip() == "False"


@pytest.mark.parametrize(
    "order",
    [
        "firedrake, irksome, fiat_ext, firedrake_safe",
        "fiat_ext, firedrake_safe, firedrake, irksome",
        "irksome, firedrake_safe, firedrake, fiat_ext",
        "fiat_ext, firedrake, irksome, firedrake_safe",
    ],
)
def test_the_order_of_imports_does_not_matter(order, tmp_path):
    (tmp_path / "script.py").write_text(f"import {order}\n{AFTER_THE_IMPORTS}")
    dimension, error = run_script(tmp_path / "script.py", directory=tmp_path, own_flags=True).split()
    assert int(dimension) == 8 and float(error) < 1e-12
