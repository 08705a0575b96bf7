"""The fluxes and the terms over cells, one scheme a file."""
