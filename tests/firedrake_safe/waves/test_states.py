"""Saved states: writes that are cut short, restricted spaces, and the first format."""

from pathlib import Path

import pytest
from firedrake import *

from firedrake_safe import Leapfrog, Probe, dx_lumped

POINTS = [(0.3, 0.4), (0.9, 0.6)]


class Run:
    def __init__(self, mesh, restricted=False, conductivity=None):
        V, self.time, (x, y) = FunctionSpace(mesh, "Q", 1), Constant(0), SpatialCoordinate(mesh)
        V = RestrictedFunctionSpace(V, [1]) if restricted else V
        u, v = TrialFunction(V), TestFunction(V)
        mass, stiffness = u * v * dx_lumped(V), inner(grad(u), grad(v)) * dx_lumped(V)
        damping = None if conductivity is None else Constant(conductivity) * mass
        self.leapfrog = Leapfrog(
            mass, stiffness, damping=damping, bcs=DirichletBC(V, 0, 1), time=self.time, layer={2: 0.4}
        )
        self.fields = Function(V).interpolate(x * y), Function(V)

    def advance(self):
        """The values after some more steps, which depend on the whole state."""
        self.leapfrog.step(*self.fields, 0.05, count=5)
        return [float(self.time), *Probe(self.fields[0].function_space(), POINTS)(self.fields[0])]


def square():
    return UnitSquareMesh(5, 3, quadrilateral=True, name="square")


def resumed(path, **options):
    with CheckpointFile(str(path), "r") as file:
        run = Run(file.load_mesh("square"), **options)
        run.leapfrog.load(file, *run.fields)
    return run.advance()


def save(run, path, mode, writes=-1):
    """Fill the disk after so many writes, and say whether they were enough."""

    def limited(write):
        def attempt(*arguments, **options):
            nonlocal writes
            if options or arguments[0] == "/" and arguments[1].startswith("leapfrog"):
                if (writes := writes - 1) == -1:
                    raise OSError("No space left on device")
            write(*arguments, **options)

        return attempt

    with CheckpointFile(str(path), mode) as file:
        file.save_function, file.set_attr = limited(file.save_function), limited(file.set_attr)
        try:
            run.leapfrog.save(file, *run.fields)
        except OSError:
            return False
    return True


@pytest.mark.parallel([1, 3])
def test_a_save_that_is_cut_short_leaves_a_whole_state(tmp_path):
    path, run = COMM_WORLD.bcast(tmp_path) / "run.h5", Run(square())
    run.advance()
    assert not save(run, path, "w", writes=3)
    with pytest.raises(ValueError, match="no state with the name 'leapfrog' that is whole"):
        resumed(path)
    save(run, path, "w")
    last = run.advance()
    # Each save meets what the failure before it has left.
    for writes in [1, 3, 6, 7, 9, 1, 5, 99]:
        is_whole, new = save(run, path, "a", writes), run.advance()
        found = resumed(path)
        last = new if is_whole or found[0] == pytest.approx(new[0]) else last
        assert found == pytest.approx(last, abs=1e-13)
    with CheckpointFile(str(path), "r") as file:
        assert file.get_attr("/", "leapfrog_time") == pytest.approx(new[0] - 0.25)


@pytest.mark.parallel([1, 3])
def test_a_restricted_space_in_a_conductor_resumes(tmp_path):
    path, options = COMM_WORLD.bcast(tmp_path) / "run.h5", {"restricted": True, "conductivity": 2}
    run = Run(square(), **options)
    run.advance()
    save(run, path, "w")
    assert resumed(path, **options) == pytest.approx(run.advance(), abs=1e-13)
    with pytest.raises(ValueError, match="memory of a layer for other terms"):
        resumed(path)


@pytest.mark.parametrize("conductivity", [None, 0])
def test_the_first_format_resumes(conductivity):
    """The first release saved this file from `Run(square())`, after one `advance`."""
    run = Run(square())
    run.advance()
    path = Path(__file__).parent / "first_state.h5"
    assert resumed(path, conductivity=conductivity) == pytest.approx(run.advance(), abs=1e-12)
