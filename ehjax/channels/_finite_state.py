"""A finite-state channel, given by its kernel p(y, s′ | x, s) and perhaps its first state."""

import contextlib
import numbers
from collections.abc import Hashable, Iterable, Mapping, Sequence, Set
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ehjax.channels._channel import MAX_KERNEL_ENTRIES, Channel
from ehjax.channels._parameters import Shape, batch_shapes, short_repr
from ehjax.core._checks import (
    float_array,
    is_traced,
    is_whole,
    known_value,
    probability_rows,
    size_of,
    within_limit,
)
from ehjax.core._derivatives import warn_of_ambiguous_gradient


class Labels(NamedTuple):
    states: tuple[Hashable, ...]
    inputs: tuple[Hashable, ...]
    outputs: tuple[Hashable, ...]


Start = int | tuple[int, ...] | None


class KernelChannel(Channel):
    """What the two kinds of channel that are given by a kernel share."""

    kernel: Float[Array, "*batch s x y s"]
    start: Start = eqx.field(static=True)
    _labels: Labels | None = eqx.field(static=True, init=False, repr=False)

    def __repr__(self) -> str:
        if len(getattr(self.kernel, "shape", ())) < 4:
            return short_repr(self, kernel=self.kernel)
        sizes = dict(zip(Labels._fields, self._symbol_shape, strict=False))
        known = {"start": self.start, "observed": getattr(self, "observed", None)}
        return short_repr(self, **sizes, **known, batch=self._grid or None)

    @property
    def states(self) -> tuple[Hashable, ...]:
        """The label of each state: that which a rule gave it, or else its number."""
        return self._label_lists.states

    @property
    def inputs(self) -> tuple[Hashable, ...]:
        """The label of each symbol."""
        return self._label_lists.inputs

    @property
    def outputs(self) -> tuple[Hashable, ...]:
        """The label of each output."""
        return self._label_lists.outputs

    @property
    def input_kernel(self) -> Float[Array, "*batch s x y s"]:
        """The kernel, in which a state that `start` cannot reach acts as `start` does."""
        return from_start(self.kernel, self._first_states)

    @property
    def _label_lists(self) -> Labels:
        return self._labels or Labels(*(tuple(range(size)) for size in self._symbol_shape[:3]))

    @property
    def _symbol_shape(self) -> Shape:
        return np.shape(self.kernel)[-4:]

    @property
    def _first_states(self) -> tuple[int, ...] | None:
        return first_states(self.start)

    @property
    def _arguments(self) -> dict[str, Any]:
        return {"kernel": self.kernel, "start": self.start}

    def _batch_shapes(self) -> dict[str, Shape]:
        return batch_shapes(self, kernel=4)

    def _checked_fields(self) -> dict[str, Any]:
        kernel = probability_rows(kernel_array(self.kernel), "kernel", law_axes=2)
        checked_start(self.start, kernel.shape[-1])
        return {"kernel": kernel}


class FiniteStateChannel(KernelChannel):
    """A channel whose state neither the transmitter nor the receiver sees.

    A transmitter that does see it, as one sees its own battery, needs `CausalStateChannel`.

    Args:
        kernel: `kernel[s, u, y, s_next]` = p(y, s′ | u, s). Each `kernel[s, u]` sums to 1. Further
            axes in front hold a batch of channels, and give results of that shape.
        start: The first state, which both sides know. States that it cannot reach play no part.
            A bracket spans all the first states of a list, and by default every state.
    """

    def __init__(
        self,
        kernel: Float[ArrayLike, "*batch s u y s"] | list,
        start: int | Sequence[int] | None = None,
    ) -> None:
        self.kernel = probability_rows(kernel_array(kernel), "kernel", law_axes=2)
        self.start, self._labels = checked_start(start, self.kernel.shape[-1]), None
        warn_of_ambiguous_gradient(self.kernel, "kernel", other_axes=(-4, -3, -1))


def unchecked_channel(kernel: Any, start: Any, labels: Labels | None) -> FiniteStateChannel:
    """For a kernel that was built from checked parts."""
    fields = {"kernel": kernel, "start": checked_start(start, kernel.shape[-1]), "_labels": labels}
    return FiniteStateChannel(np.ones((1, 1, 1, 1)))._with(**fields)


def kernel_array(kernel: Any) -> Float[Array, "*batch s x y s"]:
    """Check the size and the shape, but not yet the probabilities."""
    within_limit(size_of(kernel), MAX_KERNEL_ENTRIES, "the kernel")
    array = float_array(kernel, "kernel")
    if array.ndim < 4 or array.shape[-4] != array.shape[-1]:
        advice = "; for a matrix write MemorylessChannel(matrix)" if array.ndim == 2 else ""
        raise ValueError(
            f"kernel must have shape (states, inputs, outputs, states), got {array.shape}{advice}"
        )
    return array


def checked_start(start: Any, count: int, what: str = "state") -> Start:
    if start is None:
        return None
    if any(map(is_traced, jax.tree.leaves(start))):
        raise ValueError("start sets the channel's structure, so it cannot be traced")
    within_limit(size_of(start), MAX_KERNEL_ENTRIES, "start")
    listed = np.ravel(np.asarray(start, object)).tolist()
    if not listed or not all(is_whole(one) and 0 <= one < count for one in listed):
        raise ValueError(
            f"start must be a {what} from 0 to {count - 1}, or a list of them; got {start!r:.60}"
        )
    distinct = tuple(sorted({int(one) for one in listed}))
    if len(distinct) < len(listed):
        raise ValueError(f"start names a {what} twice in {start!r:.60}; it takes no probabilities")
    return distinct[0] if len(distinct) == 1 else distinct


def first_states(start: Start) -> tuple[int, ...] | None:
    return (start,) if isinstance(start, int) else start


def from_start(
    kernel: Float[Array, "*batch s x y s"], first: tuple[int, ...] | None
) -> Float[Array, "*batch s x y s"]:
    """Each state out of reach becomes a copy of a first state, so no number depends on it."""
    if first is None:
        return kernel
    xp: Any = jnp if is_traced(kernel) else np
    known = known_value(kernel)
    possible = (kernel if known is None else known) > 0
    reached = reachable(possible.any((-3, -2)), np.isin(np.arange(kernel.shape[-1]), first))
    return xp.where(reached[..., None, None, None], kernel, kernel[..., first[0], None, :, :, :])


def reachable(moves: Bool[Any, "*batch s s"], first: Bool[np.ndarray, " s"]) -> Any:
    """Whether each state can be reached from one of the first."""

    def spread(reached: Any) -> Any:
        return reached | (reached[..., None] & moves).any(-2)

    reached = np.broadcast_to(first, moves.shape[:-1])
    if is_traced(moves):
        return jax.lax.while_loop(lambda now: (spread(now) != now).any(), spread, reached)
    while ((wider := spread(reached)) != reached).any():
        reached = wider
    return reached


def checked_label(label: Any, name: str) -> Hashable:
    try:
        hash(label)
    except TypeError:
        raise ValueError(
            f"{name} must be hashable, such as a Python number or a tuple; got {label!r:.60}"
        ) from None
    for part in label if isinstance(label, tuple | frozenset) else ():
        checked_label(part, name)
    if isinstance(label, numbers.Number) and label != label:
        raise ValueError(f"{name} holds NaN, but NaN differs from itself; use None instead")
    return label


def in_order(labels: Iterable[Any]) -> tuple[Hashable, ...]:
    """Each label once: sorted if they can be, and otherwise as they first come."""
    distinct = list(dict.fromkeys(labels))
    with contextlib.suppress(TypeError):
        return tuple(sorted(distinct))
    return tuple(distinct)


def numbered(labels: Any, count: int, name: str, of: str) -> Int[np.ndarray, " count"]:
    """For one label for each of `count` things, the place of each in `in_order`."""
    if isinstance(labels, Mapping | Set) or size_of(labels)[:1] != (count,):
        raise ValueError(f"{name} must list a label for each of {count} {of}, got {labels!r:.60}")
    if any(map(is_traced, jax.tree.leaves(labels))):
        raise ValueError(f"{name} sets the channel's structure, so it cannot be traced")
    listed = labels.tolist() if hasattr(labels, "tolist") else labels
    order = in_order(checked_label(label, f"each label of {name}") for label in listed)
    places = {label: place for place, label in enumerate(order)}
    return np.array([places[label] for label in listed])
