"""Exact algebra on the jet space: derivatives, the Euler operator, the zero test and reduction."""
