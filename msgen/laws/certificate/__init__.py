"""A script in plain SymPy that checks a model's derivation and laws again.

calculus.py and checker.py are pasted into the script, and msgen never imports them. The other files write
the rest of it: relations.py says which equations the script will derive, identities.py writes a law as a
combination of those, statement.py words its claim, and script.py puts the text together.
"""
