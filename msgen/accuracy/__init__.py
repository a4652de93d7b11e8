"""`msgen.solve`: the choice of schemes, a grid and a step that reach an accuracy."""
