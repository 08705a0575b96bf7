"""The things of Firedrake and UFL that we replace, one a file, each with its fault."""
