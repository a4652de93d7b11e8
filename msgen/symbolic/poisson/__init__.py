"""Equations with a Lie–Poisson bracket, and their Clebsch action (section 2.3 of the paper)."""
