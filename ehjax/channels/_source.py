"""Markov input processes."""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ehjax.channels._parameters import short_repr
from ehjax.core._checks import float_array, probability_rows, whole_number, within_limit
from ehjax.core._precision import prefer_float64

MAX_ORDER = 8  # that can be asked of a search
LONGEST_HISTORY = 12  # of any source; `capacity` goes this far by itself
MAX_SOURCE_ENTRIES = 2**22


class MarkovSource(eqx.Module):
    """A Markov law on a channel's inputs u.

    Args:
        probs: `probs[history, u]`, with |U|^order rows. The newest symbol is the lowest digit of
            the history, so row h leads to row (h·|U| + u) mod |U|^order. One row means i.i.d.
    """

    probs: Float[Array, "history u"]

    def __init__(self, probs: Float[ArrayLike, "history u"] | list) -> None:
        if hasattr(probs, "shape"):
            within_limit(np.shape(probs), MAX_SOURCE_ENTRIES, "the source")
        array = float_array(probs, "probs")
        if array.ndim != 2:
            raise ValueError(
                f"probs must have shape (histories, inputs), got {array.shape}; "
                "an i.i.d. source is one row, such as [[0.4, 0.6]]"
            )
        _check_shape(array.shape)
        self.probs = probability_rows(array, "probs")

    def __repr__(self) -> str:
        is_table = len(getattr(self.probs, "shape", ())) >= 2
        return short_repr(self, order=self.order if is_table else None, probs=self.probs)

    @staticmethod
    @prefer_float64
    def from_logits(logits: Float[ArrayLike, "history u"]) -> "MarkovSource":
        """The source whose rows are the softmax of any real `logits`, for use with `optimize`."""
        return MarkovSource(jax.nn.softmax(jnp.asarray(float_array(logits, "logits"))))

    @property
    def order(self) -> int:
        """How many past symbols the next one depends on."""
        return _order(*np.shape(self.probs)[-2:])


def source_shape(inputs: int, order: int) -> tuple[int, int]:
    """The shape of `probs`, refused if past the limits."""
    shape = (inputs ** whole_number(order, "the Markov order", 0, MAX_ORDER), inputs)
    within_limit(shape, MAX_SOURCE_ENTRIES, f"a source of order {order} on {inputs} inputs")
    return shape


def _check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) < 2:
        raise ValueError(f"probs must have shape (histories, inputs), got {shape}")
    histories, inputs = shape[-2:]
    if inputs ** _order(histories, inputs) != histories:
        raise ValueError(f"probs has {histories} rows, which is not a power of {inputs} inputs")
    whole_number(_order(histories, inputs), "the Markov order", 0, LONGEST_HISTORY)
    within_limit(shape[-2:], MAX_SOURCE_ENTRIES, "the source")


def _order(histories: int, inputs: int) -> int:
    return round(math.log(histories, inputs)) if inputs > 1 else 0


@functools.partial(jax.jit, static_argnums=1)
def symmetric_source(attempt: Float[Array, "*q pattern"], alphabet: int) -> MarkovSource:
    """The source that attempts as a binary source does, with a uniform non-zero symbol each time.

    `attempt` holds the probability of an attempt after each pattern of past attempts.
    """
    order = _order(attempt.shape[-1], 2)
    places = np.arange(order)
    digits = np.arange(alphabet**order)[:, None] // alphabet**places % alphabet
    sending = attempt[..., (digits > 0) @ 2**places, None]
    probs = jnp.where(np.arange(alphabet) == 0, 1 - sending, sending / (alphabet - 1))
    return unchecked_source(probs)


def unchecked_source(probs: Any) -> MarkovSource:
    """A source that may have grid axes in front."""
    return eqx.tree_at(lambda source: source.probs, MarkovSource([[1.0]]), probs)


def check_source(source: Any, inputs: int, grid: tuple[int, ...]) -> MarkovSource:
    """A checked copy of one source, or one for each q, on the inputs that the channel takes."""
    if not isinstance(source, MarkovSource):
        raise ValueError(
            f"expected a MarkovSource, got {type(source).__name__}; write MarkovSource(probs)"
        )
    probs = _checked_probs(source)
    *own_grid, _, symbols = probs.shape
    if symbols != inputs:
        raise ValueError(f"the source has {symbols} inputs, but the channel takes {inputs}")
    if own_grid and tuple(own_grid) != grid:
        raise ValueError(f"sources of grid shape {tuple(own_grid)} need a q of the same shape")
    return unchecked_source(probs)


def probs_per_q(source: MarkovSource, grid: tuple[int, ...]) -> Float[Array, "*q h u"]:
    probs = _checked_probs(source)
    return jnp.broadcast_to(probs, grid + probs.shape[-2:])


def _checked_probs(source: MarkovSource) -> Float[Array, "*q h u"]:
    """Pytree edits bypass the constructor, so its checks are repeated where a source is used."""
    probs = float_array(source.probs, "probs")
    _check_shape(probs.shape)
    try:
        return probability_rows(probs, "probs")
    except ValueError as error:
        raise ValueError(
            f"the source was edited after it was built, and {error}; to train a source, optimise "
            "logits and build it with MarkovSource.from_logits"
        ) from None
