import re

import pytest

from helpers import run_script


@pytest.mark.parametrize("ranks", [1, 3])
def test_the_demo_keeps_the_bounds_that_galerkin_breaks(tmp_path, ranks):
    printed = run_script("demos/upwinding.py", directory=tmp_path, ranks=ranks)
    ranges = {
        name: (float(low), float(high))
        for name, low, high in re.findall(r"(\w+): min (.*), max (.*)", printed)
    }
    assert ranges["Upwinded"][0] == 0 and 0.9 < ranges["Upwinded"][1] < 1 and ranges["Galerkin"][1] > 1.5
    assert {path.name for path in tmp_path.glob("output/*")} == {
        "upwinded_basis.png",
        "upwinded_solution.png",
    }
