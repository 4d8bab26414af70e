"""The search for a good code. It need not be right.

The codeword's memory and the decoder's node are each a number on a grid, which every slot moves by
a learned amount. Adam climbs the floor under a short guess, and the judge then takes a longer one.
"""

import functools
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
    first_run,
    in_parts,
    inside_grid,
    long_run,
    on_grid,
)
from ehjax.finite_state.common._q_graph import Report
from ehjax.finite_state.lower.codeword._first_guess import (
    CodeShape,
    Laws,
    first_classes,
    first_flags,
    first_laws,
)
from ehjax.finite_state.lower.codeword._judge import (
    Code,
    CodewordProof,
    as_run,
    lawful,
    onward,
    rewards,
)

# The symbols' laws end up nearly certain, so their logits must travel furthest.
_RATES = Laws._make((0.05, 0.1, 0.4, 0.1))
# A memory or a node this rare is left at once, so that it cannot be a trap that sets the floor.
_UNUSED = 1e-7
_LEAST_MASS = 1e-40  # so that the guess at an unused node does not hang on how 0 / 0 is read
# The judge's tables come from one factorisation if a phase has at most so many states, unless a
# small battery has a clock: a sweep then crosses a whole cycle, and is cheaper.
MOST_SOLVED = 1600
_FINAL_SLOTS = 2000  # otherwise, from this many slots of the chain


class CodewordSizes(NamedTuple):
    shape: CodeShape
    slots: int  # that the guess reads during the climb
    judged_slots: int
    cycles: int | None  # before each step; None to solve the chain
    steps: int


class _Climb(NamedTuple):
    laws: Laws
    code: Code
    moments: Any
    run: LongRun


def search_codeword(
    battery: Battery, sizes: CodewordSizes, parts: int, report: Report
) -> tuple[Float[Array, ""], CodewordProof]:
    """Gives about the floor, and its proof."""

    def advance(climb: _Climb, first: int, last: int) -> _Climb:
        return _climb(battery, climb, first, last, sizes.steps, sizes.cycles, sizes.slots)

    climb = in_parts(advance, _start(battery, sizes.shape), sizes.steps, parts, report)
    return fitted(battery, _without_traps(climb), sizes.judged_slots)


@jit_brief(2)
def fitted(
    battery: Battery, proof: CodewordProof, slots: int
) -> tuple[Float[Array, ""], CodewordProof]:
    """The rate that the guess gives a code, and the proof with the mass and values that show it."""
    period, size = len(proof.mass), proof.mass[0].size
    battery = as_run(battery, period, proof.code.flags)
    is_solved = size <= MOST_SOLVED and (period == 1 or proof.code.flags.shape[1] > 1)
    cycles = None if is_solved else -(-_FINAL_SLOTS // period)
    start = LongRun(jnp.zeros(()), proof.mass, proof.values)
    run = _long_run(battery, lawful(battery, proof.code), start, cycles, slots)
    return run.gain, CodewordProof(proof.code, run.mass + _LEAST_MASS, run.values)


@jit_brief(1)
def _start(battery: Battery, shape: CodeShape) -> _Climb:
    flags = jnp.asarray(first_flags(len(battery.feasible), shape.flags))
    timed = clocked(battery, shape.period)
    laws = _inside(first_laws(timed, shape))
    code = Code(flags, *laws, first_classes(timed, shape.classes))
    code = _with_laws(as_run(battery, shape.period, flags), code, laws)
    run = first_run((*laws.sending.shape[:4], shape.nodes))
    return _Climb(laws, code, adam(0).init(laws), run)


@jit_loop(6)
def _climb(
    battery: Battery, climb: _Climb, first: int, last: int, steps: int, cycles: Any, slots: int
) -> _Climb:
    battery = as_run(battery, len(climb.run.mass), climb.code.flags)

    def step(count: Array, climb: _Climb) -> _Climb:
        code, to_laws = jax.vjp(functools.partial(_with_laws, battery, climb.code), climb.laws)
        run = _long_run(battery, code, climb.run, cycles, slots)

        def loss(code: Code) -> Array:
            earned = rewards(battery, code, run.mass, slots) + onward(battery, code, run.values)
            return -jnp.vdot(run.mass, earned)

        (slopes,) = to_laws(jax.grad(loss, allow_int=True)(code))
        moves, moments = adam(count / steps).update(slopes, climb.moments)
        laws = jax.tree.map(lambda law, rate, move: law + rate * move, climb.laws, _RATES, moves)
        return _Climb(_inside(laws), code, moments, run)

    return jax.lax.fori_loop(first, last, step, climb)


def _with_laws(battery: Battery, code: Code, laws: Laws) -> Code:
    return code._replace(
        policy=jax.nn.softmax(laws.policy),
        update=on_grid(laws.update, laws.update.shape[1]),
        sending=jax.nn.softmax(laws.sending, where=battery.feasible[:, None, None]),
        successors=on_grid(laws.successors, laws.successors.shape[1]),
    )


def _inside(laws: Laws) -> Laws:
    return laws._replace(
        update=inside_grid(laws.update, laws.update.shape[1]),
        successors=inside_grid(laws.successors, laws.successors.shape[1]),
    )


def _long_run(battery: Battery, code: Code, run: LongRun, cycles: Any, slots: int) -> LongRun:
    by_phase = {name: getattr(code, name) for name in Laws._fields}

    def step(slot: tuple[Array, dict[str, Array]], later: Array) -> Array:
        return onward(battery._replace(harvests=slot[0]), code._replace(**slot[1]), later)

    def earned(mass: Array) -> Array:
        return rewards(battery, code, mass + _LEAST_MASS, slots)

    return long_run(step, (battery.harvests, by_phase), earned, run, cycles)


@jit_brief()
def _without_traps(climb: _Climb) -> CodewordProof:
    def mended(moves: Array, use: Float[Array, "phase node"]) -> Array:
        commonest = jax.nn.one_hot(jnp.roll(use, -1, 0).argmax(1), use.shape[1])
        unused = jnp.expand_dims(use * len(use) < _UNUSED, range(2, moves.ndim))
        return jnp.where(unused, jnp.expand_dims(commonest, range(1, moves.ndim - 1)), moves)

    code, (_, mass, values) = climb.code, climb.run
    update = mended(code.update, mass.sum((1, 2, 4)))
    successors = mended(code.successors, mass.sum((1, 2, 3)))
    return CodewordProof(code._replace(update=update, successors=successors), mass, values)
