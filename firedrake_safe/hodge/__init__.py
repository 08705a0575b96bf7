"""Hodge theory on lumped spaces: the coderivative, and harmonic forms."""
