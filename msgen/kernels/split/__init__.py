"""Splitting on a Fourier grid: a linear flow for each mode, and a pointwise flow for each point."""
