"""Shannon strategies: tables `strategies[u, s]` of the symbol that input u sends in each state.

A transmitter with causal CSI codes over such maps in place of symbols (Shannon, "Channels with
side information at the transmitter", 1958).
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ehjax.channels._channel import static_table
from ehjax.channels.noise._matrices import alphabet_size
from ehjax.core._checks import whole_number

MAX_BATTERY = 256
MAX_MODES = 4096  # the minutes of a day, in two modes
# At the start of a search, the weight of all other strategies against "send if you can".
_EXPLORING = 0.1
_MOST_THRESHOLDS = 6


def threshold_strategies(
    battery: int, alphabet: int = 2, costs: Sequence[int] | None = None
) -> Int[np.ndarray, "u level"]:
    """Silence, and "send x if at least k units are there" for every symbol x and threshold k.

    Their number grows linearly with the battery, where all strategies grow exponentially.

    Args:
        battery: The most energy that a slot can start with. In harvest-first order that is the
            battery plus one harvest.
        alphabet: The number of input symbols.
        costs: The energy of each symbol; by default 1 for all but symbol 0.
    """
    levels = np.arange(whole_number(battery, "battery", 0, 2 * MAX_BATTERY) + 1)
    sending = [
        symbol * (levels >= threshold)
        for symbol, cost in enumerate(symbol_costs(costs, alphabet_size(alphabet)))
        for threshold in levels[cost:]
        if symbol
    ]
    return np.stack([np.zeros_like(levels), *sending])


def every_strategy(feasible: Bool[np.ndarray, "s x"]) -> Int[np.ndarray, "u s"]:
    """Every map from a row of `feasible` to an input it allows, silence first."""
    return np.array(list(itertools.product(*(np.flatnonzero(row) for row in feasible))))


def ordered_strategies(feasible: Bool[np.ndarray, "s x"]) -> Int[np.ndarray, "u s"]:
    """A few maps for many states: the first feasible symbol, and "x from some state on"."""
    maps = [feasible.argmax(1)]
    for symbol, allowed in enumerate(feasible.T):
        states = np.flatnonzero(allowed & (maps[0] != symbol))
        for skipped in sparse_thresholds(len(states)) if len(states) else ():
            maps.append(
                np.where(np.isin(np.arange(len(allowed)), states[skipped:]), symbol, maps[0])
            )
    return np.array(maps)


def sparse_thresholds(count: int) -> Int[np.ndarray, " few"]:
    """Numbers below `count`, spaced geometrically: one unit matters only near an empty battery."""
    return np.unique(np.geomspace(1, count, _MOST_THRESHOLDS).round().astype(int)) - 1


def frozen(table: np.ndarray) -> tuple[tuple[Any, ...], ...]:
    """A table as something hashable, for a static field."""
    return tuple(map(tuple, table.tolist()))


def eager_weights(
    strategies: Int[np.ndarray, "u level"], alphabet: int, sending: Float[Array, ""]
) -> Float[Array, " u"]:
    """Weights for a search to start from: "send if you can" with `sending`, and else silence.

    The uniform distribution on a large battery's strategies is on a plateau far below the maximum.
    """
    levels_used = (strategies[..., None] == np.arange(1, alphabet)).sum(1)
    eager = np.eye(len(levels_used))[levels_used.argmax(0)].mean(0)
    return (sending * (eager + _EXPLORING / eager.size)).at[0].add(1 - sending)


def symbol_costs(costs: Sequence[int] | None, alphabet: int) -> tuple[int, ...]:
    if costs is None:
        return (0,) + (1,) * (alphabet - 1)
    if np.shape(costs) != (alphabet,):
        raise ValueError(f"costs needs one entry for each of the {alphabet} symbols, got {costs!r}")
    if any(isinstance(cost, float | np.floating) and cost % 1 > 0 for cost in costs):
        raise ValueError(
            f"a cost must be a whole number, got {costs!r:.60}. Measure energy in a smaller unit: "
            "for a cost of 1.5, halve the unit, which doubles costs, battery and harvest_size"
        )
    checked = tuple(whole_number(cost, "a cost", 0, 2 * MAX_BATTERY) for cost in costs)
    if checked[0] != 0:
        raise ValueError(f"symbol 0 is the free symbol, so costs[0] must be 0, got {checked[0]}")
    return checked


def checked_strategies(
    strategies: Any, feasible: Bool[np.ndarray, "s x"], column: str = "state"
) -> Int[np.ndarray, "u s"]:
    """`column` says what a row of `feasible` stands for."""
    table, (count, alphabet) = static_table(strategies, "strategies"), feasible.shape
    if table.shape[1:] != (count,) or not np.isin(table, np.arange(alphabet)).all():
        raise ValueError(
            f"strategies must have one column for each {column} 0 to {count - 1}, and hold symbols "
            f"from 0 to {alphabet - 1}; got {strategies!r:.60}"
        )
    symbols = table.astype(int)
    for strategy, place in np.argwhere(~feasible[np.arange(count), symbols]):
        raise ValueError(
            f"strategy {strategy} sends symbol {symbols[strategy, place]} "
            f"{'in' if column == 'state' else 'at'} {column} {place}, where it is not feasible"
        )
    return symbols
