"""What turns Galerkin's flux into the fitted one, as a UFL operator that keeps itself up to date."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import ufl
from firedrake import Function, FunctionSpace, TensorFunctionSpace
from firedrake.functionspaceimpl import WithGeometry
from ufl.core.expr import Expr

from fiat_ext.simplex import FormSpace
from firedrake_safe._arguments.coefficients import check_cell_values, evaluate_on_cells
from firedrake_safe._arguments.geometry import refuse_cells_without_volume
from firedrake_safe._backend import internals
from firedrake_safe._backend.c.on_cells import Tables, run_on_cells
from firedrake_safe._backend.symbolic.external_operators import CellwiseOperator
from firedrake_safe.transport.schemes.cell_constants import as_operand
from firedrake_safe.transport.schemes.correction_tables import build_tables
from firedrake_safe.transport.schemes.peclet import Peclet


@dataclass(frozen=True)
class Recipe:
    """Which corrections to compute.

    Attributes
    ----------
    flux_space
        The range of Π_w.
    degree
        The degree of the monomials.
    points
        Where on the reference simplex the values are wanted.
    diffusion_shape
        The shape of the diffusion, which is checked along the way.
    derivative
        The input to differentiate by, or −1.
    """

    flux_space: FormSpace
    degree: int
    points: tuple[tuple[float, ...], ...]
    diffusion_shape: tuple[int, ...]
    derivative: int = -1

    @property
    def inputs(self) -> int:
        """The number of the kernel's inputs."""
        return self.flux_space.dimension + 2

    @property
    def tables(self) -> Tables:
        """The kernel's tables."""
        return _tables(self.flux_space, self.degree, self.points)


@cache
def _tables(flux_space: FormSpace, degree: int, points: tuple) -> Tables:
    return build_tables(flux_space, degree, np.array(points))


class FluxCorrections(CellwiseOperator):
    """The polynomials s (I − Π_w)(θ ∧ ω) + ν (I − P) dω for ω = X^a dX_σ / a!, by (a, σ) and component.

    Here w = exp(−θ·X), and P projects onto the degrees below r − 1. The one operand is a cellwise constant
    vector: θ, s, ν, then the means of the diffusion and the velocity.
    """

    def compute(self, result: Function) -> None:
        """Check the coefficients, and run the kernel."""
        (operand,), recipe, mesh = self.ufl_operands, self.operator_data, result.function_space().mesh()
        refuse_cells_without_volume(mesh)
        inputs = evaluate_on_cells(operand, mesh)
        peclet, diffusion, velocity = np.split(
            inputs.dat.data_ro, [recipe.inputs, len(operand) - mesh.geometric_dimension], axis=1
        )
        diffusion = diffusion.reshape(-1, *recipe.diffusion_shape)
        check_cell_values(
            mesh, {"diffusion": diffusion, "velocity": velocity, "velocity / diffusion": peclet}
        )
        sizes = {**recipe.tables.sizes, "DERIVATIVE": recipe.derivative}
        run_on_cells(
            "transport/schemes/flux_correction.c", recipe.tables._replace(sizes=sizes), result, inputs
        )

    def differentiate(self, variation: Expr) -> Expr:
        """Return the change of the corrections for a change of the operand."""
        (operand,), recipe = self.ufl_operands, self.operator_data
        if recipe.derivative >= 0 and not isinstance(variation, ufl.classes.Zero):
            raise NotImplementedError(
                "Second derivatives in the diffusion or the velocity need scheme='eafe', at degree 1."
            )
        change = ufl.zero(*self.ufl_shape)
        for i in range(recipe.inputs):
            partial = FluxCorrections(
                operand, function_space=self.function_space(), operator_data=replace(recipe, derivative=i)
            )
            change = change + variation[i] * partial
        return change

    def cell_means(self) -> tuple[Expr, Expr]:
        """Return the means of the diffusion and the velocity."""
        (operand,), dimension = self.ufl_operands, self.function_space().mesh().geometric_dimension
        entries = list(operand)[self.operator_data.inputs :]
        diffusion, velocity = entries[0], ufl.as_vector(entries[-dimension:])
        if self.operator_data.diffusion_shape:
            diffusion = ufl.as_matrix([entries[i * dimension :][:dimension] for i in range(dimension)])
        return diffusion, velocity


def flux_corrections(
    flux_space: FormSpace, axes: list[int], inputs: list[Expr], peclet: Peclet
) -> FluxCorrections:
    """Return the corrections as polynomials in the reference coordinates `axes`.

    `inputs` is θ, s and ν. The cell means in `peclet` are only checked.
    """
    diffusion, velocity = peclet.diffusion, peclet.velocity
    mesh, degree = peclet.space.mesh, peclet.space.degree
    family = "DG" if peclet.space.on_simplices else "DQ"
    points = internals.nodal_points(FunctionSpace(mesh, family, degree))[:, axes]
    recipe = Recipe(flux_space, degree, tuple(map(tuple, points)), diffusion.ufl_shape)
    shape = (recipe.tables.sizes["TARGETS"], recipe.tables.sizes["COMPONENTS"])
    space: WithGeometry = TensorFunctionSpace(mesh, family, degree, shape=shape)
    entries = [*inputs, *(diffusion[index] for index in np.ndindex(diffusion.ufl_shape)), *velocity]
    return FluxCorrections(as_operand(entries), function_space=space, operator_data=recipe)
