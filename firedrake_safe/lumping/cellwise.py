"""The reference basis of a space."""

from firedrake_safe.lumping.points import tabulate

__all__ = ["tabulate"]
