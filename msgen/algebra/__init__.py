"""Exact algebra on the jet space. Its calculus is its own, so that the proofs check the derivation."""
