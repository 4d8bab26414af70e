"""What a transmitter that sees the state can infer about the outputs, read off the kernel.

It knows each slot's state, its own symbol and the next state.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ehjax.channels._channel import NoiseSplit
from ehjax.core._chains import reachability
from ehjax.core._checks import known_value
from ehjax.core._compiling import jit_brief

_MOST_LINKED_OUTPUTS = 2048
_MOST_CLEAN_OUTPUTS = 64
# In total variation. Laws this close differ by rounding, and the bounds allow for the difference.
_SAME_LAW = 1e-13


def heard_outputs(kernel: Float[Array, "s x y s"]) -> Int[Array | np.ndarray, " y"]:
    """For each output, the first that is linked to it by moves that can give either."""
    outputs = kernel.shape[2]
    if outputs > _MOST_LINKED_OUTPUTS:
        return np.zeros(outputs, int)
    return _first_linked(kernel > 0)


@jit_brief()
def _first_linked(possible: Array) -> Int[Array, " y"]:
    by_move = possible.swapaxes(2, 3).reshape(-1, possible.shape[2]).astype(jnp.float32)
    return reachability(by_move.T @ by_move).argmax(1)


def clean_outputs(kernel: Float[np.ndarray, "s x y s"]) -> Int[np.ndarray, "s x s"] | None:
    """Number the moves by their law of the output; None if there are too many such laws."""
    moves = kernel.sum(2)
    laws = kernel.swapaxes(2, 3)[moves > 0] / moves[moves > 0, None]
    found = np.full(len(laws), -1)
    for label in range(_MOST_CLEAN_OUTPUTS):
        same = np.abs(laws - laws[(found < 0).argmax()]).sum(1) / 2 <= _SAME_LAW
        found[same & (found < 0)] = label
        if found.min() == 0:
            labels = np.zeros(moves.shape, int)
            labels[moves > 0] = found
            return labels
    return None


def split_noise(kernel: Float[Array, "s x y s"]) -> NoiseSplit | None:
    """None also for a kernel whose values cannot be seen."""
    known = known_value(kernel)
    if known is None or (labels := clean_outputs(known)) is None:
        return None
    members = np.eye(labels.max() + 1)[labels]
    pooled = jnp.einsum("sxtz,sxyt->zy", members, kernel)
    noise = pooled / pooled.sum(1, keepdims=True)
    clean = jnp.einsum("sxtz,sxt->sxzt", members, kernel.sum(2))
    return NoiseSplit(clean, noise, 2 * _SAME_LAW, labels)
