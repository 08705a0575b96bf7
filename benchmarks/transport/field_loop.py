"""The time to a given error for a loop of magnetic field after ten turns of a rigid rotation.

There is no diffusion, and the vertices are moved at random. All methods take the same 800 steps of the Padé
approximant of order 4, with one sparse factorisation. The divergence is the change of the weak one, over
that of noise of the same size. Upwind DG carries both components, and does not keep it.
"""

import sys
import time

import numpy as np
import scipy.sparse
from firedrake import *
from scipy.sparse.linalg import splu

from benchmarks.transport.growth import moved_box
from benchmarks.transport.methods import times_to
from firedrake_safe import safe_form

TARGETS, TURNS, STEPS = (0.3, 0.1, 0.03), 10, 800


def fitted(u, v, flow):
    return safe_form(u, v, diffusion=0, velocity=flow, inflow={"on_boundary": (0, 0)})


def galerkin(u, v, flow):
    """With the same terms on the boundary as ours."""
    sides = [
        integral
        for integral in fitted(u, v, flow).integrals()
        if integral.integral_type() == "exterior_facet"
    ]
    return Form(sides) - dot(perp(flow), u) * curl(v) * dx


def upwind_dg(u, v, flow):
    leaving = max_value(dot(flow, FacetNormal(u.function_space().mesh())), 0)
    a = -(dot(u, grad(v) * flow) + dot(grad(flow) * u, v)) * dx
    return a + dot(jump(leaving * u), jump(v)) * dS + leaving * dot(u, v) * ds


def matrix(form):
    assembled = assemble(form, mat_type="aij").petscmat
    return scipy.sparse.csr_array(assembled.getValuesCSR()[::-1], shape=assembled.getSize())


def run(method, degree, cells):
    """Return the seconds, the relative error, and the change of the weak divergence."""
    mesh = moved_box(2, cells, 0.2)
    x, y = 2 * SpatialCoordinate(mesh) - as_vector([1, 1])
    exact = curl(exp(-((x - 0.4) ** 2 + y**2) / 0.2**2))
    V = (
        VectorFunctionSpace(mesh, "DG", degree)
        if method is upwind_dg
        else FunctionSpace(mesh, "N1curl", degree)
    )
    u, v, field = TrialFunction(V), TestFunction(V), Function(V).interpolate(exact)
    potentials = FunctionSpace(mesh, "CG", degree)
    inside = np.setdiff1d(range(potentials.dim()), DirichletBC(potentials, 0, "on_boundary").nodes)
    divergence = matrix(dot(u, grad(TestFunction(potentials))) * dx)[inside]
    values = field.dat.data.reshape(-1)
    before, noise = divergence @ values, values.std() * np.random.default_rng(0).normal(size=len(values))

    start, root = time.process_time(), 3 + 1j * np.sqrt(3)
    mass, step = matrix(dot(u, v) * dx), 2 * np.pi * TURNS / STEPS
    operator = (step * matrix(method(u, v, as_vector([-y, x]) / 2)) + root * mass).tocsc()
    factors = splu(operator, "MMD_AT_PLUS_A", diag_pivot_thresh=1e-3, options={"SymmetricMode": True})
    with np.errstate(all="ignore"):
        for _ in range(STEPS):
            values -= (12 * root / root.imag * factors.solve(mass @ values + 0j)).imag
        seconds = time.process_time() - start
        change = np.linalg.norm(divergence @ values - before) / np.linalg.norm(divergence @ noise)
    error, size = (assemble(f**2 * dx(degree=2 * degree + 2)) ** 0.5 for f in (field - exact, exact))
    return seconds, error / size, change


if __name__ == "__main__":
    print(f"method     degree  seconds to {TARGETS}  divergence  errors")
    for method in map(globals().get, sys.argv[1:] or ["fitted", "galerkin", "upwind_dg"]):
        for degree, sizes in (2, (16, 24, 40)), (3, (8, 16, 24)), (4, (8, 12, 16)):
            run(method, degree, 2)
            seconds, errors, changes = np.array([run(method, degree, cells) for cells in sizes]).T
            converges = (errors[1:] < errors[:-1]).all()
            times = times_to(TARGETS, np.column_stack([seconds, errors])) if converges else [np.nan] * 3
            print(
                f"{method.__name__:11}{degree:6}",
                *(f"{t:9.2f}" for t in times),
                f"{changes.max():11.0e} ",
                *(f"{e:.2g}" for e in errors),
                flush=True,
            )
