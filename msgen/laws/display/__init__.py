"""Formulas and reports as a reader wants them: in a terminal, in Jupyter and in LaTeX."""
