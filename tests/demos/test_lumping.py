import re

import numpy as np
import pytest
from scipy.sparse import diags, eye
from scipy.sparse.linalg import spsolve

from demos import rock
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


def two_point_permeability(layer, length, width):
    """The effective permeability from the first row to the last, for cells of this length and width."""
    numbers, resistance = np.arange(layer.size).reshape(layer.shape), 1 / (2 * layer.ravel())
    first = np.append(numbers[:-1], numbers[:, :-1])
    second = np.append(numbers[1:], numbers[:, 1:])
    shapes = np.repeat([width / length, length / width], [numbers[1:].size, numbers[:, 1:].size])
    cells = eye(layer.size, format="csr")
    jumps = cells[first] - cells[second]
    inlet, outlet = (np.isin(numbers.ravel(), numbers[row]) * width / length / resistance for row in (0, -1))
    matrix = jumps.T @ diags(shapes / (resistance[first] + resistance[second])) @ jumps + diags(
        inlet + outlet
    )
    return outlet @ spsolve(matrix.tocsc(), inlet) * len(layer) * length / (layer.shape[1] * width)


def test_the_rock_is_read_from_a_file(tmp_path):
    np.savetxt(tmp_path / "layer.txt", layer := rock.channels(seed=1), header="A comment.")
    assert np.array_equal(rock.permeability(tmp_path / "layer.txt"), layer)
    np.savetxt(tmp_path / "layer.txt", layer.T)
    with pytest.raises(ValueError, match="220 lines of 60"):
        rock.permeability(tmp_path / "layer.txt")


def test_spe10(tmp_path):
    printed, layer = run_script("demos/spe10.py", directory=tmp_path), rock.channels()
    table = np.loadtxt(re.findall(r"^ +\d +\d .*", printed, re.MULTILINE))[:, 2:]
    # On the rock's own cells, degree 1 is the scheme of two-point fluxes.
    expected = two_point_permeability(layer.T, 20, 10), two_point_permeability(layer, 10, 20)
    assert table[0] == pytest.approx(expected, abs=1e-3)
    # Finer schemes approach the true value from below, and columns side by side bound it from above.
    assert (np.diff(table[:3], axis=0) > 0).all() and (table[-1] > table[2]).all()
    assert (table[-1] < [1 / np.mean(1 / layer.mean(axis=axis)) for axis in (0, 1)]).all()
    assert "Tracer: min 0.000, max 1.000" in printed
    assert float(re.search(r"Stored over injected: (.*)", printed)[1]) == pytest.approx(1, abs=1e-6)
    assert (tmp_path / "output" / "spe10.png").exists()


def test_scattering(tmp_path):
    printed = run_script("demos/scattering.py", directory=tmp_path)
    assert float(re.search(r"Mie's series: (.*)", printed)[1]) < 0.01
    assert (tmp_path / "output" / "scattering.png").exists()
