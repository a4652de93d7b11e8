"""One problem at several steps or on several grids, and the orders that follow."""
