"""A primal-dual interior-point method for the flow program, where the best waits are short.

`_flow_program` states the program and names its symbols. This method keeps every flow and slack
positive, and follows the path on which flow × slack = μ for every edge, as μ falls to 0. One
Newton step towards that path asks for changes Δ with

    Δslack = residual + G Δy                        (the slack is what its formula says)
    slack × Δflow + flow × Δslack = μ − flow × slack   (the products reach μ)
    Gᵀ (flow + Δflow) = ([k = 0], p + p Δlog p)     (the flow balances, and p is its output)

where `residual` is the slack's formula less the present slack. If the node variables stayed where
they are, the first two lines would give the change

    drift = (μ − flow × (slack + residual)) / slack.

In general Δflow = drift − weight × G Δy with weight = flow / slack, and the third line becomes

    (Gᵀ diag(weight) G + diag(0, p)) Δy = Gᵀ (flow + drift) − ([k = 0], p),

which `_newton_system` solves. Each iteration solves it twice, as in Mehrotra, "On the
implementation of a primal-dual interior point method" (1992): once with μ = 0 to see how far μ can
fall, and once with that μ, less the product Δflow × Δslack that the first step neglected. Each
also sets λ to the rate of the present flow, as in Dinkelbach, "On nonlinear fractional
programming" (1967).

Nothing here has to be right for a bracket to be true. The solver only proposes.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ehjax.core._entropy import safe_log
from ehjax.core._one_kernel import one_kernel
from ehjax.exact import _band as band
from ehjax.exact import _newton_system as system
from ehjax.exact._band import Arrivals, Edges, Index, Nodes, Row, Scalar, at
from ehjax.exact._flow_program import Program, flow_program

_MAX_STEPS = 150  # 15 to 30 are usual
_TO_BOUNDARY = 0.99  # the share of the way to the boundary that a step may go
# No product flow × slack may fall below this share of the mean, which keeps the steps long.
_CENTRALITY = 0.1
# Added to the slacks in the Newton system, whose elimination cancels 1 / slack against itself.
_DAMPING = 1e-12


class Solution(NamedTuple):
    """The last iterate, indexed by time."""

    policy: Float[Array, "rows waits"]
    output: Arrivals
    value: Arrivals
    rate: Scalar


class _Point(NamedTuple):
    """An iterate, or a direction in which to move one."""

    flow: Edges
    slack: Edges
    value: Nodes


class _Totals(NamedTuple):
    """What an iterate achieves, and how far it is from the optimum."""

    output: Arrivals
    rate: Scalar
    mean_gap: Scalar
    duality_gap: Scalar  # Σ flow × slack


class _Linearised(NamedTuple):
    """What both Newton steps of an iteration need."""

    residual: Edges
    inverse_slack: Edges
    factor: system.Factor


class _Move(NamedTuple):
    """A direction, the longest steps along it that stay interior, and the gap they leave."""

    direction: _Point
    primal_step: Scalar
    dual_step: Scalar
    duality_gap: Scalar
    drift: Edges  # this and the loads are kept only so that their memory is reused
    loads: system.Loads


class _State(NamedTuple):
    point: _Point
    totals: _Totals
    linearised: _Linearised
    move: _Move
    imbalance: Scalar  # the share of the first flow's imbalance that is left
    steps: Index
    going: Bool[Array, ""]


def solve_flow(q: Scalar, m: Scalar, tol: Scalar, rows: Index, horizon: int, size: int) -> Solution:
    """Maximise the rate, to about `tol`, over waits below `size` from the first `rows` times."""
    return one_kernel(functools.partial(_solve, horizon=horizon, size=size))(q, m, tol, rows)


def _solve(q: Scalar, m: Scalar, tol: Scalar, rows: Index, *, horizon: int, size: int) -> Solution:
    program = flow_program(q, m, rows, size)

    def iterate(state: _State) -> _State:
        point = _take(program, state.point, state.move)
        totals = _add_up(program, point, state.totals)
        linearised, infeasibility = _linearise(program, point, totals, state.linearised)
        move = _predict_and_correct(program, point, totals, linearised, state.move)
        imbalance = state.imbalance * (1 - state.move.primal_step)
        error = totals.duality_gap + infeasibility + imbalance
        # A factorisation that rounding has defeated gives a NaN move, which is never taken.
        going = (error > tol * totals.mean_gap) & (move.duality_gap > 0)
        going &= state.steps < _MAX_STEPS
        return _State(point, totals, linearised, move, imbalance, state.steps + 1, going)

    end = jax.lax.while_loop(lambda state: state.going, iterate, _start(program, horizon))
    policy = _policy(program, end.point, end.totals.output, horizon)
    return Solution(policy, end.totals.output, end.point.value[size - 1 : -1], end.totals.rate)


def _start(program: Program, horizon: int) -> _State:
    """Roughly the flow of uniformly random waits, and a move that stays there."""
    size = program.size
    times = jnp.arange(1 - size, horizon + size + 1)
    attempts = jnp.where(times == 0, 1, 2 / size) * ((times >= 0) & (times < program.rows))
    failures = attempts * jnp.exp(program.log_stay * jnp.maximum(times, 0))
    zero, nodes = jnp.zeros(()), jnp.zeros(len(times))
    arrivals, edges = jnp.zeros(horizon + size), jnp.zeros((horizon + size, size))

    def spread(t: Index, *_: Any) -> tuple[None, Row]:
        return None, band.window(failures, t, size) * (program.wait > 0) / (size - 1)

    _, flow = band.sweep(spread, program.arrivals, None, edges)
    loads = system.Loads(arrivals, arrivals)
    return _State(
        _Point(flow, edges + 1, nodes),
        _Totals(arrivals, zero, zero, zero),
        _Linearised(edges, edges, system.Factor(edges, edges, arrivals, arrivals)),
        _Move(_Point(edges, edges, nodes), zero, zero, zero, edges, loads),
        imbalance=zero + 1,
        steps=jnp.asarray(0),
        going=jnp.asarray(True),
    )


def _take(program: Program, point: _Point, move: _Move) -> _Point:
    """Make a move. Places that hold no edge keep a flow of 0 and a slack of 1."""
    least_product = _CENTRALITY * move.duality_gap / program.edges

    def move_flow(t: Index, _: None, flow: Row) -> tuple[None, Row]:
        return None, flow + move.primal_step * at(move.direction.flow, t)

    _, flows = band.sweep(move_flow, program.arrivals, None, point.flow)

    def move_slack(t: Index, _: None, slack: Row) -> tuple[None, Row]:
        flow, slack = at(flows, t), slack + move.dual_step * at(move.direction.slack, t)
        return None, jnp.where(flow > 0, _larger(slack, least_product / flow), 1)

    _, slacks = band.sweep(move_slack, program.arrivals, None, point.slack)
    return _Point(flows, slacks, point.value + move.dual_step * move.direction.value)


def _add_up(program: Program, point: _Point, into: _Totals) -> _Totals:
    def add(t: Index, sums: tuple[Row, Row, Row], _: Scalar) -> tuple[Any, Scalar]:
        flow = at(point.flow, t)
        output = program.to_output(flow)
        nats = program.reward(t) - program.hit * safe_log(output)
        terms = nats, program.wait, at(point.slack, t)
        return tuple(old + flow * term for old, term in zip(sums, terms, strict=True)), output

    zeros = jnp.zeros(program.size)
    sums, output = band.sweep(add, program.arrivals, (zeros, zeros, zeros), into.output)
    nats, mean_gap, duality_gap = (row.sum() for row in sums)
    return _Totals(output, nats / mean_gap, mean_gap, duality_gap)


def _linearise(
    program: Program, point: _Point, totals: _Totals, into: _Linearised
) -> tuple[_Linearised, Scalar]:
    """The Newton system at a point, and the size of its residuals, weighted by the flow."""

    def compare(t: Index, infeasibility: Row, _: Any) -> tuple[Row, tuple[Row, Row]]:
        flow, slack = at(point.flow, t), at(point.slack, t)
        values = band.window(point.value, t, program.size)
        linear = program.to_edges(values, safe_log(at(totals.output, t)))
        formula = linear - program.reward(t) + totals.rate * program.wait
        residual = jnp.where(flow > 0, formula - slack, 0)
        return infeasibility + flow * abs(residual), (residual, 1 / (slack + _DAMPING))

    infeasibility, (residual, inverse_slack) = band.sweep(
        compare, program.arrivals, jnp.zeros(program.size), (into.residual, into.inverse_slack)
    )
    factor = system.factorise(
        program, lambda t: at(point.flow, t) * at(inverse_slack, t), totals.output, into.factor
    )
    return _Linearised(residual, inverse_slack, factor), infeasibility.sum()


def _predict_and_correct(
    program: Program, point: _Point, totals: _Totals, linearised: _Linearised, into: _Move
) -> _Move:
    """Mehrotra's two Newton steps, in a loop so that they are compiled once."""

    def newton_step(correcting: Index, guess: _Move) -> _Move:
        progress = jnp.minimum(guess.duality_gap / totals.duality_gap, 1)
        mu = correcting * progress**2 * totals.duality_gap / program.edges

        def load(t: Index, value_load: Row, _: Any) -> tuple[Row, tuple[Row, system.Loads]]:
            flow, slack = at(point.flow, t), at(point.slack, t) + at(linearised.residual, t)
            neglected = correcting * at(guess.direction.flow, t) * at(guess.direction.slack, t)
            drift = (mu - neglected - flow * slack) * at(linearised.inverse_slack, t)
            drift = jnp.where(flow > 0, drift, 0)
            value_load, loads = system.substitute_forwards(
                linearised.factor,
                t,
                value_load + program.to_values(t, flow + drift),
                program.to_output(drift),
            )
            return value_load, (drift, loads)

        source = jnp.where(program.wait == 0, -1.0, 0.0)  # −[k = 0], in the row of t = 0
        _, (drift, loads) = band.sweep(load, program.arrivals, source, (guess.drift, guess.loads))
        return _finish(program, point, totals, linearised, guess._replace(drift=drift, loads=loads))

    return jax.lax.fori_loop(0, 2, newton_step, into)


def _finish(
    program: Program, point: _Point, totals: _Totals, linearised: _Linearised, move: _Move
) -> _Move:
    """Solve for Δy, derive the changes on the edges, and see how far they can be followed."""

    def follow(t: Index, carry: tuple[Row, Any, Any], _: _Point) -> tuple[Any, _Point]:
        later, falls, products = carry
        d_values, d_log_output = system.substitute_backwards(
            linearised.factor, move.loads, t, later
        )
        flow, slack = at(point.flow, t), at(point.slack, t)
        linear = jnp.where(flow > 0, program.to_edges(d_values, d_log_output), 0)
        d_flow = at(move.drift, t) - flow * at(linearised.inverse_slack, t) * linear
        growth = jnp.where(flow > 0, d_flow / flow, 0)
        d_slack = at(linearised.residual, t) + linear + _DAMPING * growth
        falls = jax.tree.map(_larger, falls, (-growth, -d_slack / slack))
        products = jax.tree.map(
            jnp.add, products, (d_flow * slack, flow * d_slack, d_flow * d_slack)
        )
        return (d_values, falls, products), _Point(d_flow, d_slack, d_values[0])

    zeros = jnp.zeros(program.size)
    start = zeros, (zeros, zeros), (zeros, zeros, zeros)
    (_, falls, products), direction = band.sweep(
        follow, program.arrivals, start, move.direction, backwards=True
    )
    primal, dual = (_TO_BOUNDARY / jnp.maximum(fall.max(), _TO_BOUNDARY) for fall in falls)
    by_flow, by_slack, by_both = (row.sum() for row in products)
    gap = totals.duality_gap + primal * by_flow + dual * by_slack + primal * dual * by_both
    return move._replace(direction=direction, primal_step=primal, dual_step=dual, duality_gap=gap)


def _policy(program: Program, point: _Point, output: Arrivals, horizon: int) -> Array:
    """The flow as a policy, without the edges that only the barrier keeps alive."""
    width = program.size - 1
    waits = jnp.arange(1, width + 1)
    next_slot = (waits == 1).astype(float)

    def depart(k: Index, *_: Any) -> tuple[None, Array]:
        flow, slack = (edges[k + waits, width - waits] for edges in (point.flow, point.slack))
        hit = program.hit[-2::-1]
        # Dropping an edge gains flow × slack, and loses about flow × its share at either end.
        share = flow * jnp.maximum(hit / band.window(output, k + 1, width), 1 / flow.sum())
        kept = jnp.where(share * width > slack, flow, 0)
        return None, jnp.where(kept.sum() > 0, kept / kept.sum(), next_slot)

    return band.sweep(depart, program.rows, None, jnp.tile(next_slot, (horizon, 1)))[1]


def _larger(left: Row, right: Row) -> Row:
    """`jnp.maximum` in one instruction. A NaN that it loses still shows in the duality gap."""
    return jnp.where(right > left, right, left)
