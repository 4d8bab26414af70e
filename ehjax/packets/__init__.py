"""Finite blocklength: the dispersion, and the best rate at a given length and error probability."""
