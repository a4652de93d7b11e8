"""Fourier collocation in space with a Runge–Kutta method in time."""
