"""What the limiter's options cost: the time of a call and of its gradient, and accuracy between the nodes."""

import time

import numpy as np
import ufl
from firedrake import *
from firedrake.adjoint import Control, continue_annotation, pause_annotation, set_working_tape

from benchmarks.transport.methods import shaken_square
from benchmarks.transport.rotation import bodies, midpoint
from firedrake_safe import BoundsLimiter, safe_form


def least_time(call):
    times = []
    for _ in range(20):
        start = time.process_time()
        call()
        times.append(time.process_time() - start)
    return min(times)


def call_times(degree):
    """The seconds of a call and of its gradient, 100 steps into LeVeque's turn: global bounds, then local."""
    mesh = UnitSquareMesh(256 // degree, 256 // degree)
    (x, y), V = SpatialCoordinate(mesh), FunctionSpace(mesh, "CG", degree)
    limiter, given, u = BoundsLimiter(V, lower=0, upper=1), Function(V), Function(V)
    for local in False, True:
        given.interpolate(bodies(x, y, conditional, ufl))
        step = midpoint(given, as_vector([0.5 - y, x - 0.5]), 1536 * degree, local=local)
        for _ in range(100):
            step(lambda limit: limit())
        around = Function(given) if local else None
        step(lambda limit: None)
        yield least_time(lambda around=around: limiter.apply(u.assign(given), around=around))
        with set_working_tape() as tape:
            u.assign(given)
            controls = [Control(f) for f in (u, around) if f is not None]
            continue_annotation()
            limiter.apply(u, around=around)
            pause_annotation()
            u.block_variable.adj_value = assemble(x * TestFunction(V) * dx)
            for control in controls:
                control.mark_as_control()
            with tape.marked_control_dependents(controls):
                yield least_time(lambda: tape.evaluate_adj(markings=True))


def smooth_errors(degree, cells):
    """The L2 errors for a steady wave that touches both bounds: limited at the nodes, and everywhere."""
    V = FunctionSpace(shaken_square(cells), "CG", degree)
    x, y = SpatialCoordinate(V.mesh())
    exact, u = sin(4 * (y - 0.6 * x)) ** 2, Function(V)
    data = {"diffusion": 0, "velocity": (1, 0.6), "inflow": {"on_boundary": exact}, "scheme": "streamline"}
    solve(safe_form(u, TestFunction(V), **data) == 0, u)
    for between_nodes in False, True:
        BoundsLimiter(V, lower=0, upper=1, between_nodes=between_nodes).apply(limited := Function(u))
        yield errornorm(exact, limited)


if __name__ == "__main__":
    print("degree  ms: global  its gradient  local  its gradient")
    for degree in 1, 2:
        print("{:6}{:12.2f}{:14.2f}{:7.2f}{:14.2f}".format(degree, *1e3 * np.array(list(call_times(degree)))))
    print("degree  error on 64² squares: at the nodes, everywhere;  orders")
    for degree in 2, 3:
        errors = np.array([list(smooth_errors(degree, cells)) for cells in (16, 32, 64)])
        print(
            f"{degree:6}{errors[-1, 0]:36.1e}{errors[-1, 1]:12.1e}",
            np.log2(errors[0] / errors[-1]).round(2) / 2,
        )
