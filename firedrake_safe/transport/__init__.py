"""Convection-diffusion: the form, its schemes, and the diagnostics."""
