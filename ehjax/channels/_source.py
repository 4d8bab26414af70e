"""Input processes: Markov sources, and hidden Markov sources.

Either is one table `probs[h, w]` of a memory h and a letter w, which leads to the memory
(h·|W| + w) mod |H|. A Markov source's letter is its input u, and its memory the last few inputs. A
hidden source's letter is the pair u·|H| + h′. The outputs depend on the letters only through the
inputs, so both carry the same information.
"""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, Shaped

from ehjax.channels._parameters import short_repr
from ehjax.core._checks import float_array, probability_rows, size_of, whole_number, within_limit
from ehjax.core._precision import prefer_float64

MAX_ORDER = 8  # that can be asked of a search
LONGEST_HISTORY = 12  # of any source; `capacity` goes this far by itself
MAX_SOURCE_ENTRIES = 2**22
MAX_MEMORIES = 256


class MarkovSource(eqx.Module):
    """A Markov process on a channel's inputs u.

    Args:
        probs: `probs[history, u]`, with |U|^order rows. The newest symbol is the lowest digit of
            the history, so row h leads to row (h·|U| + u) mod |U|^order. One row means i.i.d.
    """

    probs: Float[Array, "history u"]

    def __init__(self, probs: Float[ArrayLike, "history u"] | list) -> None:
        within_limit(size_of(probs), MAX_SOURCE_ENTRIES, "the source")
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


class HiddenMarkovSource(eqx.Module):
    """A process on a channel's inputs u that is driven by a hidden memory z.

    A few memories often do as well as a Markov source of high order, with far fewer parameters.

    Args:
        probs: `probs[z, u, z′]` = p(u, z′ | z), so that each `probs[z]` sums to 1.
    """

    probs: Float[Array, "z u z"]

    def __init__(self, probs: Float[ArrayLike, "z u z"] | list) -> None:
        array = _hidden_table(probs, "probs")
        self.probs = probability_rows(_as_letters(array), "probs[z]").reshape(array.shape)

    def __repr__(self) -> str:
        is_table = len(getattr(self.probs, "shape", ())) >= 3
        return short_repr(self, memories=self.memories if is_table else None, probs=self.probs)

    @staticmethod
    @prefer_float64
    def from_logits(logits: Float[ArrayLike, "z u z"]) -> "HiddenMarkovSource":
        """The source whose `probs[z]` is the softmax of any real `logits[z]`, for training.

        Start from random logits: from equal ones, no gradient tells the memories apart.
        """
        return HiddenMarkovSource(jax.nn.softmax(_hidden_table(logits, "logits"), axis=(1, 2)))

    @property
    def memories(self) -> int:
        """How many values z takes."""
        return np.shape(self.probs)[-1]


Source = MarkovSource | HiddenMarkovSource


def _hidden_table(table: Any, name: str) -> Float[Array, "z u z"]:
    within_limit(size_of(table), MAX_SOURCE_ENTRIES, "the source")
    array = float_array(table, name)
    _check_hidden_shape(array.shape, name)
    return array


def _check_hidden_shape(shape: tuple[int, ...], name: str) -> None:
    if len(shape) != 3 or shape[0] != shape[2]:
        raise ValueError(f"{name} must have shape (memories, inputs, memories), got {shape}")
    hidden_source_shape(shape[1], shape[0])


def _as_letters(probs: Float[Array, "*q z u z"]) -> Float[Array, "*q z w"]:
    return probs.reshape(*probs.shape[:-2], probs.shape[-2] * probs.shape[-1])


def hidden_source_shape(inputs: int, memories: int) -> tuple[int, int]:
    """The shape of a hidden source's table of letters, refused if past the limits."""
    memories = whole_number(memories, "the number of memories", 1, MAX_MEMORIES)
    within_limit((memories, inputs, memories), MAX_SOURCE_ENTRIES, "the source")
    return memories, inputs * memories


def next_memories(probs: Float[Array, "h w"]) -> Int[np.ndarray, "h w"]:
    return np.arange(probs.size).reshape(probs.shape) % len(probs)


def for_each_letter(table: Any, probs: Float[Array, "h w"]) -> Shaped[Array, "a w *b"]:
    """A table with the inputs on its second axis, such as a kernel, over this source's letters."""
    copies = probs.shape[-1] // table.shape[1]
    return table if copies == 1 else jnp.repeat(table, copies, axis=1)


class SourceClass(NamedTuple):
    """The sources that a search ranges over: Markov of an order, or hidden with some memories."""

    order: int = 0
    memories: int = 0

    def shape(self, inputs: int) -> tuple[int, int]:
        """That of the table of letters, refused if past the limits."""
        if self.memories:
            return hidden_source_shape(inputs, self.memories)
        return source_shape(inputs, self.order)

    def first_logits(self, iid: Float[Array, "1 u"]) -> Float[Array, "h w"]:
        """Close to an i.i.d. source with these logits.

        A hidden memory starts as a rough count of the slots since the last input other than 0,
        which on a harvesting channel stands for the charge. Noise breaks the remaining ties.
        """
        if not self.memories:
            return jnp.tile(iid, (iid.size**self.order, 1))
        memory, shape = np.arange(self.memories), (self.memories, iid.size, self.memories)
        counted = np.where(np.arange(iid.size) == 0, memory[:, None] + 1, memory[:, None] // 2)
        favoured = np.minimum(counted, self.memories - 1)[..., None] == memory
        logits = iid[..., None] + 3.0 * favoured + np.random.default_rng(0).normal(0, 0.3, shape)
        return logits.reshape(self.shape(iid.size))

    def source(self, probs: Float[Array, "*q h w"]) -> Source:
        return unchecked_source(probs, self.memories > 0)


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


def unchecked_source(probs: Any, hidden: bool = False) -> Any:
    """The source with this table of letters, which may have grid axes in front."""
    if hidden:
        *grid, memories, letters = probs.shape
        probs = probs.reshape(*grid, memories, letters // memories, memories)
    blank = HiddenMarkovSource([[[1.0]]]) if hidden else MarkovSource([[1.0]])
    return eqx.tree_at(lambda source: source.probs, blank, probs)


def is_hidden(source: Source) -> bool:
    return isinstance(source, HiddenMarkovSource)


def input_count(source: Source) -> int:
    return np.shape(source.probs)[-2 if is_hidden(source) else -1]


def memory_count(source: Source) -> int:
    """The histories of a Markov source, or the hidden memories. An i.i.d. source has 1."""
    return np.shape(source.probs)[-1 if is_hidden(source) else -2]


def check_source(source: Any, inputs: int, grid: tuple[int, ...]) -> Source:
    """A checked copy of one source, or one for each q, on the inputs that the channel takes."""
    if not isinstance(source, Source):
        raise ValueError(
            f"expected a MarkovSource or a HiddenMarkovSource, got {type(source).__name__}; "
            "write MarkovSource(probs)"
        )
    probs = letter_probs(source)
    if input_count(source) != inputs:
        raise ValueError(
            f"the source has {input_count(source)} inputs, but the channel takes {inputs}"
        )
    if (own_grid := probs.shape[:-2]) and own_grid != grid:
        raise ValueError(f"sources of grid shape {own_grid} need a q of the same shape")
    return unchecked_source(probs, is_hidden(source))


def probs_per_q(source: Source, grid: tuple[int, ...]) -> Float[Array, "*q h w"]:
    probs = letter_probs(source)
    return jnp.broadcast_to(probs, grid + probs.shape[-2:])


def letter_probs(source: Source) -> Float[Array, "*q h w"]:
    """Pytree edits bypass the constructor, so its checks are repeated where a source is used."""
    probs = float_array(source.probs, "probs")
    if is_hidden(source):
        _check_hidden_shape(probs.shape[-3:], "probs")
        probs = _as_letters(probs)
    else:
        _check_shape(probs.shape)
    try:
        return probability_rows(probs, "probs")
    except ValueError as error:
        raise ValueError(
            f"the source was edited after it was built, and {error}; to train a source, optimise "
            f"logits and build it with {type(source).__name__}.from_logits"
        ) from None
