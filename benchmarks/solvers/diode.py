"""A diode on raw Gmsh tetrahedra, up to a million unknowns. Needs `pip install gmsh`.

The junction is flat, so a fine solution in 1D gives the exact current, and the first guess at each voltage.
"""

import tempfile
import time

import numpy as np

from benchmarks.measuring import peak_megabytes, worker

LENGTH, VOLTAGES = 1e-4, (-1, 0.7)
CHARGE, THERMAL, INTRINSIC, LIFETIME, PERMITTIVITY = 1.602e-19, 0.02585, 1e10, 1e-7, 11.7 * 8.854e-14


def make_mesh(size, file):
    import gmsh

    gmsh.initialize(["gmsh", "-v", "2", "-bin", "-clmin", str(size), "-clmax", str(size)])
    gmsh.option.setNumber("Mesh.ScalingFactor", LENGTH)
    gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
    gmsh.model.occ.synchronize()
    for dimension, marker in (2, 1), (2, 2), (3, 1):
        gmsh.model.addPhysicalGroup(dimension, [marker], marker)
    gmsh.model.mesh.generate(3)
    gmsh.write(file)


class Diode:
    def __init__(self, mesh, scheme):
        import firedrake as fd

        from firedrake_safe import dx_lumped, safe_form, solver_options

        V, x = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)[0]
        self.x, self.W = fd.Function(V).interpolate(x).dat.data_ro, V * V * V
        self.state, self.held = fd.Function(self.W), fd.Function(self.W)
        doping = fd.Function(V).interpolate(1e16 * fd.tanh(20 * (x / LENGTH - 0.5)))
        self.state.dat[0].data_wo[:] = self.neutral = np.arcsinh(doping.dat.data_ro / (2 * INTRINSIC))
        (psi, electrons, holes), (v, v_n, v_p) = fd.split(self.state), fd.TestFunctions(self.W)
        n, p = INTRINSIC * fd.exp(psi - electrons), INTRINSIC * fd.exp(holes - psi)
        both = {"source": (INTRINSIC**2 - n * p) / (LIFETIME * (n + p + 2 * INTRINSIC)), "scheme": scheme}
        self.F = (
            PERMITTIVITY * THERMAL / CHARGE * fd.inner(fd.grad(psi), fd.grad(v)) * fd.dx
            - (p - n + doping) * v * dx_lumped(V)
            + safe_form(n, v_n, diffusion=400 * THERMAL, potential=psi, **both)
            + safe_form(p, v_p, diffusion=200 * THERMAL, potential=-psi, **both)
        )
        self.bcs = [fd.DirichletBC(self.W.sub(i), self.held.sub(i), (1, 2)) for i in range(3)]
        problem = fd.NonlinearVariationalProblem(self.F, self.state, bcs=self.bcs)
        options = solver_options(self.W, drift_diffusion=True)
        self.solver = fd.NonlinearVariationalSolver(problem, solver_parameters=options, pre_apply_bcs=False)

    def solve(self, voltage):
        for held, rest in zip(self.held.dat, (self.neutral, 0, 0), strict=True):
            held.data_wo[:] = rest + voltage / THERMAL * (self.x < LENGTH / 2)
        self.solver.solve()

    def current(self, **options):
        from firedrake_safe import boundary_flux

        n, p = (
            boundary_flux(self.F, self.W.sub(i), 2, bcs=self.bcs, unknown=self.state, **options)
            for i in (1, 2)
        )
        return CHARGE * (p - n)


def profiles():
    import firedrake as fd

    diode, results = Diode(fd.IntervalMesh(4000, LENGTH), "eafe"), {}
    order = np.argsort(diode.x)
    for start, end in zip((0, *VOLTAGES), VOLTAGES, strict=False):
        for voltage in np.linspace(start, end, 50):
            diode.solve(voltage)
        results[end] = diode.current(), diode.x[order], [part.data_ro[order] for part in diode.state.dat]
    return results


def measure(file, exact):
    import firedrake as fd

    from firedrake_safe.solvers import BOOMERAMG

    diode = Diode(fd.Mesh(file), "galerkin")
    for voltage, (current, points, fields) in exact.items():
        for part, values in zip(diode.state.dat, fields, strict=True):
            part.data_wo[:] = np.interp(diode.x, points, values)
        start, counts, snes = time.perf_counter(), [], diode.solver.snes
        snes.ksp.setMonitor(lambda ksp, step, norm, counts=counts: counts.append(step))
        diode.solve(voltage)
        seconds = time.perf_counter() - start
        computed = diode.current(solver_parameters={"ksp_type": "gmres", "ksp_rtol": 1e-10, **BOOMERAMG})
        print(
            f"{diode.W.dim():8}{voltage:8}{snes.getIterationNumber():8}{max(counts):12}{seconds:9.1f}"
            f"{computed / LENGTH**2 / current - 1:18.1e}{peak_megabytes():7.0f}",
            flush=True,
        )


if __name__ == "__main__":
    with worker() as process:
        exact = process.submit(profiles).result()
    print("unknowns  bias/V  Newton  most GMRES  seconds  error of current     MB")
    with tempfile.TemporaryDirectory() as folder:
        for size in 0.1, 0.05, 0.025, 0.013:
            with worker() as mesher, worker() as process:
                mesher.submit(make_mesh, size, f"{folder}/cube.msh").result()
                process.submit(measure, f"{folder}/cube.msh", exact).result()
