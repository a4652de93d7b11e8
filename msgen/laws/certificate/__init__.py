"""A script in plain SymPy that checks a model's derivation and laws again. `script.certificate` writes it."""
