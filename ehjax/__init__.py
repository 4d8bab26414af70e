"""Capacity, bounds and achievable rates of energy-harvesting channels, in JAX."""

import lazy_loader as _lazy_loader

__version__ = "0.4.0"

# The public names stand in __init__.pyi. They load on first use, so that `ehjax --help` and the
# proof checker start without JAX.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
