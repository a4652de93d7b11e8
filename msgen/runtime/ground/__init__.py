"""Ground states: the least energy on a grid, at fixed values of some integrals."""
