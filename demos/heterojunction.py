"""Electrons gather where GaAs meets AlGaAs, so densely that they obey Fermi and Dirac's statistics.

Units are cm, s, V and A. The potential and the quasi-Fermi level are in thermal voltages.
"""

import numpy as np
from drawing import figure
from firedrake import *
from scipy.optimize import brentq

from firedrake_safe import boundary_flux, dx_lumped, safe_form, solver_options

charge, vacuum, thermal_voltage, side = 1.602e-19, 8.854e-14, 0.02585, 2e-5
# GaAs on the left, and AlGaAs on the right, whose conduction band is 0.3 eV higher.
materials = {
    "permittivity": (12.9, 12.0),
    "states": (4.4e17, 6.5e17),
    "donors": (2e18, 1e17),
    "mobility": (4000, 1000),
    "offset": (0, 0.3 / thermal_voltage),
}


def fermi(energy, exp=exp):
    """The integral of order 1/2, to 0.4 %, by D. and J. Bednarczyk's formula."""
    base = energy**4 + 33.6 * energy * (1 - 0.68 * exp(-0.17 * (energy + 1) ** 2)) + 50
    return 1 / (exp(-energy) + 0.75 * np.sqrt(np.pi) * base**-0.375)


mesh = IntervalMesh(200, -1, 1)
mesh.coordinates.dat.data[:] = side * np.sinh(5 * mesh.coordinates.dat.data_ro) / np.sinh(5)
(x,), cells = SpatialCoordinate(mesh), FunctionSpace(mesh, "DG", 0)
permittivity, states, donors, mobility, offset = (
    Function(cells).interpolate(conditional(x < 0, *values)) for values in materials.values()
)

V = FunctionSpace(mesh, "CG", 1)
W = V * V
state, bias = Function(W), Constant(0)
(potential, level), (v, v_n) = split(state), TestFunctions(W)
# The density jumps with the material, and the level does not.
n = states * fermi(potential - offset - level)
F = permittivity * vacuum * thermal_voltage / charge * inner(grad(potential), grad(v)) * dx
F += (n - donors) * v * dx_lumped(V)
# For any statistics, this potential makes the flux a multiple of n grad(level).
F += safe_form(n, v_n, diffusion=mobility * thermal_voltage, potential=ln(n) + level)

# The contacts hold the potentials at which there is no charge.
filling = np.divide(materials["donors"], materials["states"])
neutral = (
    np.array([brentq(lambda e, f=f: fermi(e, np.exp) - f, -9, 9) for f in filling]) + materials["offset"]
)
state.sub(0).interpolate(conditional(x < 0, *neutral))
bcs = [DirichletBC(W.sub(0), neutral[0] + bias, 1), DirichletBC(W.sub(0), neutral[1], 2)]
bcs += [DirichletBC(W.sub(1), bias, 1), DirichletBC(W.sub(1), 0, 2)]
problem, newton = NonlinearVariationalProblem(F, state, bcs=bcs), solver_options(W, drift_diffusion=True)
solver = NonlinearVariationalSolver(problem, solver_parameters=newton, options_prefix="", pre_apply_bcs=False)

solver.solve()
sheet = assemble(conditional(x < 0, n - donors, 0) * dx(degree=2))
PETSc.Sys.Print(f"In equilibrium, {sheet:.4e} electrons have crossed each cm² of the junction")
points, broken = side * np.linspace(-0.2, 0.6, 1200)[:, None], FunctionSpace(mesh, "DG", 1)
band, density = (
    PointEvaluator(mesh, points).evaluate(Function(broken).interpolate(value))
    for value in (thermal_voltage * (offset - potential), n)
)


def current(voltage):
    bias.assign(voltage / thermal_voltage)
    solver.solve()
    return charge * boundary_flux(F, W.sub(1), 1, bcs=bcs, unknown=state)


conductance = current(1e-6) / 1e-6
PETSc.Sys.Print(f"The conductance is {conductance:.4e} S/cm² at rest")
voltages = np.linspace(0.1, -0.2, 16)
currents = np.array([current(voltage) for voltage in voltages])
PETSc.Sys.Print(f"{currents[0]:.4e} A/cm² at {voltages[0]} V, and {currents[-1]:.4e} at {voltages[-1]} V")

with figure("heterojunction", columns=3, size=(12, 3.4)) as (left, middle, right):
    left.plot(1e7 * points, band, label="conduction band")
    left.axhline(0, color="grey", linestyle="--", label="Fermi level")
    left.set(xlabel="x / nm", ylabel="energy / eV", title="In equilibrium")
    left.legend(loc="upper right")
    middle.semilogy(1e7 * points, density)
    middle.set(xlabel="x / nm", ylabel="density / cm⁻³", title="Its electrons")
    right.plot(voltages, currents / 1e3, "o-")
    right.set(xlabel="voltage on the GaAs / V", ylabel="current / (kA/cm²)", title="Under bias")
