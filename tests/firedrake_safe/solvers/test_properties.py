"""What holds for every solver, on drawn combinations of cells, spaces, terms, units and offsets."""

import numpy as np
import pytest
from firedrake import *

import firedrake_safe
from drawn_cases import CELLS, Draw, moments, relative_distance, seeds, unit_coordinates
from firedrake_safe import LUMPED_SCHUR_PARAMETERS, ds_lumped, lumped_mass, safe_form
from helpers import random_function, slopes


class Darcy(Draw):
    """A pressure is given on the side 1, and a flux on the side 2 of all but a Submesh."""

    def __init__(self, seed):
        super().__init__(seed, kinds=("plain", "restricted", "periodic", "submesh"))
        if self.kind == "restricted" and self.cell in ("extruded intervals", "hexahedra"):
            self.kind = "plain"  # Firedrake fails to restrict a mixed space there.
        self.degree = self.choice(*range(1, 3 if self.is_simplex or self.dimension == 3 else 4))
        self.extra = self.choice(None, "storage", "drift", "skin")
        self.options = LUMPED_SCHUR_PARAMETERS | self.choice(
            {}, {}, {"mat_type": "aij"}, {"mat_type": "nest"}, {"lumped_pc_type": "lu"}
        )

    def pose(self, comm=COMM_WORLD, length=1, origin=0, first=1, second=1, size=1, offset=0):
        """`first` is the permeability, `second` a factor of the balance, and `size` that of the pressure."""
        mesh = self.mesh(comm, length, origin)
        self.x = x = unit_coordinates(mesh, length, origin)
        S, n = FunctionSpace(mesh, "LumpedF", self.degree), self.dimension
        self.space = W = S * FunctionSpace(mesh, "DG" if self.is_simplex else "DQ", self.degree - 1)
        (sigma, p), (tau, v), cells = TrialFunctions(W), TestFunctions(W), dx(degree=2 * self.degree)
        self.control = Function(FunctionSpace(mesh, "DG", 0)).interpolate(2 + x[0])
        K, h, level, drop, factor = map(Constant, (first, length, size * offset, size, second))
        normal, sides = FacetNormal(mesh), ds_lumped(S)
        F = lumped_mass(sigma, tau, coefficient=self.control * Constant(np.eye(n) + 0.4) / K)
        F += (factor * (div(sigma) - K * drop / h**2 * x[0]) * v - p * div(tau)) * cells
        F += level * dot(tau, normal) * sum_of_sides(mesh, 2 * self.degree)
        F += drop * dot(tau, normal) * sides(1)
        if self.extra == "storage":
            F += factor * K / h**2 * (p - level) * v * cells
        elif self.extra == "drift":
            F += (p - level) / h * tau[0] * cells
        elif self.extra == "skin":
            F += h / K * dot(sigma, normal) * dot(tau, normal) * sides
        inflow = K * drop / h * Constant(np.eye(n)[0])
        self.forms = system(F)
        self.bcs = [] if self.kind == "submesh" else [DirichletBC(W.sub(0), inflow, 2)]
        self.scaled = lambda w: as_vector([*(split(w)[0] * h / K / drop), (split(w)[1] - level) / drop])
        return self


def sum_of_sides(mesh, degree):
    names = ["ds"] if not mesh.extruded else ["ds_v", "ds_b", "ds_t"][: 1 if mesh.extruded_periodic else 3]
    first, *others = (Measure(name, domain=mesh)(degree=degree) for name in names)
    return sum(others, first)


class Transport(Draw):
    """The values are given on the side 1, and the flow passes on."""

    def __init__(self, seed):
        name = ("EAFE", "HIGH_ORDER", "STREAMLINE", "RECIRCULATING")[seed % 4]
        is_fitted = name in ("HIGH_ORDER", "RECIRCULATING")
        super().__init__(seed // 4 + seed % 4 // 2, cells=("triangles", "tetrahedra") if is_fitted else CELLS)
        self.options = getattr(firedrake_safe, f"{name}_PARAMETERS") | {"ksp_rtol": 1e-10, "ksp_max_it": 30}
        self.scheme = "streamline" if name == "STREAMLINE" else None
        self.degree = 2 if is_fitted else self.choice(1, 1 + (name == "STREAMLINE"))
        self.has_species = self.kind == "mixed" and not is_fitted
        self.extra = self.choice("reaction", "diffusion")
        print(name)

    def pose(self, comm=COMM_WORLD, length=1, origin=0, first=1, second=1, size=1, offset=0):
        """The product of `first` and `second` is the speed."""
        mesh = self.mesh(comm, length, origin, cells=6)
        self.x = x = unit_coordinates(mesh, length, origin)
        make = VectorFunctionSpace if self.has_species else FunctionSpace
        self.space = V = make(mesh, "CG", self.degree)
        u, v, shape = TrialFunction(V), TestFunction(V), V.value_shape
        self.control = Function(FunctionSpace(mesh, "DG", 0)).interpolate(2 + x[0])
        speed, h, drop, factor = map(Constant, (first, length, size, second))
        levels = np.arange(1, V.value_size + 1).reshape(shape)
        level, source = Constant(size * offset * levels), drop * x[0] * Constant(levels)
        flow = speed * Constant([1, 0.5, 0.2][: self.dimension])
        a = factor * safe_form(u, v, diffusion=speed * h / 50, velocity=flow, scheme=self.scheme)
        extra = inner(u, v) / h if self.extra == "reaction" else h / 10 * inner(u.dx(0), v.dx(0))
        a += factor * speed * self.control * extra * dx(degree=2 * self.degree)
        background = Function(V).interpolate(level)
        self.forms = a, action(a, background) + factor * speed / h * inner(source, v) * dx(degree=2)
        self.bcs = [DirichletBC(V, level + source, 1)]
        self.scaled = lambda w: (w - level) / drop
        return self


def solution(example, options):
    w = Function(example.space)
    a, L = example.forms
    restrict = {"restrict": True} if example.kind == "restricted" else {}
    solve(a == L, w, bcs=example.bcs, solver_parameters=options, **restrict)
    return example.scaled(w)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("problem", [Darcy, Transport])
@pytest.mark.parametrize("seed", seeds(3))
def test_in_any_units_and_on_any_ranks_it_is_the_direct_solution(seed, problem):
    example = problem(seed)
    expected = moments(solution(example.pose(COMM_SELF), None), example.x)
    units = {name: example.scale() for name in ("length", "first", "second", "size")}
    # Each offset takes its digits from the data, and the two would take theirs from each other.
    example.pose(**units, **example.choice({"origin": 1e6}, {"offset": 1e5}, {"offset": -1e5}))
    assert relative_distance(moments(solution(example, example.options), example.x), expected) < 1e-6


@pytest.mark.parametrize("problem", [Darcy, Transport])
@pytest.mark.parametrize("seed", seeds(1))
def test_the_tape_agrees_with_differences(seed, problem):
    example = problem(seed)
    # Firedrake's adjoint does not take `restrict`.
    example.kind = example.kind.replace("restricted", "plain")
    example.pose(**{name: example.scale() for name in ("first", "second", "size")})
    direction = Function(example.control).interpolate(1 + random_function(example.control.function_space()))
    taped, differences = slopes(
        lambda: assemble(solution(example, example.options) ** 2 * dx(degree=2)),
        example.control,
        direction,
        1e-3,
    )
    assert taped == pytest.approx(differences, rel=1e-5, abs=0)
