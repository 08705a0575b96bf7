"""Nodes and rules that we add to UFL, and ways to look into its expressions."""
