"""How large the searches for a dual bound are."""

import math
from typing import NamedTuple

from ehjax.finite_state._effort import DEEP, MOST_TABLE_ENTRIES, Shape, left_for_tables
from ehjax.finite_state.upper._process_search import Rounds


class DualSizes(NamedTuple):
    nodes: int
    beliefs: int
    rounds: int  # of growth
    settling: int  # sweeps, once all has grown
    active: int = 4  # inputs in play at each belief; the others are tried only between rounds


class DualCosts(NamedTuple):
    """Seconds for each unit of the host's work, from which a budget's sizes follow.

    Attributes:
        layer: A layer of the Q-graph in a sweep, whatever its size.
        arrival: A node, a belief and an output in a sweep.
        input: A node, a belief and an input in a sweep.
        move: Those three with an output and a state.
        pivot: A pivot of the simplex method that splits one posterior.
        pivot_belief: What each belief adds to it.
        pivot_inverse: What each pair of states adds to it.
        splitting_share: Of the budget. The beliefs shrink until their splits take no more.
        overrun: If the states alone take so many budgets to split, or twice as many to sweep, the
            search is left out.
    """

    layer: float = 8e-5
    arrival: float = 4e-9
    input: float = 4e-9
    move: float = 3e-10
    pivot: float = 3e-7
    pivot_belief: float = 5e-10
    pivot_inverse: float = 3e-9
    splitting_share: float = 0.4
    overrun: float = 4


COSTS = DualCosts()


def dual_sizes(
    shape: Shape, layers: int, seconds: float, clock: int = 1, symbols: int = 2, splits: bool = True
) -> DualSizes | None:
    """None if not even the states and a few beliefs fit.

    `shape` is that of one phase. `splits` is false if the transmitter can follow the state.
    """
    states, inputs, outputs, _ = shape
    if inputs > MOST_TABLE_ENTRIES // (clock * states**2 * outputs):
        return None
    # A few hundred beliefs cover three states, and such a game does better by settling for longer.
    is_small = clock == 1 and states <= 3
    splits |= is_small
    seconds *= 0.65 if is_small and seconds > 1 else 1
    rounds, settling = round(8 + 14 * seconds**0.15), round(66 * seconds**0.45) * (1 + is_small)
    active = max(symbols, 4)  # the best policy may well use every symbol

    seconds *= max(layers / DEEP, 1)
    spare = left_for_tables(seconds, (6.5 * rounds + 1.3 * settling) * layers * COSTS.layer)
    per_input = COSTS.input + COSTS.move * outputs * states
    per_sweep = COSTS.arrival * outputs + min(inputs, active) * per_input
    per_pair = (14 + rounds + settling) * per_sweep + (6 + settling / 4) * inputs * per_input
    pairs = min(spare / per_pair, 4 * MOST_TABLE_ENTRIES / (outputs + 2 * active))

    def splitting_share(beliefs: float) -> float:
        every_phase = states, clock * inputs, outputs, states
        return splitting_seconds(every_phase, beliefs if splits else states) / seconds

    beliefs = min(math.sqrt(pairs * states / 3 / math.sqrt(clock)), pairs / (1.5 * layers))
    while splits and beliefs > states and splitting_share(beliefs) > COSTS.splitting_share:
        beliefs *= 0.9
    beliefs = max(round(beliefs), states)
    # With few beliefs, a transmitter with many inputs gains more from splits than from the genie.
    starved = splits and beliefs < 3 * states and inputs > 4 * states
    if starved or max(splitting_share(beliefs), beliefs * layers / pairs / 2) > COSTS.overrun:
        return None
    # The cap is for the regraphing, which takes a time of nodes² and is not in the model.
    nodes = min((1 - min(splitting_share(beliefs), 0.5)) * pairs / beliefs, 2500 * seconds**0.4)
    return DualSizes(max(round(nodes), layers + 2), beliefs, rounds, settling, active)


def splitting_seconds(shape: Shape, beliefs: float) -> float:
    """What a whole search on the host spends on splitting posteriors."""
    states, inputs, outputs, _ = shape
    per_pivot = COSTS.pivot + beliefs * COSTS.pivot_belief * (1 + states / 16)
    per_pivot += COSTS.pivot_inverse * states**2
    return 4.5 * beliefs * inputs * outputs * states * per_pivot


def traced_sizes(shape: Shape, effort: int) -> tuple[int, int, Rounds] | None:
    """The beliefs, the nodes and the schedule in JAX. None if the channel is too large."""
    # For battery 2. A larger channel gets fewer nodes, down to 16, and then fewer beliefs.
    table = (48, 48, 16), (160, 512, 20), (256, 1024, 40), (384, 3072, 56)
    (beliefs, nodes, sweeps), (states, inputs, outputs, _) = table[effort], shape
    moves, excess = inputs * outputs, max(inputs * outputs / 16, 1)
    fewer = max(int(nodes / excess), 16)
    # Splitting every posterior costs moves × (states × beliefs)², whatever the nodes.
    beliefs *= min(40 / math.sqrt(moves) / states, 1) * min(math.sqrt(nodes / excess / fewer), 1)
    beliefs = round(min(beliefs, math.sqrt(MOST_TABLE_ENTRIES / moves)))
    rounds = Rounds(60, 15, sweeps, step=0.3, temperatures=(0.05, 0.003, 0.0001))
    return (beliefs, fewer, rounds) if beliefs >= 4 * states else None
