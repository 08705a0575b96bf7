"""Exponential fitting and mass lumping for Firedrake. Importing the package registers its elements."""

import fiat_ext  # noqa: F401
from firedrake_safe.fitting.form import safe_flux, safe_form
from firedrake_safe.fitting.weighted import weighted_interpolate
from firedrake_safe.lumping.measure import dx_lumped
from firedrake_safe.physical import small_cells

__all__ = ["dx_lumped", "safe_flux", "safe_form", "small_cells", "weighted_interpolate"]
