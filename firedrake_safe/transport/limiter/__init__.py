"""Bring a solution within bounds."""
