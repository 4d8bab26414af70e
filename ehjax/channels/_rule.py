"""A channel from a few lines of Python that say what happens in one slot."""

import itertools
import warnings
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ehjax.channels._causal_state import CausalStateChannel, checked_observed
from ehjax.channels._channel import MAX_KERNEL_ENTRIES
from ehjax.channels._finite_state import (
    FiniteStateChannel,
    Labels,
    checked_label,
    in_order,
    reachable,
)
from ehjax.channels.noise._matrices import MAX_ALPHABET
from ehjax.core._checks import (
    ROW_SUM_TOLERANCE,
    flag,
    float_array,
    is_traced,
    known_value,
    probability,
    size_of,
    within_limit,
)
from ehjax.core._derivatives import with_gradient_of

MAX_RULE_STATES = 1024
_ASKED_AGAIN = "when it is asked again; use values that equal themselves, such as strings or tuples"

Rule = Callable[[Any, Any], Iterable[tuple[Any, Hashable, Hashable]] | None]


class _Outcome(NamedTuple):
    state: Hashable
    symbol: Hashable
    output: Hashable
    next_state: Hashable
    chance: Any


def channel_from_rule(
    rule: Rule,
    inputs: Iterable[Hashable],
    start: Hashable,
    *,
    transmitter_sees_state: bool | Callable[[Any], Hashable],
) -> CausalStateChannel | FiniteStateChannel:
    """Build a channel from what happens in one slot. Its states are those that `start` leads to.

    States, inputs and outputs are any hashable values, such as tuples. The channel numbers them,
    and keeps the labels in `states`, `inputs` and `outputs`. States and outputs are sorted if
    they can be.

    Args:
        rule: `rule(state, input)` lists `(probability, output, next state)` for each outcome, or
            gives None if the input cannot be sent in that state. Whatever else the receiver learns
            goes into the output. Probabilities may be traced or have batch axes, so which outcomes
            are listed must not depend on their values.
        inputs: The symbols. If one of them is silence, put it first.
        start: The first state, which both sides know.
        transmitter_sees_state: Whether the transmitter sees each state before it sends, as it
            does its own battery. True gives a `CausalStateChannel`, and False a
            `FiniteStateChannel`. For partial CSI, give a function from the state to the part that
            it sees, such as `lambda state: state[0]`. That part must settle what is feasible.
    """
    part = transmitter_sees_state if callable(transmitter_sees_state) else None
    sees_state = part is not None or flag(transmitter_sees_state, "transmitter_sees_state")
    if not callable(rule):
        raise ValueError(f"rule must be a function of a state and an input, got {rule!r:.60}")
    symbols = _checked_inputs(inputs)
    outcomes = _explore(rule, symbols, checked_label(start, "start"), sees_state)
    labels = Labels(
        in_order(one.state for one in outcomes),
        symbols,
        in_order(one.output for one in outcomes),
    )
    index = [{label: i for i, label in enumerate(axis)} for axis in (*labels, labels.states)]
    places = np.array([list(map(dict.get, index, one[:4])) for one in outcomes]).T
    kernel = _kernel(places, [one.chance for one in outcomes], tuple(map(len, index)))
    first = index[0][start]
    _warn_of_states_at_an_edge(kernel, first, labels)
    if not sees_state:
        return FiniteStateChannel(kernel, first)._with(_labels=labels)
    feasible = np.zeros(kernel.shape[-4:-2], bool)
    feasible[places[0], places[1]] = True
    observed = None
    if part is not None:
        parts = list(map(part, labels.states))
        observed = checked_observed(parts, feasible, labels.states)
        if parts != list(map(part, labels.states)):
            raise ValueError(f"transmitter_sees_state gives other labels {_ASKED_AGAIN}")
    return CausalStateChannel(kernel, feasible, first, observed=observed)._with(_labels=labels)


def _explore(
    rule: Rule, symbols: tuple[Hashable, ...], start: Hashable, sees_state: bool
) -> list[_Outcome]:
    queue, seen, outputs, outcomes = [start], {start}, set(), []
    for state in queue:
        known = len(outcomes)
        for symbol in symbols:
            where = f"in state {state!r:.80} with input {symbol!r:.80}"
            listed = _outcomes(rule, state, symbol, where)
            if listed is None and not sees_state:
                raise ValueError(
                    f"{where} the rule gives None, but a transmitter that does not see the state "
                    "cannot know what is feasible; pass transmitter_sees_state=True, say what "
                    "happens if it tries, or use constrained for a limit on the inputs"
                )
            for one in listed or ():
                outcomes.append(one)
                outputs.add(one.output)
                if one.next_state not in seen:
                    seen.add(one.next_state)
                    queue.append(one.next_state)
            entries = len(seen) ** 2 * len(symbols) * len(outputs)
            if len(seen) > MAX_RULE_STATES or entries > MAX_KERNEL_ENTRIES:
                raise ValueError(
                    f"{where} the rule has found {len(seen):,} states and {len(outputs):,} "
                    f"outputs, the last state being {queue[-1]!r:.80}. The limits are "
                    f"{MAX_RULE_STATES:,} states and {MAX_KERNEL_ENTRIES:,} entries of the kernel; "
                    "cap whatever counts up, as with min(level + 1, battery)"
                )
        if len(outcomes) == known:
            raise ValueError(
                f"state {state!r:.80} has no feasible symbol: the rule gives None for each of the "
                f"inputs {list(symbols)!r:.80}"
            )
    return outcomes


def _outcomes(rule: Rule, state: Hashable, symbol: Hashable, where: str) -> list[_Outcome] | None:
    try:
        given = rule(state, symbol)
        listed: list[Any] = list(given) if isinstance(given, Iterable) else [given]
        again = list(rule(state, symbol) or ()) if isinstance(given, Iterable) else []
    except Exception as error:
        error.add_note(f"This was raised by the rule {where}.")
        raise
    if given is None:
        return None
    if not all(isinstance(one, tuple | list) and len(one) == 3 for one in listed):
        raise ValueError(
            f"{where} the rule must give None or a list of (probability, output, next state), "
            f"got {given!r:.80}"
        )
    name = f"{where} the rule's probabilities"
    chances = [_chance(one[0], name) for one in listed]
    total = known_value(sum(chances, np.zeros(())))
    if total is not None and (wrong := abs(total - 1) > ROW_SUM_TOLERANCE).any():
        raise ValueError(f"{name} sum to {total[wrong].flat[0]:.9g}, not 1")
    outcomes = [
        _Outcome(
            state,
            symbol,
            checked_label(output, f"{where} the output"),
            checked_label(next_state, f"{where} the next state"),
            chance,
        )
        for chance, (_, output, next_state) in zip(chances, listed, strict=True)
    ]
    if {tuple(one[1:]) for one in listed} != {tuple(one[1:]) for one in again}:
        raise ValueError(f"{where} the rule lists other outputs or next states {_ASKED_AGAIN}")
    return outcomes


def _chance(value: Any, name: str) -> Any:
    """A difference such as 1 − 0.9 − 0.1 can fall below 0 by rounding."""
    within_limit(size_of(value), MAX_KERNEL_ENTRIES, name)
    array = float_array(float(value) if hasattr(value, "denominator") else value, name)
    rounding = (array < 0) & (array > -1e-15) | (array > 1) & (array < 1 + 1e-15)
    if is_traced(array):
        return probability(with_gradient_of(jnp.where(rounding, array.round(), array), array), name)
    return probability(np.where(rounding, array.round(), array), name)


def _kernel(
    places: np.ndarray, chances: list[Any], shape: tuple[int, ...]
) -> Float[Array, "*batch s x y s"]:
    batch = np.broadcast_shapes(*map(np.shape, chances))
    within_limit((*batch, *shape), MAX_KERNEL_ENTRIES, "the kernel")
    if any(map(is_traced, chances)):
        entries = jnp.stack([jnp.broadcast_to(chance, batch) for chance in chances], -1)
        return jnp.zeros((*batch, *shape)).at[..., *places].add(entries)
    kernel: Any = np.zeros((*batch, *shape))
    for place, chance in zip(places.T, chances, strict=True):
        kernel[..., *place] += chance
    return kernel


def _warn_of_states_at_an_edge(kernel: Array, first: int, labels: Labels) -> None:
    known = known_value(kernel) if is_traced(kernel) else None
    if known is None:
        return
    reached = reachable((known > 0).any((-3, -2)), np.arange(known.shape[-1]) == first)
    for *_, state in np.argwhere(~reached)[:1]:
        warnings.warn(
            f"the channel is being differentiated where state {labels.states[state]!r} has "
            "probability 0. If your parameter opens the way to it, the gradient is wrong; take it "
            "1e-9 inside the edge",
            stacklevel=3,
        )


def _checked_inputs(inputs: Any) -> tuple[Hashable, ...]:
    if not isinstance(inputs, Iterable):
        raise ValueError(f"inputs must list the symbols, such as [0, 1]; got {inputs!r:.60}")
    listed = (
        inputs[: MAX_ALPHABET + 1].tolist() if isinstance(inputs, np.ndarray | Array) else inputs
    )
    symbols = tuple(
        checked_label(x, "each input") for x in itertools.islice(listed, MAX_ALPHABET + 1)
    )
    if not 0 < len(set(symbols)) == len(symbols) <= MAX_ALPHABET:
        raise ValueError(
            f"inputs must list from 1 to the limit of {MAX_ALPHABET:,} symbols, each once; "
            f"got {symbols!r:.60}"
        )
    return symbols
