"""Splitting: a model's linear and pointwise parts, their flows, and the order in which a step takes them."""
