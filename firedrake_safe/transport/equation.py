"""The coefficients of d*(α du − b ∧ u) + σu = f, converted, and checked when they have their values."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from math import isfinite

import ufl
from firedrake import Constant, assemble
from pyadjoint import no_annotations
from ufl.algorithms import extract_arguments
from ufl.classes import Zero
from ufl.core.expr import Expr

from firedrake_safe._arguments.cell_means import cell_mean
from firedrake_safe._arguments.coefficients import (
    Coefficient,
    as_diffusion,
    as_shaped,
    as_velocity,
    check_values,
    sign_measures,
)
from firedrake_safe._arguments.field import Space
from firedrake_safe._arguments.geometry import refuse_cells_without_volume
from firedrake_safe._arguments.submesh import held_fixed
from firedrake_safe._backend.changes import data_sources
from firedrake_safe._backend.patches.bad_coefficients import ExplainedNaN
from firedrake_safe._backend.symbolic.expressions import (
    has_time_derivative,
    split_in_time,
    with_finite_slopes,
)

# Less than any diffusion in any units, and yet its fourth power does not underflow.
TINY = 1e-60
ON_FACETS = "in a term on facets, such as those of inflow, outflow and boundary_values"


@dataclass(frozen=True, eq=False)
class ConvectionDiffusion:
    """The unknown, its space, and the coefficients. Outside the subdomain `cells` they are harmless."""

    u: Expr
    space: Space
    diffusion: Expr
    velocity: Expr
    reaction: Expr
    source: Expr
    cells: Expr | None
    #: What else to check when the form has given NaN.
    checks: list[Callable[[], None]] = field(default_factory=list)

    @classmethod
    def convert(
        cls, u: Expr, space: Space, cells: Expr | None, **given: Coefficient
    ) -> "ConvectionDiffusion":
        """Convert what a user has passed, and check the values that can never change."""
        mesh, dimension = space.mesh, space.mesh.geometric_dimension
        values = {
            "diffusion": as_diffusion(given["diffusion"], mesh, dimension, inherit=True),
            "velocity": as_velocity(given["velocity"], mesh, dimension, inherit=True),
            "reaction": with_finite_slopes(as_shaped(given["reaction"], "reaction", mesh, inherit=True)),
            "source": with_finite_slopes(
                as_shaped(given["source"], "source", mesh, u.ufl_shape, with_trial=True, inherit=True)
            ),
        }
        if values["diffusion"].ufl_shape and space.family != "CG":
            raise ValueError(
                f"diffusion is a tensor, which needs a scalar unknown; give a scalar for {space.family}."
            )
        settled = [name for name, value in values.items() if is_settled(value, given[name])]
        if cells is not None:
            unit = ufl.Identity(dimension) if values["diffusion"].ufl_shape else 1
            values["diffusion"] = ufl.conditional(cells > 0, values["diffusion"], unit)
            values["velocity"] = ufl.conditional(cells > 0, values["velocity"], ufl.zero(dimension))
        equation = cls(u, space, cells=cells, **values)
        # A formula for the source would cost a kernel, and a failure is explained all the same.
        equation.check([name for name in settled if name != "source" or isinstance(values[name], Constant)])
        return equation

    def check(self, names: list[str] | None = None) -> None:
        """Refuse the present values of the coefficients, if they are bad."""
        refuse_cells_without_volume(self.space.mesh)
        for check in self.checks:
            check()
        values = {}
        for name in ("diffusion", "velocity", "reaction", "source") if names is None else names:
            value = getattr(self, name)
            if not isinstance(value, Zero) and can_be_evaluated(value):
                values[name] = self.within(value) if name in ("reaction", "source") else value
        check_values(self.space.mesh, definite=False, **values)

    def add_boundary_value(self, name: str, value: Expr, given: Coefficient, ds: ufl.Measure) -> None:
        """Have a boundary's value checked with the coefficients: a number at once, all else on a failure."""
        if isinstance(value, Constant) and is_settled(value, given):
            _refuse_unless_finite(name, value.values().sum())
        elif not isinstance(value, Zero) and can_be_evaluated(value):
            square = ufl.inner(value, value) * ds(degree=2)
            self.checks.append(no_annotations(lambda: _refuse_unless_finite(name, assemble(square))))

    @property
    def coefficients(self) -> tuple[Expr, Expr, Expr, Expr]:
        """α, b, σ and f."""
        return self.diffusion, self.velocity, self.reaction, self.source

    def on_facets(self) -> "ConvectionDiffusion":
        """Return the equation for use on facets, where a Submesh's parent is out of a derivative's reach."""
        diffusion, velocity = (
            held_fixed(value, self.space.mesh, ON_FACETS) for value in self.coefficients[:2]
        )
        return replace(self, diffusion=diffusion, velocity=velocity)

    def within(self, value: Expr) -> Expr:
        """Return a value on the cells of the equation, and zero on the others."""
        return value if self.cells is None else ufl.conditional(self.cells > 0, value, 0 * value)

    @cached_property
    def local_terms(self) -> tuple[Expr, Expr]:
        """The terms of σu − f without a time derivative, and those with one."""
        return split_in_time(self.reaction * self.u - self.source)

    def local_form(self, v: Expr, dx: ufl.Measure) -> ufl.Form:
        """Return (σu − f, v), which may be empty."""
        terms = [term for term in self.local_terms if not isinstance(term, Zero)]
        return sum((ufl.inner(term, v) * dx for term in terms), ufl.Form([]))

    def guard(self, diffusion: Expr | None = None) -> Expr:
        """Return 1, or NaN where the diffusion, by default its cell mean, is negative."""
        measures = sign_measures(
            cell_mean(self.diffusion, self.space.mesh) if diffusion is None else diffusion
        )
        return ufl.conditional(reduce(ufl.min_value, measures) >= 0, 1, self._explained_nan)

    @cached_property
    def _explained_nan(self) -> ExplainedNaN:
        return ExplainedNaN(self.check)


def _refuse_unless_finite(name: str, number: float) -> None:
    if not isfinite(number):
        raise ValueError(f"{name} is not finite; give it a finite value on all of its boundary.")


def is_settled(value: Expr, given: Coefficient) -> bool:
    """Say whether a converted value has no Function or Constant that the user could fill later."""
    return (isinstance(value, Constant) and value is not given) or not data_sources(value)


def can_be_evaluated(value: Expr) -> bool:
    """Say whether an expression holds neither a trial function nor a time derivative."""
    return not (extract_arguments(value) or has_time_derivative(value))
