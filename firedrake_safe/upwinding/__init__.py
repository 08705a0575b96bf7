"""Upwinded test functions: locally harmonic forms under an exponential weight."""
