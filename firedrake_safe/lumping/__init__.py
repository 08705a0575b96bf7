"""The lumped mass and its inverse."""
