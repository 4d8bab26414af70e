"""How large the search for a dual bound is, for a budget in seconds."""

import math

from ehjax.finite_state._effort import (
    COSTS,
    DEEP,
    MOST_TABLE_ENTRIES,
    Costs,
    PowerLaw,
    Shape,
    left_for_tables,
)
from ehjax.finite_state.upper.dual._search import DualSizes
from ehjax.finite_state.upper.dual._search_growth import MOST_ACTIVE

# Rounds of growth rise slowly with the budget, and the sweeps of settling faster.
_FEWEST_ROUNDS, _MORE_ROUNDS, _SETTLING = 8, PowerLaw(14, 0.15), PowerLaw(66, 0.45)
_MOST_NODES = PowerLaw(2500, 0.4)  # the model leaves out regraphing, which costs nodes²

# What the schedule of `_search` amounts to. Most rounds are far smaller than the last.
_FULL_SWEEPS = 14  # besides one for each round, and those of settling
_PASSES, _SETTLING_PER_PASS = 6, 4  # over all inputs, to choose among them and for the proof
_SWEEPS_PER_ROUND, _SWEEPS_PER_SETTLING = 6.5, 1.3  # of any size, for the overhead of the layers
FULL_SPLITTINGS, _PIVOTS_PER_STATE = 3, 1.5

# A pair holds so many numbers besides its arrivals, and all pairs may fill so many largest tables.
_ENTRIES_PER_PAIR, _MOST_TABLES = 8, 4
_STATES_TO_BALANCE = 3  # with this many states, there are as many beliefs as nodes
# With no more, a few hundred beliefs cover all. A small game that settles longer then does as well
# in a share of the time, unless that is very short.
_MORE_SETTLING, _LESS_TIME = 2, 0.65
_NODES_PER_LAYER = 1.5  # that the beliefs must leave room for
# Shares of the time: what splitting should take, and the most that the nodes give up to it.
_SPLITTING_SHARE, _MOST_GIVEN_UP = 0.4, 0.5
_SHRINK = 0.9  # of the beliefs, until their splitting fits
_SPLITTING_OVERRUN, _SWEEPING_OVERRUN = 4, 8  # budgets; past these, the search is left out
# With few beliefs, a transmitter with many inputs gains more from splits than from the genie.
_FEW_BELIEFS, _MANY_INPUTS = 3, 4  # for each state


def dual_sizes(shape: Shape, layers: int, seconds: float, clock: int = 1) -> DualSizes | None:
    """None if not even the states and a few beliefs fit. `shape` is that of one phase."""
    states, inputs, outputs, _ = shape
    if inputs > MOST_TABLE_ENTRIES // (clock * states**2 * outputs):
        return None
    is_small = clock == 1 and states <= _STATES_TO_BALANCE
    seconds *= _LESS_TIME if is_small and seconds > 1 else 1
    rounds, settling = (
        round(_FEWEST_ROUNDS + _MORE_ROUNDS.at(seconds)),
        round(_SETTLING.at(seconds)),
    )
    settling *= _MORE_SETTLING if is_small else 1
    seconds *= max(layers / DEEP, 1)
    spare = left_for_tables(seconds, layer_seconds(layers, rounds, settling))
    pairs = min(
        spare / pair_seconds(shape, rounds, settling),
        _MOST_TABLES * MOST_TABLE_ENTRIES / (outputs + _ENTRIES_PER_PAIR),
    )

    beliefs = min(
        math.sqrt(pairs * states / _STATES_TO_BALANCE / math.sqrt(clock)),
        pairs / (_NODES_PER_LAYER * layers),
    )
    every_phase = states, clock * inputs, outputs, states
    while beliefs > states and splitting_seconds(every_phase, beliefs) > _SPLITTING_SHARE * seconds:
        beliefs *= _SHRINK
    beliefs = max(round(beliefs), states)
    splitting = splitting_seconds(every_phase, beliefs) / seconds
    starved = beliefs < _FEW_BELIEFS * states and inputs > _MANY_INPUTS * states
    if starved or splitting > _SPLITTING_OVERRUN or beliefs * layers > _SWEEPING_OVERRUN * pairs:
        return None
    nodes = min((1 - min(splitting, _MOST_GIVEN_UP)) * pairs / beliefs, _MOST_NODES.at(seconds))
    return DualSizes(max(round(nodes), layers + 2), beliefs, rounds, settling)


def layer_seconds(layers: int, rounds: int, settling: int, costs: Costs = COSTS) -> float:
    """The part of a whole search that does not depend on the sizes of its tables."""
    return (
        (_SWEEPS_PER_ROUND * rounds + _SWEEPS_PER_SETTLING * settling) * layers * costs.dual_layer
    )


def pair_seconds(shape: Shape, rounds: int, settling: int, costs: Costs = COSTS) -> float:
    """What each pair of a node and a belief adds to a whole search."""
    states, inputs, outputs, _ = shape
    per_input = costs.dual_input + costs.dual_move * outputs * states
    per_sweep = costs.dual_arrival * outputs + min(inputs, MOST_ACTIVE) * per_input
    passes = _PASSES + settling / _SETTLING_PER_PASS
    return (_FULL_SWEEPS + rounds + settling) * per_sweep + passes * inputs * per_input


def splitting_seconds(shape: Shape, beliefs: float, costs: Costs = COSTS) -> float:
    """What a whole search spends on splitting posteriors."""
    states, inputs, outputs, _ = shape
    per_belief = costs.pivot_belief + costs.pivot_belief_state * states
    per_pivot = beliefs * per_belief + costs.pivot_inverse * states**2 + costs.pivot
    return FULL_SPLITTINGS * beliefs * inputs * outputs * _PIVOTS_PER_STATE * states * per_pivot
