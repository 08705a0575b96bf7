import re

import numpy as np
import pytest

from helpers import run_script


def numbers_of(name, directory):
    """Run a demo on one rank and on three, and return the numbers that each printed."""
    results = []
    for ranks in (1, 3):
        printed = run_script(f"demos/{name}.py", directory=directory, ranks=ranks)
        results.append(np.array(re.findall(r"-?\d+\.?\d*(?:e[-+]\d+)?", printed), dtype=float))
    assert {f"{name}.png", f"{name}.pvd"} <= {path.name for path in directory.glob("output/*")}
    return np.array(results)


def test_darcy(tmp_path):
    inflow, outflow, well, imbalance = numbers_of("darcy", tmp_path).T
    assert inflow == pytest.approx(outflow + well, rel=1e-6, abs=0)
    assert inflow[0] == pytest.approx(inflow[1], rel=1e-6, abs=0)
    assert imbalance.max() < 1e-9


def test_maxwell(tmp_path):
    serial, parallel = numbers_of("maxwell", tmp_path)
    assert max(serial[2], parallel[2]) < 1e-11
    assert serial[3:7] == pytest.approx(serial[7:], rel=2e-3)
    assert np.delete(serial, 2) == pytest.approx(np.delete(parallel, 2))


def test_hodge_laplace(tmp_path):
    serial, parallel = numbers_of("hodge_laplace", tmp_path)
    finest = serial[:-4].reshape(3, -1)[:, -6:]
    assert np.abs(finest[:, [3, 5]] - [[1], [2], [3]]).max() < 0.1
    assert serial[-4] == 2
    assert serial == pytest.approx(parallel)


def test_tracer(tmp_path):
    lowest, highest, entered, left, stored = numbers_of("tracer", tmp_path).T
    assert lowest.min() > -1e-10 and 0.99 < highest.min() and highest.max() < 1 + 1e-10
    assert entered == pytest.approx(0.5 * 0.6) == left + stored
    assert np.abs(entered - left - stored).max() < 1e-11 and left.min() > 0.001
    assert stored[0] == pytest.approx(stored[1], rel=1e-9)
