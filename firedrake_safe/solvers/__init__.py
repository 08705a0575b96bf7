"""Solver options and preconditioners. Released scripts and options name these two here."""

from firedrake_safe._backend.hypre import BOOMERAMG
from firedrake_safe.solvers.options import WithoutHyprePC

__all__ = ["BOOMERAMG", "WithoutHyprePC"]
