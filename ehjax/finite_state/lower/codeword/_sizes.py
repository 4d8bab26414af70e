"""How large the search for a code is, for a budget in seconds."""

import math

from ehjax.finite_state._effort import COSTS, MOST_TABLE_ENTRIES, Costs, PowerLaw
from ehjax.finite_state.common._battery_sizes import USUAL_SECONDS, Counts
from ehjax.finite_state.lower.codeword._first_guess import CodeShape
from ehjax.finite_state.lower.codeword._search import MOST_SOLVED, CodewordSizes

# On a battery of more levels the flag does more than a memory, and the chain must be solved.
_MOST_BALANCED_LEVELS = 24
# Memories, nodes and the sequences of later classes that the climb reads, from the best down.
_BALANCED = (
    (49, 17, 256),
    (33, 13, 64),
    (25, 9, 64),
    (17, 9, 32),
    (17, 5, 16),
    (17, 3, 8),
    (9, 3, 8),
    (9, 2, 4),
    (5, 2, 2),
    (3, 1, 1),
    (1, 1, 1),
)
_FLAGGED = tuple((1, nodes, 1) for nodes in (24, 18, 13, 10, 7, 5, 3, 2, 1))
_STEPS, _FLAGGED_STEPS = PowerLaw(160, 0.3), PowerLaw(70, 0.2)  # what the sizes leave time for
_SPARE_STEPS, _FEWEST_STEPS = 4, 4
_MOST_CLASSES = 3
_JUDGED_ENTRIES, _MOST_SLOTS = PowerLaw(2**22, 0.4), 16
_SWEEPS_PER_CYCLE, _OTHER_SWEEPS, _GUESS_PASSES = 2, 4, 4


def codeword_sizes(counts: Counts, seconds: float) -> CodewordSizes:
    """The least sizes are taken even if they overrun, since there may be no other lower end."""
    budget, classes = max(seconds, USUAL_SECONDS), min(counts.outputs, _MOST_CLASSES)
    solvable = 2 * counts.modes // counts.period * counts.levels <= MOST_SOLVED
    flagged = counts.levels > _MOST_BALANCED_LEVELS and solvable
    wanted, cycles = (_FLAGGED_STEPS if flagged else _STEPS).at(budget), counts.cycles
    options = [
        CodewordSizes(
            CodeShape(counts.period, memories, nodes, 1 + flagged, classes),
            1 + int(math.log(sequences + 0.5, max(classes, 2))),
            0,
            None if flagged else cycles,
            0,
        )
        for memories, nodes, sequences in (_FLAGGED if flagged else _BALANCED)
    ]
    affordable = (one for one in options if wanted * step_seconds(counts, one) < budget)
    sizes = next(affordable, options[-1])
    steps = min(max(seconds / step_seconds(counts, sizes), _FEWEST_STEPS), _SPARE_STEPS * wanted)
    most, slots = min(_JUDGED_ENTRIES.at(budget), MOST_TABLE_ENTRIES), sizes.slots
    while slots < _MOST_SLOTS and _guess_entries(counts, sizes.shape, slots + 1) <= most:
        slots += 1
    # Under a flag, later outputs say next to nothing of a letter.
    return sizes._replace(steps=round(steps), judged_slots=sizes.slots + 1 if flagged else slots)


def step_seconds(counts: Counts, sizes: CodewordSizes, costs: Costs = COSTS) -> float:
    shape, letters = sizes.shape, _letters(counts, sizes.shape)
    states = counts.modes * counts.levels * shape.flags * shape.memories * shape.nodes
    per_state = letters * (shape.memories + counts.symbols * shape.nodes) + counts.ways
    per_state = (
        per_state * costs.battery_product + letters * counts.symbols * costs.battery_entry / 4
    )
    guess = _GUESS_PASSES * _guess_entries(counts, shape, sizes.slots) * costs.battery_entry
    if sizes.cycles is None:
        size = states // counts.period
        if size > MOST_SOLVED:
            return math.inf
        return guess + size * states * per_state + size**3 / 3 * costs.battery_product
    sweeps = _SWEEPS_PER_CYCLE * sizes.cycles + _OTHER_SWEEPS
    return guess + sweeps * (counts.period * costs.battery_phase + states * per_state)


def _letters(counts: Counts, shape: CodeShape) -> int:
    return 1 + (counts.symbols - 1) * shape.flags


def _guess_entries(counts: Counts, shape: CodeShape, slots: int) -> int:
    """Of the law of the outputs after each letter, or of the guess itself if that is larger."""
    rows = max(counts.modes * counts.levels * shape.flags, counts.period * shape.nodes)
    sequences = max(counts.outputs, counts.symbols) * shape.classes ** (slots - 1)
    return rows * shape.memories * _letters(counts, shape) * sequences
