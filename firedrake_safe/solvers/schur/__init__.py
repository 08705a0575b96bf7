"""Eliminate a lumped field, and solve for the other."""
