"""Stage equations -> the source of a solver, and its cache."""
