"""Samplers, the forward recursion, and the estimator of information rates with its gradient."""
