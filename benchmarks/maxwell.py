"""One leapfrog step for Maxwell's equations: the block inverse beside a solve with the consistent mass.

The permittivity is a full tensor. The solves are CG with Jacobi to 1e-8 on an assembled matrix, from
the last step's solution, in "QtildeE" and in Nédélec's smaller space. Times are CPU milliseconds.
"""

import time

import numpy as np
from firedrake import *

from firedrake_safe import Leapfrog, dx_lumped

ROWS = [(2, 1, 128), (2, 2, 64), (2, 3, 48), (3, 1, 20), (3, 2, 8), (3, 3, 5)]


def milliseconds(step, count):
    step()
    start = time.process_time()
    for _ in range(count):
        step()
    return 1000 * (time.process_time() - start) / count


def cavity(mesh, family, degree, lumped):
    """Return the mass, the stiffness, the walls, and a pulse at rest."""
    V, n = FunctionSpace(mesh, family, degree), mesh.topological_dimension
    u, v, x = TrialFunction(V), TestFunction(V), SpatialCoordinate(mesh) - Constant([0.4] * n)
    gauss = dx(degree=2 * degree + 2 * (family == "QtildeE" and not lumped))
    mass = inner(Constant(np.eye(n) + 0.5) * u, v) * (dx_lumped(V) if lumped else gauss)
    walls = [DirichletBC(V, 0, side) for side in ["on_boundary", "top", "bottom"][: 2 * n - 3]]
    pulse = Function(V).interpolate(exp(-100 * dot(x, x)) * Constant([1] * n))
    for wall in walls:
        wall.apply(pulse)
    return mass, inner(curl(u), curl(v)) * dx(degree=2 * degree), walls, pulse, Function(V)


def consistent_step(mesh, family, degree, dt):
    mass, stiffness, walls, field, rate = cavity(mesh, family, degree, lumped=False)
    solver, stiffness = PETSc.KSP().create(), assemble(stiffness, bcs=walls).petscmat
    solver.setOperators(assemble(mass, bcs=walls).petscmat)
    solver.setType("cg")
    solver.pc.setType("jacobi")
    solver.setTolerances(rtol=1e-8)
    solver.setInitialGuessNonzero(True)
    force, acceleration = stiffness.createVecs()

    def step():
        with field.dat.vec as position, rate.dat.vec as velocity:
            position.axpy(dt, velocity)
            stiffness.mult(position, force)
            solver.solve(force, acceleration)
            velocity.axpy(-dt, acceleration)

    return milliseconds(step, 5), solver.getIterationNumber()


def row(dimension, degree, cells):
    mesh = UnitSquareMesh(cells, cells, quadrilateral=True)
    mesh = ExtrudedMesh(mesh, cells) if dimension == 3 else mesh
    mass, stiffness, walls, field, rate = cavity(mesh, "QtildeE", degree, lumped=True)
    leapfrog = Leapfrog(mass, stiffness, bcs=walls)
    dt = leapfrog.largest_stable_step() / 3
    ours = milliseconds(lambda: leapfrog.step(field, rate, dt), 50)
    line = f"{f'{cells}^{dimension}':7}{degree:6}{ours:8.2f}"
    for family in ("QtildeE", "RTCE" if dimension == 2 else "NCE"):
        theirs, iterations = consistent_step(mesh, family, degree, dt)
        line += f"{theirs:10.1f}{iterations:5}{theirs / ours:10.1f}"
    return line


if __name__ == "__main__":
    PETSc.Sys.Print("cells  degree  lumped   QtildeE  its  speed-up   Nédélec  its  speed-up")
    for arguments in ROWS:
        PETSc.Sys.Print(row(*arguments))
