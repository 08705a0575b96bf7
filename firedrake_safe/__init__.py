"""Exponential fitting and mass lumping for Firedrake. Importing the package registers its elements."""

from firedrake_safe import _version  # noqa: F401

# isort: split
import fiat_ext  # noqa: F401
from firedrake_safe._checkpoints import register_checkpoints as _register_checkpoints
from firedrake_safe.fitting.boundary_flux import boundary_flux
from firedrake_safe.fitting.form import safe_flux, safe_form
from firedrake_safe.fitting.low_order import LowOrderPC
from firedrake_safe.fitting.monotonicity import check_monotone
from firedrake_safe.fitting.weighted import weighted_interpolate
from firedrake_safe.lumping.harmonic import harmonic_forms
from firedrake_safe.lumping.inverse import LumpedInverse, coderivative
from firedrake_safe.lumping.leapfrog import Leapfrog
from firedrake_safe.lumping.measure import dx_lumped
from firedrake_safe.lumping.schur import LUMPED_SCHUR_PARAMETERS, LumpedSchurPC
from firedrake_safe.physical import small_cells
from firedrake_safe.solvers import (
    EAFE_PARAMETERS,
    HIGH_ORDER_PARAMETERS,
    RECIRCULATING_PARAMETERS,
    VECTOR_PARAMETERS,
)
from firedrake_safe.spacetime.form import spacetime_form
from firedrake_safe.spacetime.slabs import time_slabs, time_slice
from firedrake_safe.spacetime.solve import spacetime_solve
from firedrake_safe.upwinding.prolongation import upwinded_hierarchy, upwinded_prolongation
from firedrake_safe.upwinding.solve import upwinded_solve

__all__ = [
    "EAFE_PARAMETERS",
    "HIGH_ORDER_PARAMETERS",
    "LUMPED_SCHUR_PARAMETERS",
    "Leapfrog",
    "LowOrderPC",
    "LumpedInverse",
    "LumpedSchurPC",
    "RECIRCULATING_PARAMETERS",
    "VECTOR_PARAMETERS",
    "boundary_flux",
    "check_monotone",
    "coderivative",
    "dx_lumped",
    "harmonic_forms",
    "safe_flux",
    "safe_form",
    "small_cells",
    "spacetime_form",
    "spacetime_solve",
    "time_slabs",
    "time_slice",
    "upwinded_hierarchy",
    "upwinded_prolongation",
    "upwinded_solve",
    "weighted_interpolate",
]

_register_checkpoints()
