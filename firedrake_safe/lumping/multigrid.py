"""Released scripts import these settings from here."""

from firedrake_safe._backend.hypre import SYMMETRIC_BOOMERAMG

__all__ = ["SYMMETRIC_BOOMERAMG"]
