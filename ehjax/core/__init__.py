"""Entropies, laws, results, input checks and the optax driver."""
