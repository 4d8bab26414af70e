"""The functions of q and tol by which the solvers size their arrays for a small q."""

from ehjax.exact._capacity import capacity_shapes
from ehjax.timing._leakage import leakage_shapes
from ehjax.timing._modulo import extended_modulo_shapes, modulo_shapes

__all__ = ["capacity_shapes", "extended_modulo_shapes", "leakage_shapes", "modulo_shapes"]
