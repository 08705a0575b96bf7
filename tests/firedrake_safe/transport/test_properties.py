"""Drawn combinations of cell, degree, scheme, space, a user's term and units, against what must hold."""

import numpy as np
import pytest
from firedrake import *

from drawn_cases import Draw, moments, relative_distance, seeds, unit_coordinates
from firedrake_safe import BoundsLimiter, boundary_flux, safe_form
from helpers import as_scipy, random_function, slopes

SCHEMES = ("eafe", 1), ("streamline", 1), ("streamline", 2), ("trimmed", 1), ("trimmed", 2)
# Each has the dimension of the form for the diffusion d and the length ℓ.
TERMS = {
    "second derivative": lambda u, v, d, length, dx: d / 100 * u.dx(0).dx(1) * v * dx,
    "anisotropy": lambda u, v, d, length, dx: d * u.dx(0) * v.dx(0) * dx,
    "drift": lambda u, v, d, length, dx: d / length * u.dx(1) * v * dx,
    "mass": lambda u, v, d, length, dx: d / length**2 * u * v * dx,
}


class Problem:
    """A drawn problem, in units of length, time and u that Constants hold. All units share their kernels."""

    def __init__(self, seed, comm=COMM_WORLD, length=1, time=1, amount=1):
        draw = Draw(seed)
        self.scheme, degree = draw.choice(*SCHEMES[: 3 if draw.cell == "hexahedra" else 5])
        self.term, self.kind = TERMS[draw.choice(*TERMS)], draw.kind
        self.mesh = mesh = draw.mesh(comm, length)
        self.length, self.time, self.amount = Constant(length), Constant(time), Constant(amount)
        self.x, self.dx = unit_coordinates(mesh, length), dx(mesh, degree=2 * degree + 1)
        V = FunctionSpace(mesh, "CG", degree)
        self.W = {
            "mixed": FunctionSpace(mesh, "DG", 0) * V,
            "restricted": RestrictedFunctionSpace(V, [1]),
        }.get(draw.kind, V)
        self.V = self.W.sub(1) if draw.kind == "mixed" else self.W
        self.bc = DirichletBC(self.V, self.amount, 1)
        self.control = Function(FunctionSpace(mesh, "CG", 1)).interpolate(cos(3 * self.x[0]))
        self.boundary = draw.choice({"outflow": 2}, {"inflow": {2: self.amount}}, {"boundary_values": {2: 0}})
        if draw.kind == "submesh":
            self.boundary = {}
        self.diffusion = Constant(draw.choice(1, 0.05, 1e-3)) * self.length**2 / self.time

    def field(self, whole):
        return split(whole)[1] if self.kind == "mixed" else whole

    def ours(self, u, v):
        speed = self.length / self.time * (2 + self.control)
        velocity = [speed, *(speed / 3 for _ in range(len(self.x) - 1))]
        source = self.amount / self.time * (1 + sin(5 * self.x[0]))
        data = {"diffusion": self.diffusion * (2 - self.control), "velocity": velocity, "source": source}
        return safe_form(
            u, v, **data, reaction=3 / self.time, scheme=self.scheme, dx=self.dx, **self.boundary
        )

    def theirs(self, u, v):
        return self.term(u, v, self.diffusion, self.length, self.dx)

    def solve(self):
        w, test = Function(self.W), TestFunction(self.W)
        u, v = self.field(w), self.field(test)
        F = self.ours(u, v) + self.theirs(u, v)
        if self.kind == "mixed":
            F += (w[0] - u) / self.time * test[0] * self.dx
        solve(
            F == 0, w, bcs=self.bc, solver_parameters={"snes_type": "ksponly", "snes_atol": 0, "ksp_atol": 0}
        )
        return w, F

    def results(self):
        """Moments of the solution before and after limiting, and a flux, all without dimension."""
        w, F = self.solve()
        unit = float(self.amount) * float(self.length) ** len(self.x) / float(self.time)
        flux = boundary_flux(F, self.V, 1, bcs=self.bc)
        assert boundary_flux(F, self.V, 1, bcs=self.bc, unknown=w) == pytest.approx(flux, rel=1e-9, abs=0)
        values = [*moments(self.field(w) / self.amount, self.x), flux / unit]
        if self.kind != "restricted":
            u = w.sub(1) if self.kind == "mixed" else w
            passed = BoundsLimiter(self.V, lower=0.7 * self.amount, upper=self.amount, bcs=self.bc).apply(u)
            values += [*moments(self.field(w) / self.amount, self.x), passed / unit / float(self.time)]
        return np.array(values)


@pytest.mark.parametrize("seed", seeds(3))
def test_assembly_is_additive(seed):
    problem = Problem(seed)
    u, v = problem.field(TrialFunction(problem.W)), problem.field(TestFunction(problem.W))
    ours, theirs = lhs(problem.ours(u, v)), problem.theirs(u, v)
    apart = as_scipy(ours) + as_scipy(theirs)
    assert abs(as_scipy(ours + theirs) - apart).max() < 1e-12 * abs(apart).max()


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("seed", seeds(3))
def test_neither_the_units_nor_the_ranks_matter(seed):
    draw = Draw(seed + 1000)
    units = {"length": draw.scale() ** 0.45, "time": draw.scale(), "amount": draw.scale()}
    assert relative_distance(Problem(seed, **units).results(), Problem(seed, COMM_SELF).results()) < 1e-8


@pytest.mark.parametrize("seed", seeds(3))
def test_the_tape_agrees_with_differences(seed):
    problem = Problem(seed)

    def objective():
        w, F = problem.solve()
        return assemble(problem.field(w) ** 2 * problem.dx) + boundary_flux(F, problem.V, 1, bcs=problem.bc)

    taped, differences = slopes(objective, problem.control, random_function(problem.control.function_space()))
    assert taped == pytest.approx(differences, rel=1e-5)
