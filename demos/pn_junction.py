"""A silicon diode under forward bias: Poisson's equation, and drift-diffusion of electrons and holes.

Units are cm, s, V and A. PETSc options pass through:  mpiexec -n 2 python pn_junction.py -snes_monitor
"""

import numpy as np
from drawing import figure
from firedrake import *

from firedrake_safe import boundary_flux, dx_lumped, safe_form

charge, permittivity, thermal_voltage = 1.602e-19, 11.7 * 8.854e-14, 0.02585
doping, intrinsic, lifetime, side = 1e17, 1e10, 1e-7, 5e-3
electron_mobility, hole_mobility = 800, 300
anode, cathode = 1, 2

# Acceptors on the left, donors on the right. The cells grow from 0.5 nm at the junction to 2 µm.
mesh = IntervalMesh(400, -1, 1)
mesh.coordinates.dat.data[:] = side * np.sinh(8.3 * mesh.coordinates.dat.data_ro) / np.sinh(8.3)
(x,) = SpatialCoordinate(mesh)
net_doping = Function(FunctionSpace(mesh, "DG", 0)).interpolate(doping * sign(x))
V = FunctionSpace(mesh, "CG", 1)
lumped = dx_lumped(V)
newton = {"snes_linesearch_type": "basic", "snes_rtol": 0, "snes_stol": 1e-11}


def poisson(potential, n, p, v):
    return permittivity / charge * inner(grad(potential), grad(v)) * dx - (p - n + net_doping) * v * lumped


def continuity(density, v, mobility, volts):
    return safe_form(density, v, diffusion=mobility * thermal_voltage, potential=volts / thermal_voltage)


# With no contacts the densities are Boltzmann's, and the built-in voltage arises by itself.
rest = Function(V).interpolate(0.45 * tanh(1e5 * x))
boltzmann = [intrinsic * exp(rest / thermal_voltage), intrinsic * exp(-rest / thermal_voltage)]
solve(poisson(rest, *boltzmann, TestFunction(V)) == 0, rest, solver_parameters=newton, options_prefix="")
built_in = assemble(rest.dx(0) * dx)
PETSc.Sys.Print(f"Built-in voltage {built_in:.6f} V")

W = V * V * V
state, bias = Function(W), Constant(0)
for part, value in zip(state.subfunctions, [rest, *boltzmann], strict=True):
    part.interpolate(value)
(potential, n, p), (v, v_n, v_p) = split(state), TestFunctions(W)
F = (
    poisson(potential, n, p, v)
    + continuity(n, v_n, electron_mobility, potential)
    + continuity(p, v_p, hole_mobility, -potential)
    + (n * p - intrinsic**2) / (lifetime * doping) * (v_n + v_p) * lumped
)
bcs = [
    DirichletBC(W.sub(0), rest + bias, anode),
    DirichletBC(W.sub(0), rest, cathode),
    DirichletBC(W.sub(1), boltzmann[0], "on_boundary"),
    DirichletBC(W.sub(2), boltzmann[1], "on_boundary"),
]
problem = NonlinearVariationalProblem(F, state, bcs=bcs)
solver = NonlinearVariationalSolver(problem, solver_parameters=newton, options_prefix="", pre_apply_bcs=False)


def current(contact):
    # Without `unknown`, a small current would drown in the round-off of the majority carriers.
    electrons, holes = (boundary_flux(F, W.sub(i), contact, bcs=bcs, unknown=state) for i in (1, 2))
    return charge * (holes - electrons)


PETSc.Sys.Print("bias/V  steps  in/(A/cm²)     out/(A/cm²)    least density/cm⁻³")
voltages, sweep = np.linspace(0, 0.8, 17), []
for voltage in voltages:
    bias.assign(voltage)
    solver.solve()
    least = mesh.comm.allreduce(min(f.dat.data_ro.min() for f in state.subfunctions[1:]), min)
    sweep.append((voltage, solver.snes.getIterationNumber(), -current(anode), current(cathode), least))
    PETSc.Sys.Print("{:6.2f} {:6}  {:13.6e}  {:13.6e}  {:.4e}".format(*sweep[-1]))
currents = [leaving for *_, leaving, _ in sweep]

# Shockley's law, for sides that are a few diffusion lengths long.
lengths = np.sqrt(np.array([electron_mobility, hole_mobility]) * thermal_voltage * lifetime)
saturation = charge * intrinsic**2 / doping * np.sum(lengths / lifetime / np.tanh(side / lengths))
points = side * np.linspace(-1, 1, 401) ** 5
densities = [PointEvaluator(mesh, points[:, None]).evaluate(f) for f in state.subfunctions[1:]]
with figure("pn_junction", columns=2, size=(10, 3.6)) as (left, right):
    left.semilogy(1e4 * points, np.transpose(densities), label=["electrons", "holes"])
    left.set_xscale("symlog", linthresh=0.1)
    left.set(xlabel="x / µm", ylabel="density / cm⁻³", title=f"Carriers at {voltages[-1]} V")
    left.legend()
    right.semilogy(voltages[1:], saturation * np.expm1(voltages[1:] / thermal_voltage), label="Shockley")
    right.semilogy(voltages[1:], currents[1:], "o", label="computed")
    right.set(xlabel="bias / V", ylabel="current / (A/cm²)", title="Forward current")
    right.legend()
