"""The floor under a Markov source's rate."""
