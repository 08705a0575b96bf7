"""Exponentially fitted fluxes for convection-diffusion."""
