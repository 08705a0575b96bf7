import re

from helpers import run_script


def test_magnetic_induction(tmp_path):
    printed = run_script("demos/magnetic_induction.py", directory=tmp_path)
    errors = {name: float(error) for name, error in re.findall(r"(\w+): relative error (.*)", printed)}
    assert errors["SAFE"] < 0.04 and errors["Galerkin"] > 1
    assert (tmp_path / "output" / "magnetic_induction.png").exists()
