import pytest

from helpers import run_demo


@pytest.mark.parametrize("ranks", [1, 3])
def test_the_demo_keeps_the_bounds_that_galerkin_breaks(tmp_path, ranks):
    demo = run_demo("upwinding", directory=tmp_path, ranks=ranks)
    low, high = demo.ranges["Upwinded"]
    assert abs(low) < 5e-4 and 0.9 < high < 1 and demo.ranges["Galerkin"][1] > 1.5
    assert demo.files == {"upwinded_basis.png", "upwinded_solution.png"}
