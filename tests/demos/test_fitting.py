import re

import pytest

from helpers import run_script


def test_magnetic_induction(tmp_path):
    printed = run_script("demos/magnetic_induction.py", directory=tmp_path)
    errors = {name: float(error) for name, error in re.findall(r"(\w+): relative error (.*)", printed)}
    assert errors["SAFE"] < 0.04 and errors["Galerkin"] > 1
    assert (tmp_path / "output" / "magnetic_induction.png").exists()


def test_flux_expulsion(tmp_path):
    printed = run_script("demos/flux_expulsion.py", directory=tmp_path)
    assert complex(re.search(r"dipole (.*?),", printed)[1]) == pytest.approx(-0.858375 - 0.131248j, rel=0.01)
    assert (tmp_path / "output" / "flux_expulsion.png").exists()


@pytest.mark.parametrize("ranks", [1, 3])
def test_roberts_dynamo(tmp_path, ranks):
    printed = run_script("demos/roberts_dynamo.py", directory=tmp_path, ranks=ranks)
    ours, fourier = map(float, re.search(r"growth rate (.*), Fourier (.*)", printed).groups())
    assert fourier == pytest.approx(0.082135, abs=1e-6) and ours == pytest.approx(fourier, rel=0.01)
    assert (tmp_path / "output" / "roberts_dynamo.png").exists()


def test_spacetime(tmp_path):
    printed = run_script("demos/spacetime.py", directory=tmp_path)
    low, high = map(float, re.search(r"min (.*), max (.*)", printed).groups())
    # Without a flow the steady maximum would be 0.0737; in a steady fast one, u rises linearly to 0.01.
    assert low == 0 and 0.01 < high < 0.0737
    centres = [float(x) for x in re.findall(r"at x = (.*)", printed)]
    assert centres == pytest.approx([2 / 3, 1 / 3], abs=0.02)
    assert (tmp_path / "output" / "spacetime.png").exists()


def test_elements(tmp_path):
    printed = run_script("demos/elements.py", directory=tmp_path)
    assert list(map(int, re.findall(r"(\d+) degrees of freedom", printed))) == [18, 18, 10, 3, 20, 20, 6, 3]
    assert (tmp_path / "output" / "elements.png").exists()
