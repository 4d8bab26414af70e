"""Shannon strategies: tables `strategies[u, level]` of the symbol sent at each energy level."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ehjax.channels.noise._matrices import alphabet_size
from ehjax.core._checks import float_array, known_value, whole_number

MAX_BATTERY = 256
MAX_MODES = 4096  # the minutes of a day, in two modes
# The weight of all other strategies at the start of a search, against the eager ones.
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
    """A few numbers below `count`. A few units more or less matter only near an empty battery."""
    return np.unique(np.geomspace(1, count, _MOST_THRESHOLDS).round().astype(int)) - 1


def frozen(table: np.ndarray) -> tuple[tuple[Any, ...], ...]:
    """A table as something hashable, for a static field."""
    return tuple(map(tuple, table.tolist()))


def eager_law(
    strategies: Int[np.ndarray, "u level"], alphabet: int, sending: Float[Array, ""]
) -> Float[Array, " u"]:
    """Weights for a search to start from: silence, and "send if you can" with chance `sending`.

    A uniform law on the strategies of a large battery lies on a plateau far below the maximum.
    """
    levels_used = (strategies[..., None] == np.arange(1, alphabet)).sum(1)
    eager = np.eye(len(levels_used))[levels_used.argmax(0)].mean(0)
    return (sending * (eager + _EXPLORING / eager.size)).at[0].add(1 - sending)


def symbol_costs(costs: Sequence[int] | None, alphabet: int) -> tuple[int, ...]:
    if costs is None:
        return (0,) + (1,) * (alphabet - 1)
    if np.shape(costs) != (alphabet,):
        raise ValueError(f"costs needs one entry for each of the {alphabet} symbols, got {costs!r}")
    checked = tuple(whole_number(cost, "a cost", 0, 2 * MAX_BATTERY) for cost in costs)
    if checked[0] != 0:
        raise ValueError(f"symbol 0 is the free symbol, so costs[0] must be 0, got {checked[0]}")
    return checked


def checked_strategies(
    strategies: Any, affordable: Bool[np.ndarray, "level x"], modes: int
) -> tuple[tuple[int, ...], ...]:
    levels, alphabet = affordable.shape
    table = known_value(float_array(strategies, "strategies"))
    if table is None:
        raise ValueError("strategies sets array shapes, so it cannot be traced; make it static")
    if table.ndim != 2 or table.shape[1] not in (levels, levels * modes):
        by_mode = f" or each of the {levels * modes} states" if modes > 1 else ""
        raise ValueError(
            f"strategies must have one column for each energy level 0 to {levels - 1}{by_mode}, "
            f"got shape {table.shape}"
        )
    if not np.isin(table, np.arange(alphabet)).all():
        raise ValueError(f"strategies must hold symbols from 0 to {alphabet - 1}")
    symbols = table.astype(int)
    if symbols[0].any():
        raise ValueError("strategy 0 must be silence, a row of zeros")
    level = np.repeat(np.arange(levels), table.shape[1] // levels)
    for strategy, column in np.argwhere(~affordable[level, symbols]):
        raise ValueError(
            f"strategy {strategy} sends symbol {symbols[strategy, column]} at energy level "
            f"{level[column]}, which cannot pay for it"
        )
    return frozen(symbols)
