import numpy as np
import pytest
from firedrake import *
from scipy.linalg import eigh

from firedrake_safe import Leapfrog, LumpedInverse, dx_lumped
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
def test_energy_is_conserved_at_the_largest_step_and_one_beyond_it_is_refused(kind, degree):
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
    for stepper in leapfrog, Leapfrog(mass, stiffness, bcs=walls):
        before = u.dat.data_ro.copy()
        with pytest.raises(ValueError, match=f"dt = {1.0001 * limit:.6g} is not stable.* step is {dt:.6g}"):
            stepper.step(u, rate, 1.0001 * limit)
        assert np.array_equal(u.dat.data_ro, before)
        stepper.step(u, rate, 0.9999 * limit)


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


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("powers, latest", [(30, 40), (0, 50)])
def test_a_coefficient_that_drifts_past_the_limit_stops_the_run_early(powers, latest):
    """The limit is passed in step 25, and n steps later the highest mode has grown by exp(0.12 n^1.5).

    That is 1000 in step 40. Powers of M⁻¹K leave that mode; in a random field it may be faint.
    """
    V, mass, stiffness, walls = cavity(cubical_mesh("2D"))
    time, u, rate = Constant(0), random_function(V), Function(V)
    inverse = LumpedInverse(mass, bcs=walls)
    for _ in range(powers):
        inverse.solve(u, assemble(action(stiffness, u)))
        u /= u.dat.norm
    dt = 0.9 * Leapfrog(mass, stiffness, bcs=walls).largest_stable_step()
    leapfrog = Leapfrog(mass, (1 + time / Constant(100 * dt)) * stiffness, bcs=walls, time=time)
    start = u.dat.norm
    with pytest.raises(ValueError, match="is not stable"):
        leapfrog.step(u, rate, dt, count=100)
    assert 24 < round(float(time) / dt) < latest and u.dat.norm < 100 * start


@pytest.mark.parallel([1, 3])
def test_bad_input():
    V, mass, stiffness, walls = cavity(cubical_mesh("2D"))
    u, v, x = TrialFunction(V), TestFunction(V), SpatialCoordinate(V.mesh())
    other = cavity(cubical_mesh("2D"))[2]
    number, field, rate = Constant(np.nan), Function(V), Function(V)

    def weighted(left, right=((1, 0), (0, 1))):
        return inner(conditional(x[0] < 0.5, Constant(left), Constant(right)) * u, v) * dx_lumped(V)

    for message, arguments in {
        "bcs must be homogeneous.*time=": {"bcs": DirichletBC(V, random_function(V), 1)},
        "source must be a linear form": {"source": mass},
        r"mass is not positive definite near the point \(0\.[0-5]": {"mass": weighted([[1, 2], [2, 1]])},
        "mass is not symmetric.*lumped_mass": {"mass": weighted([[1, 0.1], [0, 1]])},
        "mass is not lumped": {"mass": stiffness},
        "stiffness must be a form on the same space": {"stiffness": other},
        "stiffness is not finite": {"stiffness": number * stiffness},
        "stiffness must be symmetric": {"stiffness": weighted([[1, 0.1], [0, 1]])},
        "No step is stable": {"stiffness": Constant(-1) * stiffness},
        "damping is negative": {"damping": Constant(-1) * mass},
        "damping must be .*ds_lumped": {"damping": inner(u, v) * ds(degree=4)},
        "source is not finite": {"source": number * v[0] * dx_lumped(V)},
        "frozen must be False": {"stiffness": number * stiffness, "time": number, "frozen": True},
        "layer must be a positive thickness": {"layer": -1},
        "layer names the boundary 7": {"layer": {7: 0.1}},
        "layer is so thick": {"layer": 0.5},
        "layer needs a stiffness of the form": {"layer": 0.2, "stiffness": mass},
    }.items():
        with pytest.raises(ValueError, match=message):
            Leapfrog(**{"mass": mass, "stiffness": stiffness} | arguments).step(field, rate, 0.01)
    assert field.dat.norm == rate.dat.norm == 0

    with pytest.raises(TypeError, match="time must be a scalar Constant"):
        Leapfrog(mass, stiffness, time=0.0)
    leapfrog = Leapfrog(mass, stiffness)
    with pytest.raises(ValueError, match="rate must be a Function"):
        leapfrog.step(field, V.mesh().coordinates, 0.1)
    with pytest.raises(ValueError, match="two different Functions"):
        leapfrog.step(field, field, 0.1)
    with pytest.raises(ValueError, match="dt must be a finite number"):
        leapfrog.step(field, rate, np.inf)
    with pytest.raises(ValueError, match="count must be a whole number"):
        leapfrog.step(field, rate, 0.01, count=2.5)
    field.dat.data[: int(COMM_WORLD.rank == 0)] = np.nan
    with pytest.raises(ValueError, match="not finite after this step; check the values of u"):
        leapfrog.step(field, rate, 0.01)
