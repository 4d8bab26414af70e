"""Lower bounds: the mean reward of a chain of an encoder and a backward channel."""
