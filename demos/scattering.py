"""A plane wave meets a glass cylinder in open space. The scattered field is compared with Mie's series.

    ε E'' + curl curl E = −(ε − 1) E_incident''

The wavelength and the speed of light are 1. The mesh is of Gmsh's triangles, and its rim absorbs.

    mpiexec -n 2 python scattering.py
"""

from pathlib import Path

import numpy as np
from drawing import draw, figure
from firedrake import *
from scipy.special import h1vp, hankel1, jv, jvp

from firedrake_safe import Leapfrog, Probe, dx_lumped

RADIUS, INDEX, OMEGA, GLASS = 0.5, 1.5, 2 * pi, 1

mesh = Mesh(str(Path(__file__).parent / "meshes" / "cylinder.msh"))
x, t = SpatialCoordinate(mesh)[0], Constant(0)
V = FunctionSpace(mesh, "LumpedE", 2)
u, v = TrialFunction(V), TestFunction(V)
incident, switch = cos(OMEGA * (x - t)), (1 + erf((t - 5) / 1.5)) / 2

leapfrog = Leapfrog(
    inner(u, v) * dx_lumped(V) + (INDEX**2 - 1) * inner(u, v) * dx_lumped(V)(GLASS),
    curl(u) * curl(v) * dx_lumped(V),
    source=(INDEX**2 - 1) * OMEGA**2 * switch * incident * v[1] * dx(GLASS, degree=6),
    time=t,
    layer=0.8,
)
quarter = int(0.25 / leapfrog.largest_stable_step()) + 1
E, rate = Function(V), Function(V)

# Two looks, a quarter of a period apart, give the complex amplitude on a circle.
angles = np.linspace(0, 2 * pi, 181)
probe = Probe(V, np.column_stack([np.cos(angles), np.sin(angles)]))
leapfrog.step(E, rate, 0.25 / quarter, count=100 * quarter, progress=True)
amplitude = probe(E)
leapfrog.step(E, rate, 0.25 / quarter, count=quarter)
amplitude = amplitude + 1j * probe(E)

n, outer_size, inner_size = np.arange(-20, 21)[:, None], OMEGA * RADIUS, OMEGA * RADIUS * INDEX
impedance = jvp(n, inner_size) / (INDEX * jv(n, inner_size))
modes = (jvp(n, outer_size) - impedance * jv(n, outer_size)) * 1j**n * np.exp(1j * n * angles)
modes /= impedance * hankel1(n, outer_size) - h1vp(n, outer_size)
radial, around = (modes * -n * hankel1(n, OMEGA) / OMEGA).sum(0), (modes * -1j * h1vp(n, OMEGA)).sum(0)
cosines, sines = np.cos(angles), np.sin(angles)
mie = np.column_stack([radial * cosines - around * sines, radial * sines + around * cosines])
error = np.linalg.norm(amplitude - mie) / np.linalg.norm(mie)
PETSc.Sys.Print(f"Relative distance from Mie's series: {error:.4f}")

with figure("scattering", columns=2, size=(9, 4.8)) as (left, right):
    colours = {"label": "$E_y$", "cmap": "RdBu_r", "vmin": -2, "vmax": 2}
    draw(left, E[1] + incident, mesh, (-1.2, 1.2, -1.2, 1.2), "the whole field", **colours)
    left.plot(RADIUS * cosines, RADIUS * sines, "k", linewidth=0.8)
    right.plot(np.degrees(angles), np.linalg.norm(mie, axis=1), color="lightgrey", linewidth=5, label="Mie")
    right.plot(np.degrees(angles), np.linalg.norm(amplitude, axis=1), label="LumpedE, degree 2")
    right.set(title="the scattered field at r = 1", xlabel="angle in degrees", ylabel="|E|")
    right.legend()
