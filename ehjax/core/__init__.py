"""Entropies, distributions, results, input checks and the optax driver."""
