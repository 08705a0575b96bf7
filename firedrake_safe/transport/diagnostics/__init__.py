"""Read boundary fluxes and monotonicity from a form."""
