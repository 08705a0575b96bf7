"""Whatever leans on the internals of Firedrake, PyOP2 and UFL, so that a release breaks one package."""
