"""Lumped mass matrices, and what they make local."""
