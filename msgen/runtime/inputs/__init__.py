"""A problem's data on a grid: its names, points, boundary and initial values."""
