"""The search for a code. It need not be right, and `_judge` has the symbols.

The codeword's memory and the decoder's node are each a number on a grid, which every slot moves by
a learned amount. At first the letters are the symbols, and the memory is a running balance of
energy. Adam raises the bound for a Q that reads a few outputs, and the judge lets it read more.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ehjax.channels._battery import Battery
from ehjax.core._compiling import jit_brief, jit_loop
from ehjax.finite_state._effort import MOST_TABLE_ENTRIES, PowerLaw
from ehjax.finite_state.common._adam_search import Adam, AdamState, adam_start, adam_steps
from ehjax.finite_state.common._battery_judge import clocked
from ehjax.finite_state.common._battery_search import (
    cyclic_long_run,
    in_parts,
    incomes,
    inside_grid,
    laws_that_spend,
    on_grid,
)
from ehjax.finite_state.common._battery_sizes import USUAL_SECONDS, Counts
from ehjax.finite_state.common._chain_solver import LongRun
from ehjax.finite_state.lower.codeword._judge import (
    Code,
    CodewordProof,
    as_run,
    normalised,
    onward,
    rewards,
)


class CodewordSettings(NamedTuple):
    """The search's constants.

    Attributes:
        balanced: The memories, the nodes and the sequences of later classes that Q reads, from the
            best down. The first that leaves time for the `steps` is taken.
        graded: The same for `many_symbols`, whose outputs show by degrees what was spent. Q then
            needs more classes and a longer window, and the nodes give way.
        flagged: The same for a battery of more than `most_balanced_levels`, where a flag does more
            than a memory.
        steps: Those of Adam that are wanted without and with a flag. Spare time buys four times as
            many.
        flag_levels: The flag falls and rises at these shares of a full battery. It seldom changes,
            so the decoder pays little to learn it.
        classes: The most into which Q sorts a later output, for few symbols and for many.
        judged_entries: Of the judge's largest table, likewise. It sets how many outputs Q reads.
        most_solved: A chain with more states in a phase is swept, and not factorised.
        final_slots: For how long it is swept at the end, if that takes at most `final_terms`.
    """

    balanced: tuple[tuple[int, int, int], ...] = (
        *((49, 17, 256), (33, 13, 64), (25, 9, 64), (17, 9, 32), (17, 5, 16), (17, 3, 8)),
        *((9, 3, 8), (9, 2, 4), (5, 2, 2), (3, 1, 1), (1, 1, 1)),
    )
    graded: tuple[tuple[int, int, int], ...] = (
        *((33, 9, 216), (25, 5, 36), (17, 3, 6), (13, 3, 6), (9, 3, 6)),
        *((5, 2, 6), (3, 1, 1), (1, 1, 1)),
    )
    flagged: tuple[tuple[int, int, int], ...] = tuple(
        (1, nodes, 1) for nodes in (24, 18, 13, 10, 7, 5, 3, 2, 1)
    )
    most_balanced_levels: int = 24
    steps: tuple[PowerLaw, PowerLaw] = PowerLaw(160, 0.3), PowerLaw(70, 0.2)
    flag_levels: tuple[float, float] = 0.22, 0.7
    classes: tuple[int, int] = 3, 6
    many_symbols: int = 5
    judged_entries: tuple[PowerLaw, PowerLaw] = PowerLaw(2**22, 0.4), PowerLaw(3 * 2**22, 0.4)
    most_solved: int = 1600
    final_slots: int = 2000
    final_terms: int = 2**32


SETTINGS = CodewordSettings()


class _Sizes(NamedTuple):
    counts: Counts
    flags: int
    memories: int
    nodes: int
    slots: int  # the outputs that Q reads

    @property
    def letters(self) -> int:
        """With a flag, each symbol but 0 has a second letter that is sent only under it."""
        return 1 + (self.counts.symbols - 1) * self.flags

    @property
    def classes(self) -> int:
        return min(
            self.counts.outputs, SETTINGS.classes[self.counts.symbols >= SETTINGS.many_symbols]
        )

    @property
    def states(self) -> int:
        return self.counts.modes * self.counts.levels * self.flags * self.memories * self.nodes

    @property
    def entries(self) -> int:
        """Of the distribution of the outputs after each letter, or of Q if that is larger."""
        period, modes, levels, symbols, outputs, _ = self.counts
        sequences = max(outputs, symbols) * self.classes ** (self.slots - 1)
        rows = max(modes * levels * self.flags, period * self.nodes)
        return rows * self.memories * self.letters * sequences

    @property
    def sweep_seconds(self) -> float:
        """This and the next are measured costs of one core."""
        products = self.letters * (self.memories + self.counts.symbols * (self.nodes + 7.5))
        return 2e-10 * self.states * (products + self.counts.ways)

    def step_seconds(self, cycles: int | None) -> float:
        size, of_rewards = self.states // self.counts.period, 2.4e-8 * self.entries
        if cycles is not None:
            return of_rewards + (2 * cycles + 4) * (
                1.5e-5 * self.counts.period + self.sweep_seconds
            )
        solving = size * self.sweep_seconds + 2e-10 * size**3 / 3
        return of_rewards + solving if size <= SETTINGS.most_solved else math.inf


class _Params(NamedTuple):
    """What Adam moves: the logits of two distributions, and two positions on a grid."""

    policy: Float[Array, "phase z u"]
    update: Float[Array, "phase z u"]
    sending: Float[Array, "phase mode level z u x"]
    successors: Float[Array, "phase n u y"]


def _inside_grids(params: _Params) -> _Params:
    update, successors = (inside_grid(one, one.shape[1]) for one in params[1::2])
    return params._replace(update=update, successors=successors)


# The symbols' distributions end up nearly certain, so their logits must travel furthest.
_ADAM = Adam(_Params._make((0.05, 0.1, 0.4, 0.1)), _inside_grids)


def search_codeword(
    battery: Battery, period: int, seconds: float, report: Callable[[float], None] | None
) -> tuple[Float[Array, ""], CodewordProof, int] | None:
    """About the lower bound, its proof, and the outputs that its Q reads. None if too large."""
    counts, budget = Counts.of(battery, period), max(seconds, USUAL_SECONDS)
    solvable = 2 * counts.modes // period * counts.levels <= SETTINGS.most_solved
    flagged = counts.levels > SETTINGS.most_balanced_levels and solvable
    wanted, cycles = SETTINGS.steps[flagged].at(budget), None if flagged else counts.cycles
    graded, units = counts.symbols >= SETTINGS.many_symbols, max(counts.levels - 1, 1)
    table = SETTINGS.flagged if flagged else SETTINGS.graded if graded else SETTINGS.balanced
    if graded:  # with whole steps of the memory for each unit, it can follow the costs exactly
        table = [
            (round((z - 1) / units) * units + 1 if z > units else z, *rest) for z, *rest in table
        ]
    base = max(_Sizes(counts, 1, 1, 1, 1).classes, 2)
    options = [
        _Sizes(counts, 1 + flagged, memories, nodes, 1 + int(math.log(sequences + 0.5, base)))
        for memories, nodes, sequences in table
    ]
    sizes = next((o for o in options if wanted * o.step_seconds(cycles) < budget), options[-1])
    # A step cannot be interrupted, so the chain catches up for a second at most.
    while cycles and cycles > 1 and sizes.step_seconds(cycles) > 1:
        cycles //= 2
    # The least code may overrun a few budgets, since there may be no other lower bound.
    if (each := sizes.step_seconds(cycles)) > max(seconds, 1):
        return None
    steps = round(min(max(seconds / each, 4), 4 * wanted))

    def advance(state: AdamState, first: int, last: int) -> AdamState:
        return _ascend(battery, state, first, last, steps, cycles, sizes.slots)

    state = in_parts(advance, _start(battery, sizes), steps, math.ceil(2 * steps * each), report)
    # Under a flag, later outputs say next to nothing of a letter.
    most = min(SETTINGS.judged_entries[graded].at(budget), MOST_TABLE_ENTRIES)
    longer = (k for k in range(sizes.slots, 17) if sizes._replace(slots=k).entries <= most)
    slots = sizes.slots + 1 if flagged else max(longer, default=sizes.slots)
    return *fitted(battery, _without_traps(*state.carried), slots), slots


@jit_brief(2)
def fitted(
    battery: Battery, proof: CodewordProof, slots: int
) -> tuple[Float[Array, ""], CodewordProof]:
    """The mean reward of a code, and its proof on this battery."""
    period, size = len(proof.mass), proof.mass[0].size
    battery = as_run(battery, period, proof.code.flags)
    # On a small battery with a clock a sweep crosses a whole cycle, and is the cheaper.
    is_solved = size <= SETTINGS.most_solved and (period == 1 or proof.code.flags.shape[1] > 1)
    affordable = SETTINGS.final_terms // (proof.mass.size * battery.harvests[0, 0].size) + 1
    cycles = None if is_solved else min(-(-SETTINGS.final_slots // period), affordable)
    start = LongRun(jnp.zeros(()), proof.mass, proof.values)
    run = _long_run(battery, normalised(battery, proof.code), start, cycles, slots)
    return run.gain, CodewordProof(proof.code, *run[1:])


@jit_loop(6)
def _ascend(
    battery: Battery, state: AdamState, first: int, last: int, steps: int, cycles: Any, slots: int
) -> AdamState:
    battery = as_run(battery, len(state.params.policy), state.carried[0].flags)

    def gradient(params: _Params, carried: tuple[Code, LongRun], _: Array) -> tuple[_Params, Any]:
        code, to_params = jax.vjp(functools.partial(_with_params, battery, carried[0]), params)
        _, distribution, values = run = _long_run(battery, code, carried[1], cycles, slots)

        def loss(code: Code) -> Array:
            earned = rewards(battery, code, distribution, slots) + onward(battery, code, values)
            return -jnp.vdot(distribution, earned)

        return to_params(jax.grad(loss, allow_int=True)(code))[0], (code, run)

    return adam_steps(_ADAM, gradient, state, first, last, steps)


def _with_params(battery: Battery, code: Code, params: _Params) -> Code:
    return code._replace(
        policy=jax.nn.softmax(params.policy),
        update=on_grid(params.update, params.update.shape[1]),
        sending=jax.nn.softmax(params.sending, where=battery.feasible[:, None, None]),
        successors=on_grid(params.successors, params.successors.shape[1]),
    )


def _long_run(battery: Battery, code: Code, run: LongRun, cycles: Any, slots: int) -> LongRun:
    by_phase = battery.harvests, {name: getattr(code, name) for name in _Params._fields}
    least = 1e-40  # so that Q at an unused node does not hang on how 0 / 0 is read

    def step(slot: tuple[Array, dict[str, Array]], later: Array) -> Array:
        return onward(battery._replace(harvests=slot[0]), code._replace(**slot[1]), later)

    def earned(distribution: Array) -> Array:
        return rewards(battery, code, distribution + least, slots)

    run = cyclic_long_run(step, by_phase, earned, run, cycles)
    return run._replace(distribution=run.distribution + least)


@jit_brief()
def _without_traps(code: Code, run: LongRun) -> CodewordProof:
    """A memory or a node that is all but unused is left at once, or it could set the bound."""

    def mended(moves: Array, use: Float[Array, "phase node"]) -> Array:
        commonest = jax.nn.one_hot(jnp.roll(use, -1, 0).argmax(1), use.shape[1])
        unused = jnp.expand_dims(use * len(use) < 1e-7, range(2, moves.ndim))
        return jnp.where(unused, jnp.expand_dims(commonest, range(1, moves.ndim - 1)), moves)

    update = mended(code.update, run.distribution.sum((1, 2, 4)))
    successors = mended(code.successors, run.distribution.sum((1, 2, 3)))
    return CodewordProof(code._replace(update=update, successors=successors), *run[1:])


@jit_brief(1)
def _start(battery: Battery, sizes: _Sizes) -> AdamState:
    (falls, rises), share = SETTINGS.flag_levels, np.linspace(0, 1, sizes.counts.levels)[:, None]
    flags = np.where(share >= rises, sizes.flags - 1, np.arange(sizes.flags)) * (share > falls)
    timed = clocked(battery, sizes.counts.period)
    params = _first_params(timed, sizes)
    code = Code(jnp.asarray(flags), *params, _first_classes(timed, sizes.classes))
    code = _with_params(as_run(battery, sizes.counts.period, code.flags), code, params)
    run = LongRun.uniform((*params.sending.shape[:4], sizes.nodes))
    return adam_start(_ADAM, params, (code, run))


def _first_params(battery: Battery, sizes: _Sizes) -> _Params:
    (period, _, levels, symbols, *_), flags, memories, nodes, _ = sizes
    letters = np.concatenate([np.arange(symbols), *[np.arange(1, symbols)] * (flags - 1)])
    flagged, income = np.arange(len(letters)) >= symbols, incomes(battery)
    # The lowest memory spends half the mean harvest, and the highest one and a half times it.
    grid = (jnp.arange(memories) - (memories - 1) / 2) / max(memories - 1, 1)
    policy = laws_that_spend(battery, income.mean() * (1 + grid))
    swing = min(8 / levels, 0.2) * (flags > 1)  # the share of the spending that the flag moves
    policy = policy[:, letters] * np.where(flagged, swing, 1 - swing / 2 * (letters > 0))
    balance = (income[:, None, None] - battery.costs[letters]) / max(levels - 1, 1)

    # A letter that cannot be paid for sends the symbol whose outputs are most like its own.
    alike = jnp.sqrt(battery.noise) @ jnp.sqrt(battery.noise).T
    meant = np.where(flagged & (np.arange(levels * flags) % flags == 0)[:, None], 0, letters)
    sending = (13.5 if flags > 1 else 4.5) * alike[meant] / (1.001 - alike.min())
    # Among many symbols a neighbour is nearly as alike, and the letters would merge.
    sending += 4.0 * (symbols >= SETTINGS.many_symbols) * np.eye(symbols)[meant]

    # The node moves with the evidence, in nats, that the letter's symbol was sent and not silence.
    noise = battery.noise[letters]
    evidence = jnp.log((noise + 1e-3) / (battery.noise[0] + 1e-3))
    evidence -= (noise * evidence).sum(1, keepdims=True) / 2
    moves = 0.3 * evidence * (flagged | (flags == 1))[:, None]
    return _Params(
        jnp.tile(jnp.log(policy + jnp.finfo(float).tiny), (period, 1, 1)),
        jnp.arange(memories)[:, None] + (memories - 1) * balance,
        jnp.tile(sending[:, None], (*battery.harvests.shape[:2], 1, memories, 1, 1)),
        jnp.tile(jnp.arange(nodes)[:, None, None] + moves, (period, 1, 1, 1)),
    )


def _first_classes(battery: Battery, classes: int) -> Float[Array, "y class"]:
    """Later outputs tell of a letter through the energy, so they go by their likely cost."""
    if classes == battery.noise.shape[1]:
        return jnp.eye(classes)
    symbols = laws_that_spend(battery, incomes(battery).mean())
    outputs = symbols @ battery.noise + jnp.finfo(float).tiny
    spent = (symbols * battery.costs) @ battery.noise / outputs
    # Half by how often they come, and half by the energy that they stand for.
    weights = outputs + outputs * spent / (outputs @ spent + jnp.finfo(float).tiny)
    before = ((spent[:, None] > spent) + (spent[:, None] == spent) / 2) @ weights / weights.sum()
    return jax.nn.one_hot(jnp.minimum(before * classes, classes - 1).astype(int), classes)
