"""Explicit time steps for waves."""
