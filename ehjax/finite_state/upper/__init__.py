"""Upper bounds: the divergence from a test distribution, against the best transmitter."""
