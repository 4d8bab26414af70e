"""How many chains and slots a simulation gets.

A size that the user chose is kept. One that `markov_rate` chose is cut to a budget in seconds of
one core, by a rough model of the cost and never by a clock, so the key alone fixes the result.
"""

import math
from typing import NamedTuple

from ehjax.channels._parameters import Shape
from ehjax.core._checks import whole_number
from ehjax.simulation._hidden_chain import MAX_MIXING_STEPS
from ehjax.simulation._models import step_entries
from ehjax.simulation._sampling import BLOCK

MAX_SAMPLES = 10**12

_FEWEST_CHAINS, _MOST_CHAINS = 64, 1024
_SLOTS_PER_CHAIN = 256
_WORKING_ENTRIES = 2**22
# The burn-in may be as long as the run itself, and at least this long.
PATIENCE = 2**13
# Chains are given up to afford this much burn-in, in which a receiver finds the time of day.
_WANTED_PATIENCE = 2**11

# Each step of the search averages over this share of `samples`.
_STEP_SHARE = 1 / 64
_SEARCH_CHAINS, _FEWEST_SEARCH_CHAINS = 64, 16
# A short window can only cost rate, never honesty, since the final estimate has its own burn-in.
_LONGEST_WINDOW = 512
# Chains and then steps are given up to keep a window of this length.
_WANTED_WINDOW = 128
# Adam needs about so many steps to arrive, so the window shrinks before they do.
ENOUGH_STEPS = 40

# The budgets, in seconds: of the search's slots and its stationary distributions, and of the last
# estimate.
_SEARCH_SECONDS, _MIXING_SECONDS, _SAMPLE_SECONDS, _BURN_IN_SECONDS = 12.0, 3.0, 4.0, 5.0
# Seconds for a term of a product with many chains, or with one; and for an entry that is written.
_TERM, _LONE_TERM, _ENTRY = 2.5e-11, 1.2e-9, 4e-9
# However few the chains, a slot takes so many seconds for each entry of the kernel.
_FORWARD_KERNEL, _GRADIENT_KERNEL = 4e-9, 7e-9
# Seconds that a slot of the search, and a step towards a stationary distribution, take on any
# channel.
_SLOT_OVERHEAD, _MIXING_OVERHEAD = 2e-5, 4e-7
# How many passes like the forward recursion's a slot of the gradient makes, and one of burn-in.
_GRADIENT_PASSES, _BURN_IN_PASSES = 4, 2
# A gradient runs the hidden chain twice to measure its mixing, and three times to solve for
# distributions.
_MIXING_PASSES = 5


class AtMost(int):
    """A default size, which a large channel may cut."""


class EstimateSizes(NamedTuple):
    chains: int
    blocks: int
    patience: int


class SearchSizes(NamedTuple):
    steps: int
    chains: int
    blocks: int  # that a step averages over, unless its window is longer
    longest_window: int
    most_mixing_steps: int


def plan_chains(entries_per_step: int, samples: int) -> tuple[int, int]:
    """Split the samples into a number of chains and the blocks of slots that each runs."""
    samples = whole_number(samples, "samples", 1, MAX_SAMPLES)
    chains = _power_of_two(
        min(samples // _SLOTS_PER_CHAIN, _WORKING_ENTRIES // entries_per_step),
        _FEWEST_CHAINS,
        _MOST_CHAINS,
    )
    return chains, math.ceil(samples / (chains * BLOCK))


def estimate_sizes(source: Shape, shape: Shape, samples: int) -> EstimateSizes:
    """For a source's table of letters, on a kernel of this shape."""
    entries = step_entries(source, shape)
    if not isinstance(samples, AtMost):
        return EstimateSizes(*plan_chains(entries, samples), PATIENCE)
    each = _sample_seconds(source, shape) + _FORWARD_KERNEL * math.prod(shape) / _FEWEST_CHAINS
    samples = min(samples, math.ceil(_SAMPLE_SECONDS / each))
    warming = _BURN_IN_SECONDS / (_BURN_IN_PASSES * each)
    chains = _power_of_two(
        warming / _WANTED_PATIENCE, _FEWEST_CHAINS, plan_chains(entries, samples)[0]
    )
    patience = min(math.ceil(warming / chains), PATIENCE)
    return EstimateSizes(chains, math.ceil(samples / (chains * BLOCK)), patience)


def search_sizes(
    source: Shape, shape: Shape, samples: int, steps: int, *, budgeted: bool
) -> SearchSizes:
    """The sizes asked for, or if `budgeted`, as much of them as the budget allows."""
    blocks = math.ceil(samples * _STEP_SHARE / (_SEARCH_CHAINS * BLOCK))
    if not budgeted:
        return SearchSizes(steps, _SEARCH_CHAINS, blocks, _LONGEST_WINDOW, MAX_MIXING_STEPS)
    states, _, outputs, _ = shape
    each = _GRADIENT_PASSES * _sample_seconds(source, shape)
    overhead = _SLOT_OVERHEAD + _GRADIENT_KERNEL * math.prod(shape)
    mixing = _MIXING_PASSES * (_MIXING_OVERHEAD + _LONE_TERM * source[0] * outputs * states**2)

    # A step runs for one window to warm up, and for another to average.
    slot = _SEARCH_SECONDS / (steps * 2 * _WANTED_WINDOW)
    chains = _power_of_two((slot - overhead) / each, _FEWEST_SEARCH_CHAINS, _SEARCH_CHAINS)
    windows = _SEARCH_SECONDS / (2 * (overhead + chains * each))
    # A stationary distribution takes a step for each state, however soon the chain mixes.
    most_steps = min(windows / BLOCK, 2 * _MIXING_SECONDS / (mixing * states), steps)
    steps = max(int(min(max(windows / _WANTED_WINDOW, ENOUGH_STEPS), most_steps)), 1)
    window = min(max(int(windows / steps) // BLOCK, 1) * BLOCK, _LONGEST_WINDOW)
    mixing_steps = min(math.ceil(_MIXING_SECONDS / (steps * mixing)), MAX_MIXING_STEPS)
    return SearchSizes(steps, chains, min(blocks, window // BLOCK), window, mixing_steps)


def _sample_seconds(source: Shape, shape: Shape) -> float:
    """Both forward recursions, for one slot of one chain."""
    states, _, outputs, _ = shape
    return sum(source) * states * outputs * (_ENTRY + _TERM * states)


def _power_of_two(wanted: float, least: int, most: int) -> int:
    return 2 ** int(math.log2(min(max(wanted, least), most)))
