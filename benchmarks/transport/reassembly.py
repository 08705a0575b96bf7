"""Time to reassemble the matrix after the velocity has changed, beside SUPG on the same space."""

import time

from firedrake import *

from benchmarks.transport.methods import supg_form
from firedrake_safe import safe_form


def best_times(forms, velocity):
    """The least CPU time of five turns for each form."""
    matrices = [assemble(form) for form in forms]
    times = [[] for _ in forms]
    for _ in range(5):
        for form, matrix, turns in zip(forms, matrices, times, strict=True):
            velocity.dat.data[:] *= 1.01
            start = time.process_time()
            assemble(form, tensor=matrix)
            turns.append(time.process_time() - start)
    return [min(turns) for turns in times]


if __name__ == "__main__":
    print("dimension  degree    cells   SUPG/s   ours/s   ratio")
    for dimension, degree, n in (2, 1, 512), (2, 2, 256), (2, 3, 192), (3, 1, 40), (3, 2, 24), (3, 3, 16):
        mesh = UnitSquareMesh(n, n) if dimension == 2 else UnitCubeMesh(n, n, n)
        x, y, *z = SpatialCoordinate(mesh)
        velocity = Function(VectorFunctionSpace(mesh, "CG", 1)).interpolate(as_vector([-y, 1 + x, *z]))
        V, diffusion = FunctionSpace(mesh, "CG", degree), Constant(1e-4)
        u, v = TrialFunction(V), TestFunction(V)
        forms = supg_form(u, v, diffusion, velocity), safe_form(u, v, diffusion=diffusion, velocity=velocity)
        supg, ours = best_times(forms, velocity)
        print(
            f"{dimension:9} {degree:7} {mesh.num_cells():8} {supg:8.3f} {ours:8.3f} {ours / supg:7.2f}",
            flush=True,
        )
