"""Names and attributes that Firedrake and FInAT do not promise to keep."""

import numpy as np
import ufl
from finat.element_factory import as_fiat_cell
from finat.point_set import PointSet
from finat.quadrature import QuadratureRule
from finat.ufl import BrokenElement, FiniteElement, FiniteElementBase
from firedrake import DirichletBC, Function, FunctionSpace
from firedrake.assemble import get_assembler
from firedrake.dmhooks import get_appctx, get_function_space
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import MeshGeometry
from firedrake.mg.utils import get_level
from firedrake.petsc import PETSc
from firedrake.solving_utils import set_defaults
from firedrake.utils import complex_mode
from ufl.core.expr import Expr

__all__ = ["complex_mode", "get_assembler", "get_function_space", "get_level", "set_defaults"]


def prescribed_value(bc: DirichletBC) -> Expr:
    """Return the value of a condition as the user gave it. `function_arg` would interpolate it."""
    value = bc._original_arg
    return ufl.as_ufl(value) if np.isscalar(value) or isinstance(value, Expr) else ufl.as_tensor(value)


def condition_state(bc: DirichletBC) -> object:
    """Return an object that `set_value`, `homogenize` and `restore` replace; a UFL Zero if the value is 0."""
    return bc._function_arg


def nodal_points(space: WithGeometry) -> np.ndarray:
    """Return the reference points of the nodes of a Lagrange space."""
    return np.array(space.finat_element.dual_basis[1].points)


def point_space(mesh: MeshGeometry, points: np.ndarray) -> WithGeometry:
    """Return a space whose nodes are the given points of the reference cell, in each cell."""
    rule = QuadratureRule(PointSet(points), np.ones(len(points)), as_fiat_cell(mesh.ufl_cell()))
    return FunctionSpace(mesh, FiniteElement("Quadrature", mesh.ufl_cell(), 1, quad_scheme=rule))


def unbroken(element: BrokenElement) -> FiniteElementBase:
    """Return the element whose continuity was removed."""
    return element._element


def current_solution(dm: PETSc.DM) -> Function:
    """Return the present guess of the solver that a DM belongs to."""
    return get_appctx(dm)._x
