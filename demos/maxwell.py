"""A pulse rings in an L-shaped cavity with conducting walls: E'' + curl curl E = 0, with no linear solve.

The peaks in the spectrum of one probe are the cavity's resonances.

    mpiexec -n 2 python maxwell.py
"""

import numpy as np
from drawing import OUTPUT, cut_out, draw, figure
from firedrake import *
from scipy.signal import find_peaks

from firedrake_safe import Leapfrog, dx_lumped

# From M. Dauge's benchmark computations for Maxwell's equations.
RESONANCES = np.sqrt([1.47562182408, 3.53403136678, 9.86960440109, 11.3894793979])

square = RectangleMesh(40, 40, 1, 1, originX=-1, originY=-1, quadrilateral=True)
mesh = cut_out(square, lambda x, y: And(x > 0, y < 0))
x, y = SpatialCoordinate(mesh)

V = FunctionSpace(mesh, "LumpedE", 2)
u, v = TrialFunction(V), TestFunction(V)
leapfrog = Leapfrog(inner(u, v) * dx_lumped(V), curl(u) * curl(v) * dx, bcs=DirichletBC(V, 0, "on_boundary"))
dt = leapfrog.largest_stable_step()

E = Function(V, name="E").interpolate(curl(exp(-60 * ((x + 0.35) ** 2 + (y + 0.45) ** 2))) / 10)
rate = Function(V)
probe = assemble(exp(-200 * ((x - 0.9) ** 2 + (y - 0.9) ** 2)) * curl(v) * dx(degree=6))

signal, energies = [], []
for step in range(round(150 / dt)):
    leapfrog.step(E, rate, dt)
    with probe.dat.vec_ro as weights, E.dat.vec_ro as values:
        signal.append(weights.dot(values))
    if step % 500 == 0:
        energies.append(leapfrog.energy(E, rate, dt))
    if step == round(0.9 / dt):
        snapshot = E.copy(deepcopy=True)

spectrum = np.abs(np.fft.rfft(signal * np.blackman(len(signal)), 2**20))
frequencies = 2 * np.pi * np.fft.rfftfreq(2**20, dt)
spectrum, frequencies = (values[frequencies < 3.44] for values in (spectrum, frequencies))
peaks = frequencies[find_peaks(spectrum, height=0.02 * spectrum.max())[0]]
energy_drift = np.ptp(energies) / energies[0]
PETSc.Sys.Print(f"{len(signal)} steps of {dt:.6f}; the energy moved by {energy_drift:.1e}")
PETSc.Sys.Print("Resonances found:", peaks.round(3), "and published:", RESONANCES.round(3))

with figure("maxwell", columns=2, size=(9, 4.4)) as (left, right):
    draw(
        left,
        curl(snapshot),
        mesh,
        (-1, 1, -1, 1),
        "the pulse at t = 0.9",
        label="curl E",
        cmap="RdBu_r",
        vmin=-4,
        vmax=4,
    )
    right.vlines(RESONANCES, 0, 1.05, color="lightgrey", linewidth=4, label="published")
    right.plot(frequencies, spectrum / spectrum.max(), label="at the probe")
    right.set(title="spectrum", xlabel="angular frequency", ylabel="amplitude")
    right.legend()

VTKFile(str(OUTPUT / "maxwell.pvd")).write(snapshot)
