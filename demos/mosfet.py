"""The transfer curves of an n-MOSFET, from the leakage to strong inversion.

Units are cm, s, V and A. The unknowns, in thermal voltages, are the potential, in the oxide and the silicon,
and the quasi-Fermi levels of the electrons and the holes, in the silicon alone.
For a higher order:  python mosfet.py -degree 2
"""

from pathlib import Path

import numpy as np
from drawing import figure, sample, show
from firedrake import *

from firedrake_safe import boundary_flux, safe_form, solver_options

degree = PETSc.Options().getInt("degree", 1)
charge, vacuum, thermal_voltage = 1.602e-19, 8.854e-14, 0.02585
intrinsic, lifetime, electron_mobility, hole_mobility = 1e10, 1e-7, 400, 200
in_silicon, in_oxide = 1, 2
source, drain, body, gate = 1, 2, 3, 4

# The gate is 0.4 µm long, on 5 nm of oxide. The source and the drain reach some way under it.
mesh = Mesh(str(Path(__file__).parent / "meshes" / "mosfet.msh"))
silicon = Submesh(mesh, 2, in_silicon)
x, y = SpatialCoordinate(mesh)
doping = 1e20 * exp(-((y / 4e-6) ** 2) - (max_value(2e-5 - abs(x), 0) / 3e-6) ** 2) - 5e17

V, U = FunctionSpace(mesh, "CG", degree), FunctionSpace(silicon, "CG", degree)
W = V * U * U
state = Function(W)
(potential, electron_level, hole_level), (v, v_n, v_p) = split(state), TestFunctions(W)
n, p = intrinsic * exp(potential - electron_level), intrinsic * exp(hole_level - potential)
generation = (intrinsic**2 - n * p) / (lifetime * (n + p + 2 * intrinsic))

# At degree 1 the charge is taken at the vertices, where the densities of "eafe" are exact in equilibrium.
rule = {"scheme": "KMV", "degree": 1} if degree == 1 else {"degree": 2 * degree + 1}
stiffness = vacuum * thermal_voltage / charge * inner(grad(potential), grad(v))
F = 11.7 * stiffness * dx(in_silicon, domain=mesh) + 3.9 * stiffness * dx(in_oxide, domain=mesh)
F -= (p - n + doping) * v * Measure("dx", silicon, intersect_measures=[dx(mesh)])(**rule)
both = {"source": generation, "dx": dx(**rule)}
F += safe_form(n, v_n, diffusion=electron_mobility * thermal_voltage, potential=potential, **both)
F += safe_form(p, v_p, diffusion=hole_mobility * thermal_voltage, potential=-potential, **both)

# The first guess has no charge anywhere. The contacts keep that potential, plus their voltage.
neutral = Function(V).interpolate(doping)
neutral.dat.data[:] = np.arcsinh(neutral.dat.data_ro / (2 * intrinsic))
state.sub(0).assign(neutral)
# The gate is polysilicon, doped like the source.
DirichletBC(V, np.arcsinh((1e20 - 5e17) / (2 * intrinsic)), gate).apply(neutral)
# Firedrake would interpolate any other boundary value than a Function anew for each residual.
held_potential, held_level = Function(V), Function(U)
bcs = [DirichletBC(W.sub(0), held_potential, (source, drain, body, gate))]
bcs += [DirichletBC(W.sub(i), held_level, (source, drain, body)) for i in (1, 2)]
newton = solver_options(W, drift_diffusion=True) | {"snes_max_it": 15}
problem = NonlinearVariationalProblem(F, state, bcs=bcs)
solver = NonlinearVariationalSolver(problem, solver_parameters=newton, options_prefix="", pre_apply_bcs=False)
shortened = 0


def move(start, end, halvings=6):
    """Go from the solution at one pair of voltages, the drain's and the gate's, to that at another."""
    global shortened
    on_drain, on_gate = np.array(end) / thermal_voltage
    held_potential.assign(neutral)
    DirichletBC(V, neutral + on_drain, drain).apply(held_potential)
    DirichletBC(V, neutral + on_gate, gate).apply(held_potential)
    DirichletBC(U, on_drain, drain).apply(held_level)
    before = Function(state)
    try:
        solver.solve()
    except ConvergenceError:
        if not halvings:
            raise
        shortened += 1
        state.assign(before)
        middle = np.mean([start, end], axis=0)
        move(start, middle, halvings - 1)
        move(middle, end, halvings - 1)


def current(contact):
    """What enters through a contact, in A for each µm of width."""
    # Without `unknown`, the leakage would drown in the round-off of 1e20 electrons in a cm³.
    electrons, holes = (boundary_flux(F, W.sub(i), contact, bcs=bcs, unknown=state) for i in (1, 2))
    return 1e-4 * charge * (electrons - holes)


gates = np.linspace(-0.6, 1.2, 19)
path = [(0.1, voltage) for voltage in gates[::-1]] + [(1.0, voltage) for voltage in gates]
move((0, 0), (0, 0))
PETSc.Sys.Print("drain/V  gate/V  currents into source, drain and body/(A/µm)")
sweep = []
for start, end in zip([(0, 0), *path], path, strict=False):
    move(start, end)
    sweep.append((*end, current(source), current(drain), current(body)))
    PETSc.Sys.Print("{:7.1f} {:7.1f} {:14.6e} {:14.6e} {:14.6e}".format(*sweep[-1]))
low, high = np.array(sweep[18::-1])[:, 3], np.array(sweep[19:])[:, 3]
swing = 100 / np.log10(low[1:] / low[:-1]).max()
PETSc.Sys.Print(f"Subthreshold swing {swing:.2f} mV a decade; {shortened} steps were shortened")

on_silicon = Function(U).interpolate(state.sub(0))
box = np.array([-3e-5, 3e-5, -1.2e-5, 0])
pixels = sample((on_silicon - state.sub(1) + ln(intrinsic)) / ln(10), silicon, box)
with figure("mosfet", columns=2, size=(10, 3.8)) as (left, right):
    left.semilogy(gates, np.transpose([low, high]), "o-", label=["drain at 0.1 V", "drain at 1 V"])
    left.set(xlabel="gate / V", ylabel="drain current / (A/µm)", title="Transfer curves")
    left.legend()
    if mesh.comm.rank == 0:
        title, label = "Electrons: gate at 1.2 V, drain at 1 V", "log₁₀ of the density in cm⁻³"
        show(right, pixels, 1e4 * box, title, label, names=("x / µm", "y / µm"), vmin=10, aspect="auto")
