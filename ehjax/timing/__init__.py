"""The unit battery from pulse to pulse: leakage, modulo schemes, codecs and exact Markov rates."""
