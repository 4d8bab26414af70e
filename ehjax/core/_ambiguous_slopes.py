"""A warning for the one kind of slope that no gradient can hold."""

import warnings
from typing import Any

from ehjax.core._checks import is_traced, known_value


def warn_of_ambiguous_slope(laws: Any, name: str, other_axes: tuple[int, ...] = (-2,)) -> None:
    """Warn if a channel is being differentiated while an output is 0 along all `other_axes`.

    Where an output is impossible, the one-sided derivative is not linear in the direction. The
    noise functions avoid that by `opened`, but the direction of a user's own matrix is unknown.
    Under `jit` its values are unknown too, so there is no warning.
    """
    known = known_value(laws) if is_traced(laws) else None
    if known is not None and (known == 0).all(other_axes).any():
        warnings.warn(
            f"{name} is being differentiated where no input can produce one of its outputs. If "
            "your parameter makes that output possible, the slope is right only if it does so for "
            "all inputs alike, as an erasure does; otherwise take it 1e-9 inside the edge",
            stacklevel=2,
        )
