"""What the schemes need to know about a model: its rates, constraints, potentials, walls and damping."""
