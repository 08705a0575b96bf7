"""Reduce an expression over the cells around each node."""

from firedrake_safe._backend.layout import least_over_cells

__all__ = ["least_over_cells"]
