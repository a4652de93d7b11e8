"""Brownian paths, and batches of members on threads or on a cluster."""
