"""A Runge–Kutta method in space: Newton's method on a row of cells, with one member on each lane."""
