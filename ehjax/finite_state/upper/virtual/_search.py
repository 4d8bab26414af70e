"""The search for a good virtual-battery bound.

The node is a level on a fine grid, which each output lowers and each harvest raises by a learned
amount. The soft gain of `_process_search` is not convex in those amounts, so Adam descends it while
the temperature falls. Before each step the values and the distribution catch up for a few cycles.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ehjax.channels._battery import Battery
from ehjax.core._compiling import jit_brief, jit_loop
from ehjax.finite_state._effort import MOST_TABLE_ENTRIES
from ehjax.finite_state.common._adam_search import Adam, AdamState, adam_start, adam_steps
from ehjax.finite_state.common._battery_judge import clocked
from ehjax.finite_state.common._battery_search import (
    around_the_cycle,
    cyclic_long_run,
    in_parts,
    incomes,
    inside_grid,
    laws_that_spend,
    levelled,
    on_grid,
)
from ehjax.finite_state.common._battery_sizes import USUAL_SECONDS, Counts
from ehjax.finite_state.common._chain_solver import LongRun, Sweeps, iterate
from ehjax.finite_state.common._q_graph import Report
from ehjax.finite_state.upper._process_search import soft_maximum
from ehjax.finite_state.upper.virtual._judge import Gains, Values, VirtualProcess, VirtualProof


class VirtualSettings(NamedTuple):
    """Those of the search.

    Attributes:
        temperatures: The first and the last, in nats.
        rates: Adam's first step in the logits, and in the positions.
        spread: At first the end nodes spend this share less and more than the mean harvest.
        final_cycles: For the judge's values, as a multiple of a step's.
        grids: The nodes for each unit of energy, of which the most that fit are taken. Whole units
            then move the node by whole steps, so harvests need no random rounding.
        fewest_steps: With fewer, the throughput bound does better.
        costs: The seconds for a phase of a sweep, an entry of a table, and a term of a product.
    """

    temperatures: tuple[float, float] = 0.02, 0.001
    rates: tuple[float, float] = 0.02, 0.05
    spread: float = 0.7
    final_cycles: int = 60
    grids: tuple[int, ...] = 32, 24, 16, 12, 8, 6, 4, 3, 2, 1
    fewest_steps: int = 100
    costs: tuple[float, float, float] = 1.5e-5, 6e-9, 2e-10


SETTINGS = VirtualSettings()


class VirtualSizes(NamedTuple):
    period: int
    nodes: int
    cycles: int  # before each step
    steps: int


class _Params(NamedTuple):
    """What Adam moves. Positions are in nodes."""

    logits: Float[Array, "phase mode n y"]
    after_output: Float[Array, "phase mode n y"]
    after_harvest: Float[Array, "phase mode size n"]


def _inside(params: _Params) -> _Params:
    return _Params(params.logits, *(inside_grid(one, params.logits.shape[2]) for one in params[1:]))


_ADAM = Adam(_Params._make((*SETTINGS.rates, SETTINGS.rates[1])), _inside)


def virtual_sizes(counts: Counts, seconds: float) -> VirtualSizes | None:
    """The finest grid that leaves time for some hundred steps. None if none does."""
    budget, (phase, entry, term) = max(seconds, USUAL_SECONDS), SETTINGS.costs
    planned = 300 * budget**0.3
    for per_unit in SETTINGS.grids if counts.levels > 1 else ():
        nodes = per_unit * (counts.levels - 1) + 1
        moves = counts.modes * (counts.outputs + counts.sizes + counts.symbols) * nodes**2
        terms = nodes * (counts.sizes + counts.symbols) + counts.ways
        sweep = counts.modes * counts.levels * nodes * (terms * term + counts.symbols * entry)
        step = (2 * counts.cycles + 4) * (counts.period * phase + sweep) + moves * entry
        if step * planned < budget and 8 * moves < MOST_TABLE_ENTRIES:
            steps = round(min(seconds / step, 4 * planned))
            fits = steps >= SETTINGS.fewest_steps
            return VirtualSizes(counts.period, nodes, counts.cycles, steps) if fits else None
    return None


def search_virtual(
    battery: Battery, sizes: VirtualSizes, parts: int, report: Report
) -> VirtualProof:
    def advance(state: AdamState, first: int, last: int) -> AdamState:
        return _descend(battery, state, first, last, sizes.steps, sizes.cycles)

    start = _start(battery, sizes.period, sizes.nodes)
    return _prove(battery, in_parts(advance, start, sizes.steps, parts, report), sizes.cycles)


@jit_brief(1, 2)
def _start(battery: Battery, period: int, nodes: int) -> AdamState:
    """The nodes span the levels evenly, and move by the harvest less the likely cost."""
    battery, levels = clocked(battery, period), len(battery.feasible)
    spending = incomes(battery).mean() * (1 + SETTINGS.spread * jnp.linspace(-1, 1, nodes))
    symbols = laws_that_spend(battery, spending)
    outputs = symbols @ battery.noise + 1e-6
    spent = (symbols * battery.costs) @ battery.noise / outputs
    grid, scale, modes = jnp.arange(nodes), (nodes - 1) / (levels - 1), battery.harvests.shape[:2]
    tables = jnp.log(outputs), grid[:, None] - scale * spent, grid + scale * battery.sizes[:, None]
    params = _Params._make(jnp.tile(table.astype(float), (*modes, 1, 1)) for table in tables)
    return adam_start(_ADAM, params, LongRun.uniform((*modes, levels, nodes)))


@jit_loop()
def _descend(
    battery: Battery, state: AdamState, first: int, last: int, steps: int, cycles: int
) -> AdamState:
    battery, (warm, cold) = clocked(battery, len(state.params.logits)), SETTINGS.temperatures

    def onward(phase: tuple[_Phases, Gains], later: Values) -> Values:
        return (phase[1] * _process(battery, phase[0]).expectation(later)).sum(3)

    def gradient(params: _Params, run: LongRun, done: Array) -> tuple[_Params, LongRun]:
        temperature = warm * (cold / warm) ** done

        def soft(gains: Gains) -> Values:
            return temperature * soft_maximum(gains / temperature, 3)[0]

        phases, to_params = jax.vjp(functools.partial(_phases, battery), params)
        values = _values(battery, phases, soft, run.values, cycles)
        gains, to_phases = jax.vjp(lambda phases: _gains(battery, phases, values), phases)
        policy = soft_maximum(gains / temperature, 3)[1]
        distribution = cyclic_long_run(onward, (phases, policy), jnp.zeros_like, run, cycles)[1]
        (gradients,) = to_params(*to_phases(distribution[:, :, :, None] * policy))
        return gradients, LongRun(run.gain, distribution, values)

    return adam_steps(_ADAM, gradient, state, first, last, steps)


@jit_brief()
def _prove(battery: Battery, state: AdamState, cycles: int) -> VirtualProof:
    (logits, *positions), values = state.params, state.carried.values
    battery, best = clocked(battery, len(values)), functools.partial(jnp.max, axis=3)
    phases = _phases(battery, state.params)
    values = _values(battery, phases, best, values, SETTINGS.final_cycles * cycles)
    values = levelled(values, best(_gains(battery, phases, values)))
    after_output, after_harvest = (on_grid(one, values.shape[3]) for one in positions)
    return VirtualProof(jax.nn.softmax(logits), after_output, after_harvest, values)


class _Phases(NamedTuple):
    """The tables of the process that have an axis of phases, which a sweep takes in turn."""

    harvests: Array
    log_loss: Array
    after_symbol: Array
    after_harvest: Array


def _phases(battery: Battery, params: _Params) -> _Phases:
    process = VirtualProcess.of(
        battery, *(on_grid(one, params.logits.shape[2]) for one in params[1:])
    )
    log_loss = -jax.nn.log_softmax(params.logits)
    return _Phases(battery.harvests, log_loss, process.after_symbol, process.after_harvest)


def _process(battery: Battery, phases: _Phases) -> VirtualProcess:
    return VirtualProcess(battery._replace(harvests=phases.harvests), *phases[2:])


def _gains(battery: Battery, phases: _Phases, values: Values) -> Gains:
    process = _process(battery, phases)
    return process.rewards(jnp.moveaxis(phases.log_loss, 3, 0)) + process.expectation(values)


def _values(
    battery: Battery,
    phases: _Phases,
    choose: Callable[[Gains], Values],
    values: Values,
    cycles: Any,
) -> Values:
    """Value iteration around the cycle. Solving each step's policy would make the descent swing."""

    def cycle(last: Values) -> Values:
        return around_the_cycle(
            lambda phase, later: choose(_gains(battery, phase, later)), phases, last - last.mean()
        )

    def change(last: Values) -> tuple[Values, Array]:
        return cycle(last)[:1] - last, jnp.asarray(True)

    return cycle(iterate(change, values[:1], Sweeps(cycles - 1)))
