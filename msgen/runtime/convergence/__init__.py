"""One problem at several steps or on several grids, and the errors that follow."""
