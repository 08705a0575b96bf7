"""A conducting cylinder spins in a uniform magnetic field, and expels it, at magnetic Reynolds number 100.

    ∂B/∂t + curl(η curl B − b × B) = 0

In the steady state the potential outside is Im[(r + D/r) exp(iθ)], with D = 2 J₁(q) / (q J₀(q)) − 1 and
q² = −i Rm. See H. K. Moffatt, "Magnetic field generation in electrically conducting fluids" (1978).
"""

import numpy as np
from drawing import draw, figure
from firedrake import *
from scipy.special import jv

from firedrake_safe import safe_form

REYNOLDS = 100

# The vertices lie on 32 circles. Half of them go into the cylinder, closer together in its skin.
mesh = UnitDiskMesh(5)
points = mesh.coordinates.dat.data_with_halos
rings = np.linalg.norm(points, axis=1, keepdims=True)
beyond = 2 * rings - 1
points *= np.where(beyond < 0, 1 + 0.4 * beyond + 0.6 * beyond**3, 50 ** (0.2 * beyond + 0.8 * beyond**2))
points /= np.maximum(rings, 1e-9)

x, y = SpatialCoordinate(mesh)
inside = Function(FunctionSpace(mesh, "DG", 0)).interpolate(conditional(x**2 + y**2 < 1, 1, 0))
diffusion = conditional(inside > 0, 1 / REYNOLDS, 1e3)  # An insulator is a very poor conductor.
velocity = inside * as_vector([-y, x])

V = FunctionSpace(mesh, "N1curl", 2)
B, v, field = TrialFunction(V), TestFunction(V), Function(V).interpolate(Constant((1, 0)))
old, step = Function(V), Constant(1)
# The far boundary is a wall, which keeps the flux that passes through it.
F = safe_form(B, v, diffusion=diffusion, velocity=velocity, time_derivative=(B - old) / step)
solver = LinearVariationalSolver(LinearVariationalProblem(lhs(F), rhs(F), field), options_prefix="")


def advance(length, steps):
    step.assign(length / steps)
    for _ in range(steps):
        old.assign(field)
        solver.solve()


with figure("flux_expulsion", columns=2, size=(8, 4.6)) as panels:
    for axes, length, title in zip(panels, (pi, 1000), ("after half a turn", "steady"), strict=True):
        advance(length, 10)
        draw(axes, field, mesh, (-2, 2, -2, 2), title, label="|B|", vmin=0, vmax=3)

# The mean field in the cylinder is (1 + Re D, −Im D).
mean = [assemble(inside * component * dx) / assemble(inside * dx) for component in field]
q = (1 - 1j) * np.sqrt(REYNOLDS / 2)
dipole, exact = mean[0] - 1 - 1j * mean[1], 2 * jv(1, q) / (q * jv(0, q)) - 1
PETSc.Sys.Print(f"dipole {dipole:.5f}, exact {exact:.5f}")
