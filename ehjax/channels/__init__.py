"""Channels, harvest processes, noise, constraints and sources."""
