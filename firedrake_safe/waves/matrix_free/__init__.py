"""Products with the stiffness, cell by cell."""
