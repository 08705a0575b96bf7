"""Solver options and preconditioners. Options and released scripts name these here."""

from firedrake_safe._backend.hypre import BOOMERAMG
from firedrake_safe.solvers.fallbacks import DirectIfSlowPC, RecirculatingPC, WithoutHyprePC
from firedrake_safe.solvers.induction import AuxiliarySpacePC
from firedrake_safe.solvers.wrapped import GeometricMultigridPC, HyprePC, ScaledHyprePC

__all__ = [
    "AuxiliarySpacePC",
    "BOOMERAMG",
    "DirectIfSlowPC",
    "GeometricMultigridPC",
    "HyprePC",
    "RecirculatingPC",
    "ScaledHyprePC",
    "WithoutHyprePC",
]
