"""Read a wave at points."""
