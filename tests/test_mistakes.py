"""Each public function, with each mistake that a newcomer can make in each of its arguments."""

import re
from functools import cache

import numpy as np
import pytest
from firedrake import *

from firedrake_safe import *


@cache
def good_calls():
    """On two cells, so that one of three ranks has none."""
    coarse, mesh = MeshHierarchy(UnitSquareMesh(1, 1), 1)
    V, fine, line = (FunctionSpace(m, "CG", 1) for m in (coarse, mesh, UnitIntervalMesh(2)))
    u, v, one, bc = TrialFunction(V), TestFunction(V), Function(V).assign(1), DirichletBC(V, 0, 1)
    flow, terms = {"diffusion": 1, "velocity": (1, 0)}, {"reaction": 1, "source": 1}
    a, rising = safe_form(u, v, **flow), flow | terms | {"velocity": 1}
    equation = inner(grad(TrialFunction(fine)), grad(TestFunction(fine))) * dx == TestFunction(fine) * dx
    labels = Function(FunctionSpace(mesh, "DG", 0))
    labels.dat.data[:] = np.arange(len(labels.dat.data)) + 10 * COMM_WORLD.rank
    return {
        safe_form: {
            "u": u,
            "v": v,
            **flow,
            **terms,
            "outflow": 2,
            "inflow": {1: 1},
            "boundary_values": {3: 1},
        },
        safe_flux: {"u": one, **flow, **terms, "scheme": "streamline"},
        boundary_flux: {"F": action(a, one), "V": V, "boundary": 1, "bcs": bc},
        check_monotone: {"a": a, "bcs": bc},
        BoundsLimiter: {"V": V, "lower": 0, "upper": 1, "weight": 1, "bcs": bc},
        weighted_interpolate: {"f": 1, "V": V, "weight": 2},
        spacetime_form: {"u": u, "v": v, **rising, "outflow": 2, "scheme": "streamline"},
        spacetime_solve: {"V": line, "times": [0, 1], "initial": 0, **rising, "outflow": 2, "bcs": None},
        time_slice: {"u": one, "time": 0.5, "V": line},
        upwinded_prolongation: {"coarse": V, "fine": fine, **flow},
        upwinded_hierarchy: {"labels": [labels], "fine": fine, **flow},
        upwinded_solve: {"equation": equation, "coarse": V, **flow, "bcs": DirichletBC(fine, 0, 1)},
        small_cells: {"V": FunctionSpace(coarse, "PhysicalE", 1)},
    }


def mistakes(name, good):
    other = FunctionSpace(UnitSquareMesh(2, 3), "CG", 1)
    yield "a word", "one"
    if name in ("diffusion", "velocity", "reaction", "source", "initial", "lower", "upper", "weight", "f"):
        yield "NaN", (np.nan * np.array(good)).tolist()
        yield "a wrong shape", (1, 2, 3)
        yield "another mesh", Function(other) * Constant(good or 1)
    elif name in ("outflow", "boundary"):
        yield "no such id", 7
    elif name in ("inflow", "boundary_values"):
        yield "no such id", {7: 1}
        yield from ((kind, {4: value}) for kind, value in mistakes("source", 1))
    elif name == "bcs":
        yield "another mesh", DirichletBC(other, 0, 1)
    elif name in ("V", "coarse", "fine"):
        yield "a mesh", good.mesh()
        yield "a mixed space", good * good
        yield "a wrong element", TensorFunctionSpace(good.mesh(), "DG", 1)
    elif name in ("u", "v"):
        yield "a space", good.function_space()
        yield "a wrong element", Function(TensorFunctionSpace(good.function_space().mesh(), "DG", 1))
    elif name in ("time", "times"):
        yield "NaN", (np.nan * np.array(good)).tolist()


NAMES = (
    "safe_form safe_flux boundary_flux check_monotone BoundsLimiter weighted_interpolate spacetime_form "
    "spacetime_solve time_slice upwinded_prolongation upwinded_hierarchy upwinded_solve small_cells"
)


@pytest.mark.parallel([1, 3])
@pytest.mark.filterwarnings("ignore:.*resolve")
@pytest.mark.parametrize("name", NAMES.split())
def test_the_error_names_the_argument(name):
    function = globals()[name]
    good, unexplained = good_calls()[function], []
    function(**good)
    for argument, value in good.items():
        for kind, wrong in mistakes(argument, value):
            try:
                function(**good | {argument: wrong})
                outcome = "no error"
            except (TypeError, ValueError) as error:
                outcome = None if re.search(rf"\b{argument}\b", str(error)) else repr(error)
            except Exception as error:
                outcome = repr(error)
            unexplained += [f"{argument}, {kind}: {outcome}"] * bool(outcome)
    assert not unexplained, "\n".join(unexplained)
