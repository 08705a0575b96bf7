"""What drives a wave: sources, and values on the boundary."""
