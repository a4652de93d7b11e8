"""The grids of the space schemes, with their weights and derivatives, in NumPy."""
