"""Achievable rates."""
