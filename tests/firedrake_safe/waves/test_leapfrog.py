import numpy as np
import pytest
from firedrake import *
from scipy.linalg import eigh

from firedrake_safe import Leapfrog, dx_lumped
from helpers import as_scipy, cubical_mesh, grid_without, l2_norm, random_function, rates

# From M. Dauge's benchmark computations for Maxwell's equations.
L_SHAPE = [1.47562182408, 3.53403136678, 9.86960440109, 9.86960440109, 11.3894793979]


def cavity(mesh, degree=2, anisotropy=0.0):
    V, n = FunctionSpace(mesh, "QtildeE", degree), mesh.geometric_dimension
    u, v = TrialFunction(V), TestFunction(V)
    mass = inner(Constant(np.eye(n) + anisotropy) * u, v) * dx_lumped(V)
    walls = [DirichletBC(V, 0, side) for side in ["on_boundary", "top", "bottom"][: 2 * n - 3]]
    return V, mass, inner(curl(u), curl(v)) * dx(degree=2 * degree), walls


def spectrum(V, mass, stiffness, walls):
    free = np.setdiff1d(np.arange(V.dim()), np.concatenate([wall.nodes for wall in walls]))
    return eigh(
        *(as_scipy(form).toarray()[np.ix_(free, free)] for form in (stiffness, mass)), eigvals_only=True
    )


@pytest.mark.parametrize("degree, cells", [(1, 12), (2, 4), (3, 4)])
def test_eigenvalues_of_the_l_shape(degree, cells):
    errors = []
    for size in (cells, 2 * cells):
        mesh = grid_without([np.s_[size // 2 :, : size // 2]], size)
        mesh.coordinates.dat.data[:] = 2 * mesh.coordinates.dat.data_ro - 1
        values = spectrum(*cavity(mesh, degree))
        values = values[(np.abs(values) > 1e-9) & (values < 12)]
        errors.append(np.abs(values[:5] - L_SHAPE))
    assert len(values) == 5
    assert (errors[1] / L_SHAPE).max() < 0.015
    # The first mode is singular at the corner, which allows the order 4/3.
    assert rates(errors).min() > 1.25


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("kind, degree", [("2D", 2), ("3D", 1)])
def test_energy_is_conserved_at_the_largest_step_and_beyond_it_fields_grow(kind, degree):
    V, mass, stiffness, walls = cavity(cubical_mesh(kind), degree, anisotropy=0.5)
    leapfrog, u, rate = Leapfrog(mass, stiffness, bcs=walls), random_function(V), random_function(V, seed=1)
    dt = leapfrog.largest_stable_step()
    limit = 2 / np.sqrt(spectrum(*cavity(cubical_mesh(kind, comm=COMM_SELF), degree, anisotropy=0.5))[-1])
    assert dt == pytest.approx(0.995 * limit, rel=1e-8)

    energies = []
    for _ in range(10):
        for _ in range(50):
            leapfrog.step(u, rate, dt)
        energies.append(leapfrog.energy(u, rate, dt))
    assert np.ptp(energies) < 1e-11 * energies[0]
    for _ in range(200):
        leapfrog.step(u, rate, 1.01 * dt)
    assert u.dat.norm > 1e10


def test_a_driven_mode_has_order_two_in_time():
    mesh = UnitSquareMesh(8, 8, quadrilateral=True)
    V, mass, stiffness, walls = cavity(mesh, 3)
    (x, y), time = SpatialCoordinate(mesh), Constant(0)
    mode = as_vector([y * (1 - y), x * (1 - x)])
    source = inner(sin(20 * time) * (curl(curl(mode)) - 400 * mode), TestFunction(V)) * dx
    leapfrog, errors = Leapfrog(mass, stiffness, source=source, bcs=walls), []
    for steps in (40, 80):
        u, rate = Function(V), Function(V).interpolate(20 * mode)
        for step in range(steps):
            time.assign((step + 0.5) / steps / 4)
            leapfrog.step(u, rate, 1 / steps / 4)
        errors.append(l2_norm(u - sin(5) * mode))
    assert rates(errors) == pytest.approx(2, abs=0.05)


def test_the_step_follows_the_coefficients():
    V, mass, stiffness, walls = cavity(cubical_mesh("2D"))
    permittivity, reluctivity = Constant(1), Constant(1)
    leapfrog = Leapfrog(permittivity * mass, reluctivity * stiffness, bcs=walls)
    before = leapfrog.largest_stable_step()
    permittivity.assign(8.854e-12)
    reluctivity.assign(1 / 1.2566e-6)
    assert leapfrog.largest_stable_step() == pytest.approx(before / 299792458, rel=1e-4, abs=0)
    reluctivity.assign(-1)
    with pytest.raises(ValueError, match="No step is stable"):
        leapfrog.largest_stable_step()


@pytest.mark.parallel([1, 3])
def test_a_condition_that_starts_at_zero_is_refused_when_it_leaves_it():
    V, mass, stiffness, _ = cavity(cubical_mesh("2D"))
    time, u, rate = Constant(0), Function(V), Function(V)
    driven, replaced = DirichletBC(V, (sin(time), sin(time)), 1), DirichletBC(V, (0, 0), 1)
    for bc, change in (driven, lambda: time.assign(1)), (replaced, lambda: replaced.set_value((1, 1))):
        leapfrog = Leapfrog(mass, stiffness, bcs=bc)
        leapfrog.step(u, rate, 0.01)
        change()
        with pytest.raises(ValueError, match="bcs must be homogeneous"):
            leapfrog.step(u, rate, 0.01)


def test_bad_input():
    V, mass, stiffness, walls = cavity(cubical_mesh("2D"))
    with pytest.raises(ValueError, match="bcs must be homogeneous"):
        Leapfrog(mass, stiffness, bcs=DirichletBC(V, random_function(V), 1))
    with pytest.raises(ValueError, match="source must be a linear form"):
        Leapfrog(mass, stiffness, source=mass)
    leapfrog = Leapfrog(mass, stiffness)
    with pytest.raises(ValueError, match="rate must be a Function"):
        leapfrog.step(Function(V), V.mesh().coordinates, 0.1)
    with pytest.raises(ValueError, match="dt must be a finite number"):
        leapfrog.step(Function(V), Function(V), np.inf)
