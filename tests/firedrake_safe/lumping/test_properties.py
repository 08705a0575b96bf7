"""What holds for every lumped mass, on drawn combinations of cells, spaces, terms and units."""

import numpy as np
import pytest
from firedrake import *

from drawn_cases import Draw, moments, relative_distance, seeds, unit_coordinates
from firedrake_safe import LumpedInverse, ds_lumped, dx_lumped, lumped_mass
from helpers import random_function, slopes


class Example(Draw):
    def __init__(self, seed):
        super().__init__(seed)
        self.family = self.choice("LumpedF", "LumpedE", "LumpedF", "LumpedE", "scalar", "species")
        self.degree = self.choice(*range(1, 3 if self.is_simplex or self.dimension == 3 else 4))
        self.extra = self.choice("boundary", "side", "symmetric")
        self.has_conditions = self.kind == "restricted" or self.choice(True, False)

    def pose(self, comm=COMM_WORLD, length=1, origin=0, mass=1, size=1):
        """The solution has the given size, in any unit of length and of mass."""
        mesh = self.mesh(comm, length, origin)
        self.x = x = unit_coordinates(mesh, length, origin)
        family = self.family if "Lumped" in self.family else "KMV" if self.is_simplex else "Q"
        V = (VectorFunctionSpace if self.family == "species" else FunctionSpace)(mesh, family, self.degree)
        if self.kind == "mixed":
            V = (FunctionSpace(mesh, "DG", 0) * V).sub(1).collapse()
        elif self.kind == "restricted":
            V = RestrictedFunctionSpace(V, boundary_set=[1])
        self.space, u, v, n = V, TrialFunction(V), TestFunction(V), self.dimension
        self.control = Function(FunctionSpace(mesh, "DG", 0)).interpolate(2 + x[0])
        tensor = Constant(mass) * self.control * (Constant(np.eye(n) + np.tri(n) / 3) if V.value_shape else 1)
        surface = ds_lumped(V)(1 if self.extra == "side" else None)
        extra = dx_lumped(V) if self.extra == "symmetric" else surface
        weight = Constant(mass * (1 if self.extra == "symmetric" else length))
        self.terms = lumped_mass(u, v, coefficient=tensor), weight * inner(u, v) * extra
        field = Constant(size) * (x if V.value_shape else x[0])
        self.bcs = [DirichletBC(V, field, 1)] if self.has_conditions else []
        self.load = Constant(mass) * inner(field, v) * dx(degree=2)
        self.given = Function(V).interpolate(Constant(np.full(V.value_shape, size)))
        return self

    def solve(self):
        """Return the solution and its load, which is a sum of a form and a Cofunction."""
        load = self.load + 2 * assemble(action(self.terms[0], self.given))
        LumpedInverse(sum(self.terms), bcs=self.bcs).solve(u := Function(self.space), load)
        return u, load


@pytest.mark.parametrize("seed", seeds(3))
def test_the_inverse_is_that_of_the_sum_of_plain_matrices(seed):
    u, load = (example := Example(seed).pose()).solve()
    probe = random_function(example.space)
    whole, *parts = (assemble(form).petscmat for form in (sum(example.terms), *example.terms))
    with probe.dat.vec_ro as x:
        assert (whole @ x - parts[0] @ x - parts[1] @ x).norm() < 1e-13 * (whole @ x).norm()
    residual = assemble(action(sum(example.terms), u) - load, bcs=example.bcs)
    assert residual.dat.norm < 1e-12 * assemble(load).dat.norm
    for bc in example.bcs:
        bc.apply(kept := Function(u))
        assert np.array_equal(kept.dat.data_ro, u.dat.data_ro)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("seed", seeds(3))
def test_units_offsets_and_ranks_change_nothing_else(seed):
    example = Example(seed)
    expected = moments(example.pose(COMM_SELF).solve()[0], example.x)
    units = {name: example.scale() for name in ("length", "mass", "size")}
    u, _ = example.pose(origin=example.choice(0, 1e3, 1e6), **units).solve()
    assert relative_distance(moments(u, example.x) / units["size"], expected) < 1e-7


@pytest.mark.parametrize("seed", seeds(2))
def test_the_tape_agrees_with_differences(seed):
    example = Example(seed)
    example.pose(mass=example.scale(), size=example.scale())
    direction = random_function(example.control.function_space())
    taped, differences = slopes(
        lambda: assemble(example.solve()[0] ** 2 * dx(degree=2)), example.control, direction, 1e-4
    )
    assert taped == pytest.approx(differences, rel=1e-6, abs=0)
