"""The library of which solvers are made. It needs only NumPy and Numba, and knows no model.

A written solver holds the text of the modules that it needs, so their top-level names must all differ.
"""
