"""G. O. Roberts's dynamo: the growth rate of a magnetic field in a periodic array of helical vortices.

    ∂B/∂t + curl(curl B / Rm − b × B) = 0,    b = (cos y, sin x, sin y + cos x)

The field has the wave number 1/2 along z. The flow is from "Dynamo action of fluid motions with
two-dimensional periodicity" (1972). Try  -cells 12 -reynolds 2,4,8,16,32,64  for the whole curve.
"""

import numpy as np
import scipy.sparse as sparse
from drawing import draw, figure
from firedrake import *
from scipy.sparse.linalg import eigs

from firedrake_safe import INDUCTION_PARAMETERS, safe_form

WAVE_NUMBER = 0.5
options = PETSc.Options()
cells, layers = options.getInt("cells", 8), options.getInt("layers", 16)
reynolds_numbers = options.getRealArray("reynolds", [2])


def fourier_rate(reynolds, modes=20):
    """The growth rate of (B_x, B_y) exp(ikz), which do not feel B_z, as Fourier series in x and y."""
    up, same = sparse.eye(2 * modes + 1, k=-1), sparse.eye(2 * modes + 1)
    line = (up + up.T) / 2, (up - up.T) / 2j, sparse.diags(1j * np.arange(-modes, modes + 1))
    cos_x, sin_x, d_x = (sparse.kron(matrix, same) for matrix in line)
    cos_y, sin_y, d_y = (sparse.kron(same, matrix) for matrix in line)
    laplacian = d_x @ d_x + d_y @ d_y - WAVE_NUMBER**2 * sparse.kron(same, same)
    carried = laplacian / reynolds - cos_y @ d_x - sin_x @ d_y - 1j * WAVE_NUMBER * (sin_y + cos_x)
    operator = sparse.bmat([[carried, -sin_y], [cos_x, carried]], format="csc")
    return eigs(operator, k=4, sigma=0.3, return_eigenvectors=False).real.max()


mesh = PeriodicBoxMesh(cells, cells, layers, 2 * pi, 2 * pi, 2 * pi / WAVE_NUMBER)
x, y, z = SpatialCoordinate(mesh)
velocity = Function(VectorFunctionSpace(mesh, "CG", 3))
velocity.interpolate(as_vector([cos(y), sin(x), sin(y) + cos(x)]))

V = FunctionSpace(mesh, "N1curl", 2)
B, v, field, old = TrialFunction(V), TestFunction(V), Function(V), Function(V)
diffusion, step = Constant(1), Constant(4)
F = safe_form(B, v, diffusion=diffusion, velocity=velocity, time_derivative=(B - old) / step)
problem = LinearVariationalProblem(lhs(F), rhs(F), field, constant_jacobian=True)
solver = LinearVariationalSolver(problem, solver_parameters=INDUCTION_PARAMETERS, options_prefix="")

rates, references = [], []
for reynolds in reynolds_numbers:
    diffusion.assign(1 / reynolds)
    solver.invalidate_jacobian()
    # This holds helical seeds of both hands, and the dynamo picks its own.
    field.interpolate(as_vector([cos(WAVE_NUMBER * z), 0, 0]))
    for _ in range(14):
        old.assign(field / norm(field))
        solver.solve()
    # An implicit Euler step, however long, multiplies a mode by 1 / (1 − step × rate).
    rates.append((1 - 1 / norm(field)) / float(step))
    references.append(fourier_rate(reynolds))
    PETSc.Sys.Print(f"Rm = {reynolds:g}: growth rate {rates[-1]:.6f}, Fourier {references[-1]:.6f}")

plane = RectangleMesh(4 * cells, 4 * cells, 2 * pi, 2 * pi)
points = Function(VectorFunctionSpace(plane, "CG", 1, dim=3))
section = Mesh(points.interpolate(as_vector([*SpatialCoordinate(plane), 1])))
strength = Function(FunctionSpace(section, "CG", 1)).interpolate(sqrt(inner(old, old)))
strength = Function(FunctionSpace(plane, "CG", 1), val=strength.dat.data_ro_with_halos)

with figure("roberts_dynamo", columns=2, size=(9, 4.6)) as (curve, picture):
    fine = np.geomspace(1, 64, 19)
    curve.semilogx(fine, [fourier_rate(reynolds) for reynolds in fine], label="Fourier series")
    curve.semilogx(reynolds_numbers, rates, "o", label=f"N1curl2 on {cells} × {cells} × {layers} boxes")
    curve.set(xlabel="magnetic Reynolds number", ylabel="growth rate")
    curve.legend()
    draw(
        picture,
        strength,
        plane,
        (0, 2 * pi, 0, 2 * pi),
        f"z = 1, Rm = {reynolds:g}",
        label="|B|",
        cmap="magma",
    )
