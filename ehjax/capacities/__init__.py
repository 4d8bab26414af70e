"""Brackets on the capacity, and their certificates."""
