"""A channel with a finite state that its transmitter sees.

What a transmitter that sees the state can infer about the outputs, read off the kernel.

It knows each slot's state, its own symbol and the next state.
"""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ehjax.channels._channel import MAX_KERNEL_ENTRIES, NoiseSplit, static_table
from ehjax.channels._finite_state import KernelChannel, checked_start, kernel_array
from ehjax.channels._parameters import Shape
from ehjax.channels._strategies import (
    checked_strategies,
    every_strategy,
    frozen,
    ordered_strategies,
)
from ehjax.core._chains import reachability
from ehjax.core._checks import known_value, probability_rows, within_limit
from ehjax.core._compiling import jit_brief
from ehjax.core._derivatives import warn_of_ambiguous_slope

# Up to this many maps, the search for a lower end uses them all.
_MOST_LISTED = 64


class CausalStateChannel(KernelChannel):
    """A channel whose transmitter sees each state before it sends, while the receiver does not.

    The transmitter may remember all that it saw. Sources drive it through `strategies`.
    `channel_from_rule` builds one without a tensor.

    Args:
        kernel: `kernel[s, x, y, s_next]` = p(y, s′ | x, s) for the symbol x. Further axes in front
            hold a batch of channels, and give results of that shape.
        feasible: `feasible[s, x]`, whether x can be sent in state s; by default always. Only those
            entries of the kernel are read, and each of them sums to 1.
        start: The first state, which both sides know. States that it cannot reach play no part.
            A bracket spans all the first states of a list, and by default every state.
        strategies: `strategies[u, s]`, the symbol that input u sends in each state. By default
            every feasible map. They narrow sources and searches, and change no capacity.
    """

    _feasible: tuple[tuple[bool, ...], ...] = eqx.field(static=True, repr=False)
    _chosen_strategies: tuple[tuple[int, ...], ...] | None = eqx.field(static=True, repr=False)

    def __init__(
        self,
        kernel: Float[ArrayLike, "*batch s x y s"] | list,
        feasible: Bool[ArrayLike, "s x"] | list | None = None,
        start: int | Sequence[int] | None = None,
        *,
        strategies: Int[ArrayLike, "u s"] | list | None = None,
        **copied: Any,
    ) -> None:
        # `dataclasses.replace` passes the private fields to the constructor too.
        for name in copied.keys() - {"_feasible", "_chosen_strategies"}:
            raise TypeError(f"CausalStateChannel got an unexpected keyword argument {name!r}")
        feasible = copied.get("_feasible") if feasible is None else feasible
        strategies = copied.get("_chosen_strategies") if strategies is None else strategies
        array = kernel_array(kernel)
        allowed = _checked_feasible(feasible, array.shape[-4:-2])
        sent = np.where(allowed, np.arange(allowed.shape[1]), allowed.argmax(1)[:, None])
        self.kernel = probability_rows(_sending(array, sent), "kernel", law_axes=2)
        self.start, self._labels = checked_start(start, len(allowed)), None
        self._feasible = frozen(allowed)
        self._chosen_strategies = None
        if strategies is not None:
            self._chosen_strategies = frozen(checked_strategies(strategies, allowed))
        warn_of_ambiguous_slope(self.kernel, "kernel", other_axes=(-4, -3, -1))

    @property
    def feasible(self) -> Bool[np.ndarray, "s x"]:
        """Whether each symbol can be sent in each state."""
        return np.array(self._feasible)

    @property
    def strategies(self) -> Int[np.ndarray, "u s"]:
        """The symbol that each input u of a source sends in each state."""
        if self._chosen_strategies is not None:
            return np.array(self._chosen_strategies)
        self._check_size(self._map_count, "; pass a few of them as strategies=")
        return every_strategy(self.feasible)

    @property
    def _sees_state(self) -> bool:
        return True

    @property
    def _driven_kernel(self) -> Float[Array, "*batch s u y s"]:
        return _sending(self.input_kernel, self.strategies.T)

    @property
    def _kernel_shape(self) -> Shape:
        return self._check_size(len(self.strategies))

    @property
    def _listed_strategies(self) -> Int[np.ndarray, "u s"]:
        if self._chosen_strategies is None and self._map_count > _MOST_LISTED:
            return ordered_strategies(self.feasible)
        return self.strategies

    @property
    def _heard(self) -> Int[Array | np.ndarray, " y"]:
        return heard_outputs(self.input_kernel)

    def _split_noise(self) -> NoiseSplit | None:
        return split_noise(jnp.asarray(self.input_kernel))

    @property
    def _arguments(self) -> dict[str, Any]:
        own = {"feasible": self._feasible, "strategies": self._chosen_strategies}
        return super()._arguments | own

    def _checked_fields(self) -> dict[str, Any]:
        fields = super()._checked_fields()
        _checked_feasible(self._feasible, fields["kernel"].shape[-4:-2])
        return fields

    def _check_size(self, inputs: int, advice: str = "") -> Shape:
        states, _, outputs, _ = self._symbol_shape
        shape = states, inputs, outputs, states
        within_limit(shape, MAX_KERNEL_ENTRIES, "the kernel over the strategies", advice)
        return shape


def _sending(
    kernel: Float[Array, "*batch s x y s"], symbols: Int[np.ndarray, "s u"]
) -> Float[Array, "*batch s u y s"]:
    return kernel[..., np.arange(len(symbols))[:, None], symbols, :, :]


def _checked_feasible(feasible: Any, shape: Shape) -> Bool[np.ndarray, "s x"]:
    table = np.ones(shape) if feasible is None else static_table(feasible, "feasible")
    if table.shape != shape or not np.isin(table, (0, 1)).all():
        raise ValueError(
            f"feasible must hold True or False for each state and symbol, in shape {shape}; "
            f"got {feasible!r:.60}"
        )
    for state in np.flatnonzero(~table.any(1)):
        raise ValueError(f"state {state} has no feasible symbol")
    return table == 1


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
