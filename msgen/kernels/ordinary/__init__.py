"""The steps of a model without space: a system of ordinary stochastic differential equations."""
