"""An upgrade that changes an element must not meet the kernels of the release before it."""

import shutil
import subprocess
import sys

import pytest

from helpers import ROOT

SCRIPT = """
import fiat_ext
from firedrake import *
V = FunctionSpace(UnitSquareMesh(1, 1), "PhysicalDG", 0)
print(assemble(Function(V).assign(1) ** 2 * dx(degree=0)))
"""
UPGRADE = """
_tabulate = Physical.tabulate
Physical.tabulate = lambda *given: {key: 2 * table for key, table in _tabulate(*given).items()}
"""


def test_a_changed_element_gets_new_kernels(tmp_path):
    shutil.copytree(ROOT / "fiat_ext", tmp_path / "fiat_ext")

    def mass():
        return float(subprocess.check_output([sys.executable, "-c", SCRIPT], cwd=tmp_path))

    before = mass()
    with open(tmp_path / "fiat_ext" / "physical.py", "a") as source:
        source.write(UPGRADE)
    assert mass() == pytest.approx(4 * before)
