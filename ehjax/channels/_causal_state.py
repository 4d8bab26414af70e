"""A finite-state channel with causal CSI at the transmitter, of the whole state or a part of it.

Without feedback the transmitter still knows each *transition*: what it observed of the state, its
own symbol, and what it observes of the next state. That can tell it something about the output.
"""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ehjax.channels._channel import MAX_KERNEL_ENTRIES, NoiseSplit, static_table
from ehjax.channels._finite_state import (
    KernelChannel,
    checked_start,
    kernel_array,
    numbered,
    unchecked_channel,
)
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
from ehjax.core._derivatives import warn_of_ambiguous_gradient

# Up to this many maps, the search for a lower end uses them all.
_MOST_LISTED = 64
_MOST_LINKED_OUTPUTS = 2048
_MOST_CLEAN_OUTPUTS = 64
# In total variation. Distributions this close differ by rounding, which the bounds allow for.
_SAME_DISTRIBUTION = 1e-13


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
            all feasible Shannon strategies. They narrow sources and searches, but no capacity.
        observed: For partial CSI, a label for each state: the transmitter sees only `observed[s]`.
            States with one label must have the same feasible symbols. The lower end of `capacity`
            then reads only the labels, while its upper end is that of full CSI.

    Attributes:
        observed: The labels, numbered from 0 in their order. None if the whole state is seen.
    """

    observed: tuple[int, ...] | None = eqx.field(static=True)
    _feasible: tuple[tuple[bool, ...], ...] = eqx.field(static=True, repr=False)
    _chosen_strategies: tuple[tuple[int, ...], ...] | None = eqx.field(static=True, repr=False)

    def __init__(
        self,
        kernel: Float[ArrayLike, "*batch s x y s"] | list,
        feasible: Bool[ArrayLike, "s x"] | list | None = None,
        start: int | Sequence[int] | None = None,
        *,
        strategies: Int[ArrayLike, "u s"] | list | None = None,
        observed: Sequence[Hashable] | ArrayLike | None = None,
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
        self.observed = checked_observed(observed, allowed, range(len(allowed)))
        self._chosen_strategies = None
        if strategies is not None:
            table = checked_strategies(strategies, allowed)
            for u, s in np.argwhere(table != table[:, self._observed]):
                raise ValueError(f"strategy {u} reads more of state {s} than is observed")
            self._chosen_strategies = frozen(table)
        warn_of_ambiguous_gradient(self.kernel, "kernel", other_axes=(-4, -3, -1))

    @property
    def feasible(self) -> Bool[np.ndarray, "s x"]:
        """Whether each symbol can be sent in each state."""
        return np.array(self._feasible)

    @property
    def strategies(self) -> Int[np.ndarray, "u s"]:
        """The symbol that each input u of a source sends in each state."""
        if self._chosen_strategies is not None:
            return np.array(self._chosen_strategies)
        feasible = self._feasible_by_label
        self._check_size(math.prod(feasible.sum(1).tolist()), "; pass a few of them as strategies=")
        return every_strategy(feasible)[:, self._label_of]

    @property
    def _sees_state(self) -> bool:
        return True

    @property
    def _observed(self) -> Int[np.ndarray, " s"]:
        return np.unique(self._label_of, return_index=True)[1][self._label_of]

    @property
    def _label_of(self) -> Int[np.ndarray, " s"]:
        return np.array(self.observed or range(len(self._feasible)))

    @property
    def _feasible_by_label(self) -> Bool[np.ndarray, "label x"]:
        return self.feasible[np.unique(self._label_of, return_index=True)[1]]

    @property
    def _informed(self) -> "CausalStateChannel":
        return self if self.observed is None else self._with(observed=None)

    @property
    def _driven_kernel(self) -> Float[Array, "*batch s u y s"]:
        return _sending(self.input_kernel, self.strategies.T)

    @property
    def _kernel_shape(self) -> Shape:
        return self._check_size(len(self.strategies))

    @property
    def _listed_strategies(self) -> Int[np.ndarray, "u s"]:
        feasible = self._feasible_by_label
        if self._chosen_strategies is None and math.prod(feasible.sum(1).tolist()) > _MOST_LISTED:
            return ordered_strategies(feasible)[:, self._label_of]
        return self.strategies

    @property
    def _heard(self) -> Int[Array | np.ndarray, " y"]:
        if (outputs := self._symbol_shape[2]) > _MOST_LINKED_OUTPUTS:
            return np.zeros(outputs, int)
        return _first_linked(self.input_kernel > 0, self._observed)

    def _split_noise(self) -> NoiseSplit | None:
        """None also if the kernel's values cannot be seen."""
        kernel = jnp.asarray(self.input_kernel)
        known = None if self.observed else known_value(kernel)
        if known is None or (labels := clean_outputs(known)) is None:
            return None
        members = np.eye(labels.max() + 1)[labels]
        pooled = jnp.einsum("sxtz,sxyt->zy", members, kernel)
        noise = pooled / pooled.sum(1, keepdims=True)
        clean = jnp.einsum("sxtz,sxt->sxzt", members, kernel.sum(2))
        return NoiseSplit(clean, noise, 2 * _SAME_DISTRIBUTION, labels)

    @property
    def _arguments(self) -> dict[str, Any]:
        own = {"feasible": self._feasible, "strategies": self._chosen_strategies}
        return super()._arguments | own | {"observed": self.observed}

    def _checked_fields(self) -> dict[str, Any]:
        fields = super()._checked_fields()
        _checked_feasible(self._feasible, fields["kernel"].shape[-4:-2])
        return fields

    def _checked(self) -> Any:
        """A transmitter that observes nothing has no CSI, and so gets the bounds for that case."""
        checked = super()._checked()
        is_blind = self.observed is not None and not any(self.observed)
        if is_blind and self.feasible.all() and self._chosen_strategies is None:
            return unchecked_channel(checked.kernel, self.start, self._labels)
        return checked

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


def checked_observed(
    observed: Any, feasible: Bool[np.ndarray, "s x"], states: Sequence[Hashable]
) -> tuple[int, ...] | None:
    if observed is None:
        return None
    labels = numbered(observed, len(states), "observed", "states").tolist()
    for state, first in enumerate(map(labels.index, labels)):
        if (feasible[state] != feasible[first]).any():
            raise ValueError(
                f"the transmitter cannot tell state {states[state]!r:.60} from "
                f"{states[first]!r:.60}, so it cannot know what is feasible; let it see more, or "
                "let a symbol that fails act as another"
            )
    return tuple(labels) if len(set(labels)) < len(labels) else None


@jit_brief()
def _first_linked(possible: Bool[Array, "s x y s"], observed: Int[Array, " s"]) -> Int[Array, " y"]:
    """Outputs are linked if one transition can give either, or through a chain of such links."""
    by_states = possible.transpose(0, 3, 1, 2).astype(jnp.float32)
    by_observed = jnp.zeros_like(by_states).at[observed[:, None], observed].add(by_states)
    rows = by_observed.reshape(-1, possible.shape[2])
    return reachability(rows.T @ rows).argmax(1)


def clean_outputs(kernel: Float[np.ndarray, "s x y s"]) -> Int[np.ndarray, "s x s"] | None:
    """Number the transitions by their distribution of the output; None if there are too many."""
    moves = kernel.sum(2)
    rows = kernel.swapaxes(2, 3)[moves > 0] / moves[moves > 0, None]
    found = np.full(len(rows), -1)
    for label in range(_MOST_CLEAN_OUTPUTS):
        same = np.abs(rows - rows[(found < 0).argmax()]).sum(1) / 2 <= _SAME_DISTRIBUTION
        found[same & (found < 0)] = label
        if found.min() == 0:
            labels = np.zeros(moves.shape, int)
            labels[moves > 0] = found
            return labels
    return None
