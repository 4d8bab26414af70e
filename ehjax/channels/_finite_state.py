"""Any channel with a finite state."""

from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ehjax.channels._parameters import Batched, Shape, batch_shapes, short_repr
from ehjax.core._ambiguous_slopes import warn_of_ambiguous_slope
from ehjax.core._checks import float_array, probability_rows, within_limit

MAX_KERNEL_ENTRIES = 2**24


class FiniteStateChannel(Batched):
    """A channel whose state neither the transmitter nor the receiver sees.

    Args:
        kernel: `kernel[s, u, y, s_next]` = p(y, s′ | u, s). Each `kernel[s, u]` sums to 1. Further
            axes in front hold a batch of channels, and give results of that shape.
    """

    kernel: Float[Array, "*batch s u y s"]

    def __init__(self, kernel: Float[ArrayLike, "*batch s u y s"] | list) -> None:
        self.kernel = _checked_kernel(kernel)
        warn_of_ambiguous_slope(self.kernel, "kernel", other_axes=(-4, -3, -1))

    def __repr__(self) -> str:
        if len(getattr(self.kernel, "shape", ())) < 4:
            return short_repr(self, kernel=self.kernel)
        states, inputs, outputs, _ = self._kernel_shape
        return short_repr(
            self, states=states, inputs=inputs, outputs=outputs, batch=self._grid or None
        )

    @property
    def input_kernel(self) -> Float[Array, "*batch s u y s"]:
        """The kernel itself, since the inputs are the symbols sent."""
        return self.kernel

    @property
    def feasible(self) -> Bool[np.ndarray, "s u"]:
        """Every input is allowed in every state."""
        return np.ones(self._kernel_shape[:2], bool)

    @property
    def _kernel_shape(self) -> Shape:
        return np.shape(self.kernel)[-4:]

    def _batch_shapes(self) -> dict[str, Shape]:
        return batch_shapes(self, kernel=4)

    def _checked_fields(self) -> dict[str, Any]:
        return {"kernel": _checked_kernel(self.kernel)}


def _checked_kernel(kernel: Any) -> Float[Array, "*batch s u y s"]:
    if hasattr(kernel, "shape"):
        within_limit(np.shape(kernel), MAX_KERNEL_ENTRIES, "the kernel")
    array = float_array(kernel, "kernel")
    if array.ndim < 4 or array.shape[-4] != array.shape[-1]:
        advice = "; for a matrix write MemorylessChannel(matrix)" if array.ndim == 2 else ""
        raise ValueError(
            f"kernel must have shape (states, inputs, outputs, states), got {array.shape}{advice}"
        )
    return probability_rows(array, "kernel", law_axes=2)
