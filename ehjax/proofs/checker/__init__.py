"""The checker of proofs. It imports neither JAX nor any other part of ehjax."""
