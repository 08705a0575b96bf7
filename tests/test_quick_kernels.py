"""The tests' short cuts through the code generator must give the kernels that users get."""

from helpers import run_script

SCRIPT = """
from firedrake import *
from pyop2 import global_kernel

from firedrake_safe import dx_lumped, safe_form

load = global_kernel.load
global_kernel.load = lambda code, *given, **named: print(code) or load(code, *given, **named)
V = FunctionSpace(UnitSquareMesh(1, 1), "CG", 2)
assemble(safe_form(TrialFunction(V), TestFunction(V), diffusion=1, velocity=(1, 2), outflow=2))
V = FunctionSpace(ExtrudedMesh(UnitIntervalMesh(1), 1), "QtildeF", 2)
assemble(inner(TrialFunction(V), TestFunction(V)) * dx_lumped(V))
"""


def test_the_c_source_is_the_same(tmp_path, monkeypatch):
    sources = []
    for own_flags in False, True:
        (directory := tmp_path / str(own_flags)).mkdir()
        (directory / "script.py").write_text(SCRIPT)
        for name in "PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR":
            monkeypatch.setenv(name, str(directory / "kernels"))
        sources.append(run_script(directory / "script.py", directory=directory, own_flags=own_flags))
        assert any(directory.glob("kernels/*/*.so"))
    assert sources[0].count("void wrap_") >= 3 and sources[0] == sources[1]
