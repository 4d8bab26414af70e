"""Bounds and rates for any kernel, without sampling."""
