"""The search for a good virtual-battery bound. It need not be right.

The node is a level on a fine grid, which each output lowers and each harvest raises by a learned
amount. Adam descends the gain of a soft maximum over the symbols, whose temperature falls. Before
each step the values and the mass catch up for a few cycles.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ehjax.channels._battery import Battery
from ehjax.core._compiling import jit_brief, jit_loop
from ehjax.finite_state.common._battery_judge import clocked
from ehjax.finite_state.common._battery_search import (
    LongRun,
    adam,
    around_the_cycle,
    first_run,
    in_parts,
    incomes,
    inside_grid,
    laws_that_spend,
    levelled,
    long_run,
    on_grid,
    repeated,
)
from ehjax.finite_state.common._q_graph import Report
from ehjax.finite_state.upper.virtual._judge import (
    Values,
    VirtualProof,
    after_symbol,
    ahead,
    rewards,
)

# In nats. A high temperature smooths the descent, and a low one makes it that of the true bound.
_FIRST_TEMPERATURE, _LAST_TEMPERATURE = 0.02, 0.001
_LOGIT_RATE, _POSITION_RATE = 0.02, 0.05
# At first the end nodes spend this share less and more than the mean harvest.
_SPREAD = 0.7
_LEAST_CHANCE = 1e-6  # of an output in the first test law
_FINAL_CYCLES = 60  # for the judge's values, as a multiple of a step's


class VirtualSizes(NamedTuple):
    period: int
    nodes: int
    cycles: int  # before each step
    steps: int


class _Laws(NamedTuple):
    """What the descent moves. Positions are in nodes."""

    logits: Float[Array, "phase mode n y"]
    after_output: Float[Array, "phase mode n y"]
    after_harvest: Float[Array, "phase mode size n"]


class _Descent(NamedTuple):
    laws: _Laws
    moments: Any
    run: LongRun


class _Slot(NamedTuple):
    """All that the decision process needs of each phase."""

    harvests: Array
    rewards: Array
    after_symbol: Array
    after_harvest: Array  # of the next phase


def search_virtual(
    battery: Battery, sizes: VirtualSizes, parts: int, report: Report
) -> VirtualProof:
    def advance(descent: _Descent, first: int, last: int) -> _Descent:
        return _descend(battery, descent, first, last, sizes.steps, sizes.cycles)

    start = _start(battery, sizes.period, sizes.nodes)
    return _prove(battery, in_parts(advance, start, sizes.steps, parts, report), sizes.cycles)


@jit_brief(1, 2)
def _start(battery: Battery, period: int, nodes: int) -> _Descent:
    """The nodes span the levels evenly, and move by the harvest less the likely cost."""
    battery, levels = clocked(battery, period), len(battery.feasible)
    spending = incomes(battery).mean() * (1 + _SPREAD * jnp.linspace(-1, 1, nodes))
    symbols = laws_that_spend(battery, spending)
    outputs = symbols @ battery.noise + _LEAST_CHANCE
    spent = (symbols * battery.costs) @ battery.noise / outputs
    grid, scale, modes = jnp.arange(nodes), (nodes - 1) / (levels - 1), battery.harvests.shape[:2]
    tables = jnp.log(outputs), grid[:, None] - scale * spent, grid + scale * battery.sizes[:, None]
    laws = _Laws._make(jnp.tile(table.astype(float), (*modes, 1, 1)) for table in tables)
    return _Descent(_inside(laws), adam(0).init(laws), first_run((*modes, levels, nodes)))


@jit_loop()
def _descend(
    battery: Battery, descent: _Descent, first: int, last: int, steps: int, cycles: int
) -> _Descent:
    battery = clocked(battery, len(descent.run.values))

    def step(count: Array, descent: _Descent) -> _Descent:
        done = count / steps
        temperature = _FIRST_TEMPERATURE * (_LAST_TEMPERATURE / _FIRST_TEMPERATURE) ** done

        def soft_max(gains: Array) -> Values:
            return temperature * jax.nn.logsumexp(gains / temperature, axis=3)

        slots, to_laws = jax.vjp(functools.partial(_slots, battery), descent.laws)
        values = _settled(battery, slots, soft_max, descent.run.values, cycles)
        gains, to_slots = jax.vjp(lambda slots: _gains(battery, slots, values), slots)
        policy = jax.nn.softmax(gains / temperature, axis=3)
        mass = _mass(battery, slots, policy, descent.run, cycles)
        (slopes,) = to_laws(*to_slots(mass[:, :, :, None] * policy))
        moves, moments = adam(done).update(slopes, descent.moments)
        rates = _Laws._make((_LOGIT_RATE, _POSITION_RATE, _POSITION_RATE))
        laws = jax.tree.map(lambda law, rate, move: law + rate * move, descent.laws, rates, moves)
        return _Descent(_inside(laws), moments, descent.run._replace(mass=mass, values=values))

    return jax.lax.fori_loop(first, last, step, descent)


@jit_brief()
def _prove(battery: Battery, descent: _Descent, cycles: int) -> VirtualProof:
    period, *_, nodes = descent.run.values.shape
    battery = clocked(battery, period)
    (logits, *positions), slots = descent.laws, _slots(battery, descent.laws)
    best = functools.partial(jnp.max, axis=3)
    values = _settled(battery, slots, best, descent.run.values, _FINAL_CYCLES * cycles)
    values = levelled(values, best(_gains(battery, slots, values)))
    after_output, after_harvest = (on_grid(one, nodes) for one in positions)
    return VirtualProof(jax.nn.softmax(logits), after_output, after_harvest, values)


def _slots(battery: Battery, laws: _Laws) -> _Slot:
    nodes = laws.logits.shape[2]
    return _Slot(
        battery.harvests,
        rewards(battery, jax.nn.softmax(laws.logits)),
        after_symbol(battery, on_grid(laws.after_output, nodes)),
        jnp.roll(on_grid(laws.after_harvest, nodes), -1, 0),
    )


def _ahead(battery: Battery, slots: _Slot, values: Values) -> Array:
    battery = battery._replace(harvests=slots.harvests)
    return ahead(battery, slots.after_symbol, jnp.roll(slots.after_harvest, 1, 0), values)


def _gains(battery: Battery, slots: _Slot, values: Values) -> Float[Array, "phase mode level x n"]:
    gains = slots.rewards + _ahead(battery, slots, values)
    return jnp.where(battery.feasible[..., None], gains, -math.inf)


def _settled(battery: Battery, slots: _Slot, choose: Any, values: Values, cycles: Any) -> Values:
    """Value iteration. Evaluating a whole policy at each step would make the descent swing."""

    def cycle(last: Values) -> Values:
        last -= last.mean()
        return around_the_cycle(
            lambda slot, later: choose(_gains(battery, slot, later)), slots, last
        )

    return cycle(repeated(lambda last: cycle(last)[:1], values[:1], cycles))


def _mass(battery: Battery, slots: _Slot, policy: Array, run: LongRun, cycles: int) -> Values:
    def onward(slot: tuple[_Slot, Array], later: Values) -> Values:
        return (slot[1] * _ahead(battery, slot[0], later)).sum(3)

    return long_run(onward, (slots, policy), jnp.zeros_like, run, cycles).mass


def _inside(laws: _Laws) -> _Laws:
    return _Laws(laws.logits, *(inside_grid(one, laws.logits.shape[2]) for one in laws[1:]))
