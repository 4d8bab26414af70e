"""A Markov source whose receiver filters the outputs through a Q-graph."""
