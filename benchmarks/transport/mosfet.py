"""The transistor of demos/mosfet.py beside DEVSIM, on the same meshes. Needs `pip install devsim gmsh`.

Both codes start from equilibrium, raise the drain to 0.1 V, sweep the gate to 1.2 V, and read the drain's
current at each step. Both extrapolate their first guess, and stop Newton's method at a relative change of
1e-3 in the densities. DEVSIM may need to be told of a BLAS:  DEVSIM_MATH_LIBS=libopenblas.so.0
"""

import os
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.measuring import worker
from benchmarks.transport import mosfet_devsim
from benchmarks.transport.mosfet_devsim import CHARGE, HIGH, INTRINSIC, LIFETIME, LOW, THERMAL, VACUUM

BIASES = [(0, 0), (0.05, 0), *((0.1, step / 10) for step in range(13))]
# Below 0.2 V on the gate, DEVSIM's current in double precision has too much round-off.
COMPARED, TARGET = slice(4, None), 1e-3


def make_mesh(size, folder):
    import gmsh

    gmsh.initialize(["gmsh", "-setnumber", "n", str(size), "-v", "2", "-format", "msh22"])
    gmsh.open(str(Path(__file__).parents[2] / "demos" / "meshes" / "mosfet.geo"))
    gmsh.model.mesh.generate(2)
    gmsh.write(file := f"{folder}/{size}.msh")
    return file, len(gmsh.model.mesh.getNodes()[0])


def sweep(file, biases, degree):
    """As DEVSIM's `sweep`, with a third column for the seconds without reading the current."""
    import firedrake as fd

    from firedrake_safe import boundary_flux, safe_form, solver_options

    start, rows, states = time.perf_counter(), [], []
    mesh = fd.Mesh(file)
    silicon = fd.Submesh(mesh, 2, 1)
    V, U = (fd.FunctionSpace(part, "CG", degree) for part in (mesh, silicon))
    W, (x, y) = V * U * U, fd.SpatialCoordinate(mesh)
    doping = 1e20 * fd.exp(-((y / 4e-6) ** 2) - (fd.max_value(2e-5 - abs(x), 0) / 3e-6) ** 2) - 5e17
    state, potentials, levels = fd.Function(W), fd.Function(V), fd.Function(U)
    (psi, electrons, holes), (v, v_n, v_p) = fd.split(state), fd.TestFunctions(W)
    n, p = INTRINSIC * fd.exp(psi - electrons), INTRINSIC * fd.exp(holes - psi)
    generation = (INTRINSIC**2 - n * p) / (LIFETIME * (n + p + 2 * INTRINSIC))
    rule = {"scheme": "KMV", "degree": 1} if degree == 1 else {"degree": 2 * degree + 1}
    stiffness = VACUUM * THERMAL / CHARGE * fd.inner(fd.grad(psi), fd.grad(v))
    in_silicon = fd.Measure("dx", silicon, intersect_measures=[fd.dx(mesh)])(**rule)
    F = 11.7 * stiffness * fd.dx(1, domain=mesh) + 3.9 * stiffness * fd.dx(2, domain=mesh)
    F -= (p - n + doping) * v * in_silicon
    F += safe_form(n, v_n, diffusion=400 * THERMAL, potential=psi, source=generation, dx=fd.dx(**rule))
    F += safe_form(p, v_p, diffusion=200 * THERMAL, potential=-psi, source=generation, dx=fd.dx(**rule))
    bcs = [fd.DirichletBC(W.sub(0), potentials, (1, 2, 3, 4))]
    bcs += [fd.DirichletBC(W.sub(i), levels, (1, 2, 3)) for i in (1, 2)]
    problem = fd.NonlinearVariationalProblem(F, state, bcs=bcs)
    options = solver_options(W, drift_diffusion=True)
    solver = fd.NonlinearVariationalSolver(problem, solver_parameters=options, pre_apply_bcs=False)
    solver.snes.setConvergenceTest(small_change)

    state.sub(0).dat.data_wo[:] = np.arcsinh(fd.Function(V).interpolate(doping).dat.data_ro / (2 * INTRINSIC))
    contacts = [fd.DirichletBC(V, 0, contact).nodes for contact in (1, 2, 3, 4)]
    drain_nodes = fd.DirichletBC(U, 0, 2).nodes
    for step, (drain, gate) in enumerate(np.array(biases) / THERMAL):
        for nodes, value in zip(contacts, (HIGH, HIGH + drain, LOW, HIGH + gate), strict=True):
            potentials.dat.data[nodes] = value
        levels.dat.data[drain_nodes] = drain
        if mosfet_devsim.goes_straight_on(biases, step):
            for part, first, last in zip(state.dat, *states, strict=True):
                part.data_wo[:] = 2 * last - first
        solver.solve()
        solved = time.perf_counter() - start
        states = [*states[-1:], [part.data_ro.copy() for part in state.dat]]
        leaving = [boundary_flux(F, W.sub(i), 2, bcs=bcs, unknown=state) for i in (1, 2)]
        rows.append((CHARGE * (leaving[0] - leaving[1]), time.perf_counter() - start, solved))
        start = time.perf_counter()
    return np.array(rows)


def small_change(snes, steps, norms):
    """DEVSIM's test, in the largest entry."""
    if steps and abs(snes.getSolutionUpdate().array_r).max() < mosfet_devsim.TOLERANCE:
        return snes.ConvergedReason.CONVERGED_SNORM_RELATIVE
    return snes.ConvergedReason.DIVERGED_MAX_IT if steps > 100 else 0


def quietly(function, *arguments, **environment):
    os.environ.update(environment)
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    return function(*arguments)


def alone(*arguments, **environment):
    with worker() as process:
        return process.submit(quietly, *arguments, **environment).result()


def slope(currents):
    """The millivolts for a decade of current, from 0.2 to 0.3 V."""
    return 100 / np.log10(currents[5] / currents[4])


def seconds_to_target(runs):
    """Interpolate the seconds of a whole sweep. If the coarsest mesh is good enough, those are its own."""
    errors, seconds = np.log(sorted(runs)).T
    return np.exp(np.interp(np.log(TARGET), errors, seconds, left=np.nan))


def main(folder):
    meshes = {size: alone(make_mesh, size, folder) for size in (0.75, 1, 1.5, 2, 3, 4, 8, 12)}
    exact = alone(sweep, meshes[3][0], BIASES, 3)[:, 0]
    caches = dict.fromkeys(("PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME"), folder)
    _, read, solved = alone(sweep, meshes[2][0], BIASES[:1], 1, **caches)[0]
    print(f"With no kernel compiled yet: {solved:.1f} s to the first solution, {read:.1f} to its current")
    print(f"Degree 3 on {meshes[3][1]} vertices is the reference: {slope(exact):.3f} mV a decade")
    print("code      vertices     error  from DEVSIM  mV/decade  s/step  s in all")
    runs = {}
    for degree, sizes in (1, (1, 2, 4, 8, 12)), (2, (0.75, 1, 1.5, 2)), (3, (0.75, 1)):
        alone(sweep, meshes[1][0], BIASES[:1], degree)
        for file, vertices in map(meshes.get, sizes):
            results = {"DEVSIM": alone(mosfet_devsim.sweep, file, BIASES)} if degree == 1 else {}
            results[f"degree {degree}"] = alone(sweep, file, BIASES, degree)
            for name, (currents, seconds) in ((name, rows.T[:2]) for name, rows in results.items()):
                peer = results["DEVSIM"][:, 0] if degree == 1 else np.nan
                error, apart = (abs(currents / other - 1)[COMPARED].max() for other in (exact, peer))
                runs.setdefault(name, []).append((error, seconds.sum()))
                print(
                    f"{name:9}{vertices:9}{error:10.1e}{apart:13.1e}{slope(currents):11.3f}"
                    f"{seconds[3:].mean():8.3f}{seconds.sum():10.1f}",
                    flush=True,
                )
    print(f"Seconds to {TARGET}:", *(f"{name} {seconds_to_target(rows):.1f};" for name, rows in runs.items()))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(folder)
