"""Parabolic problems, solved for all times at once."""
