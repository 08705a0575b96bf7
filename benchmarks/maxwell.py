"""One step for Maxwell's equations, at about a million unknowns in 3D.

The vertices are moved at random, and the permittivity is a full tensor of its own in each cell. The step is
timed beside two assembled sparse products, beside reading as many bytes as it holds, and on two ranks.

    python maxwell.py [products] [stream] [ranks]
"""

import time

import numpy as np
from measuring import peak_megabytes

CELLS = {1: 54, 2: 30, 3: 21, 4: 16}


def cavity(degree, cells):
    """Return the mass, the stiffness, the walls, and a pulse at rest."""
    import firedrake as fd

    from firedrake_safe import dx_lumped

    mesh = fd.ExtrudedMesh(fd.UnitSquareMesh(cells, cells, quadrilateral=True), cells)
    places = mesh.coordinates.dat.data
    places += 0.1 / cells * np.sin(places @ np.random.default_rng(0).uniform(100, 1000, (3, 3)))
    V, x = fd.FunctionSpace(mesh, "LumpedE", degree), fd.SpatialCoordinate(mesh)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    epsilon = fd.Function(fd.TensorFunctionSpace(mesh, "DG", 0)).interpolate(fd.Identity(3) + fd.outer(x, x))
    walls = [fd.DirichletBC(V, 0, side) for side in ("on_boundary", "top", "bottom")]
    field = fd.Function(V)
    field.dat.data_wo[:] = np.random.default_rng(1).normal(size=len(field.dat.data_ro))
    stiffness = fd.inner(fd.curl(u), fd.curl(v)) * fd.dx(degree=2 * degree)
    return fd.inner(epsilon * u, v) * dx_lumped(V), stiffness, walls, field, fd.Function(V)


def milliseconds(action, count):
    """The median of several times."""
    times = []
    for _ in range(count + 1):
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return 1000 * np.median(times[1:])


def assembled(degree, cells):
    from firedrake import assemble

    from firedrake_safe import LumpedInverse

    mass, stiffness, walls, field, rate = cavity(degree, cells)
    inverse, dt = LumpedInverse(mass, bcs=walls).petscmat, 1e-4
    matrix = assemble(stiffness, mat_type="aij").petscmat
    force, acceleration = matrix.createVecs()

    def step():
        with field.dat.vec as position, rate.dat.vec as velocity:
            position.axpy(dt / 2, velocity)
            matrix.mult(position, force)
            inverse.mult(force, acceleration)
            velocity.axpy(-dt, acceleration)
            position.axpy(dt / 2, velocity)

    return {"step": milliseconds(step, 9), "memory": peak_megabytes()}


def ours(degree, cells):

    from firedrake_safe import Leapfrog

    mass, stiffness, walls, field, rate = cavity(degree, cells)
    V, leapfrog, dt = field.function_space(), Leapfrog(mass, stiffness, bcs=walls), 1e-4
    result = {
        "unknowns": V.dim(),
        "step": milliseconds(lambda: leapfrog.step(field, rate, dt), 40),
        "run": milliseconds(lambda: leapfrog.step(field, rate, dt, count=20), 5) / 20,
        "memory": peak_megabytes(),
        "bytes": leapfrog._system.bytes_of_a_step(),
    }
    data = np.ones(result["bytes"] // 8)
    return result | {"stream": milliseconds(lambda: data @ data, 20)}
