import re

import pytest

from helpers import run_script


def numbers(label, printed):
    line = re.search(rf"^{label}(.*)", printed, re.MULTILINE)[1]
    return [float(number) for number in re.findall(r"-?\d+\.\d+(?:e[-+]\d+)?", line)]


@pytest.mark.parametrize("ranks", [1, 3])
def test_convection_diffusion(tmp_path, ranks):
    printed = run_script(
        "demos/convection_diffusion.py", "-ksp_converged_reason", directory=tmp_path, ranks=ranks
    )
    low, high, width = numbers("streamline, limited", printed)
    assert (low, high) == (0, 1) and 0.0723 < width < 0.13
    assert numbers("eafe", printed)[:2] == [0, 1] and numbers("SUPG", printed)[0] < -0.1
    assert printed.count("converged due to") == 3
    assert {"convection_diffusion.png", "convection_diffusion.pvd"} <= {
        p.name for p in tmp_path.glob("output/*")
    }


def test_rotating_bodies(tmp_path):
    printed = run_script("demos/rotating_bodies.py", directory=tmp_path)
    low, high = numbers("Tracer", printed)
    assert low == 0 and 0.99 < high <= 1
    assert numbers("L1 error", printed)[0] < 0.02
    # A trace of the bodies reaches the sides, and leaves.
    before, after = numbers("Mass", printed)
    assert after == pytest.approx(before, rel=1e-4)
    assert (tmp_path / "output" / "rotating_bodies.png").exists()


def test_sphere(tmp_path):
    errors = []
    for level in "34":
        printed = run_script("demos/sphere.py", "-refinements", level, directory=tmp_path)
        low, high = numbers("Tracer", printed)
        assert low == 0.1 and 0.5 < high <= 1
        assert abs(numbers("Relative change of mass", printed)[0]) < 1e-11
        errors.append(numbers("Relative errors", printed)[0])
    assert errors[1] < errors[0] / 2 < 0.1
    assert (tmp_path / "output" / "sphere.png").exists()
