"""Any channel with a finite state."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ehjax.core._checks import float_array, probability_rows, within_limit

MAX_KERNEL_ENTRIES = 2**24


class FiniteStateChannel(eqx.Module):
    """A channel whose state the receiver does not see.

    Args:
        kernel: `kernel[s, u, y, s_next]` = p(y, s′ | u, s). Each `kernel[s, u]` sums to 1.
    """

    kernel: Float[Array, "s u y s"]

    def __init__(self, kernel: Float[ArrayLike, "s u y s"] | list) -> None:
        if hasattr(kernel, "shape"):
            within_limit(np.shape(kernel), MAX_KERNEL_ENTRIES, "the kernel")
        array = float_array(kernel, "kernel")
        if array.ndim != 4 or array.shape[0] != array.shape[3]:
            raise ValueError(
                f"kernel must have shape (states, inputs, outputs, states), got {array.shape}"
            )
        self.kernel = probability_rows(array, "kernel", law_axes=2)
