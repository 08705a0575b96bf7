"""Salt water charges at an electrode: the equations of Poisson, Nernst and Planck, in SI units.

The unknowns are the potential, in thermal voltages, and the concentrations of Na⁺ and Cl⁻. The layer ends in
the equilibrium of Gouy and Chapman.
"""

import numpy as np
from drawing import figure
from firedrake import *

from firedrake_safe import dx_lumped, safe_form

faraday, permittivity, thermal_voltage = 96485.0, 78.5 * 8.854e-12, 0.02569
bulk, diffusions, applied = 10.0, {0: 1.33e-9, 1: 2.03e-9}, 0.15 / thermal_voltage
debye_length = np.sqrt(permittivity * thermal_voltage / (2 * faraday * bulk))
electrode, reservoir = 1, 2

mesh = UnitIntervalMesh(200)
mesh.coordinates.dat.data[:] = 20 * debye_length * np.expm1(6 * mesh.coordinates.dat.data_ro) / np.expm1(6)
V = FunctionSpace(mesh, "CG", 1)
W = V * VectorFunctionSpace(mesh, "CG", 1, dim=2)
state, old, dt = Function(W), Function(W), Constant(0)
(potential, ions), (v, v_ions) = split(state), TestFunctions(W)

F = permittivity * thermal_voltage * inner(grad(potential), grad(v)) * dx
F -= faraday * (ions[0] - ions[1]) * v * dx_lumped(V)
# Cations gather where the potential is low, and anions where it is high. The electrode is a wall for both.
F += safe_form(
    ions,
    v_ions,
    diffusion=diffusions,
    potential={0: -potential, 1: potential},
    time_derivative=(ions - split(old)[1]) / dt,
)
bcs = [
    DirichletBC(W.sub(0), applied, electrode),
    DirichletBC(W.sub(0), 0, reservoir),
    DirichletBC(W.sub(1), (bulk, bulk), reservoir),
]
newton = {"snes_linesearch_type": "basic", "snes_rtol": 0, "snes_stol": 1e-10}
problem = NonlinearVariationalProblem(F, state, bcs=bcs)
solver = NonlinearVariationalSolver(problem, solver_parameters=newton, options_prefix="", pre_apply_bcs=False)

state.sub(1).assign(bulk)
times, charges = np.geomspace(1e-10, 1e-4, 90), []
for step in np.diff(times, prepend=0):
    dt.assign(step)
    old.assign(state)
    solver.solve()
    charges.append(assemble(faraday * (ions[1] - ions[0]) * dx))

points = debye_length * np.linspace(0, 4, 401)
computed = PointEvaluator(mesh, points[:, None]).evaluate(state.sub(0))
exact = 4 * np.arctanh(np.tanh(applied / 4) * np.exp(-points / debye_length))
exact_charge = 4 * faraday * bulk * debye_length * np.sinh(applied / 2)
error = abs(computed - exact).max() / applied
PETSc.Sys.Print(f"The layer holds {charges[-1]:.5f} C/m², where Gouy and Chapman have {exact_charge:.5f}")
PETSc.Sys.Print(f"The potential is theirs to a relative {error:.1e}")

with figure("double_layer", columns=2, size=(10, 3.6)) as (left, right):
    left.plot(1e9 * points, 1e3 * thermal_voltage * exact, label="Gouy and Chapman")
    left.plot(1e9 * points[::16], 1e3 * thermal_voltage * computed[::16], "o", label="computed")
    left.set(xlabel="distance from the electrode / nm", ylabel="potential / mV", title="At rest")
    left.legend()
    right.semilogx(times, charges, label="computed")
    right.axhline(exact_charge, color="grey", linestyle="--", label="Gouy and Chapman")
    right.set(xlabel="time / s", ylabel="charge / (C/m²)", title="Charging")
    right.legend()
