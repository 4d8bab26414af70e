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

whose matrix is banded. Each iteration solves it twice, as in Mehrotra, "On the
implementation of a primal-dual interior point method" (1992): once with μ = 0 to see how far μ can
fall, and once with that μ, less the product Δflow × Δslack that the first step neglected. Each
also sets λ to the rate of the present flow, as in Dinkelbach, "On nonlinear fractional
programming" (1967).

A time k matters only once μ has fallen below (1 − q)^k, so the program starts with a few times and
gains more as it goes.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ehjax.core._compiling import one_kernel
from ehjax.core._entropy import safe_log
from ehjax.exact._flow_program import (
    Edges,
    Factor,
    Index,
    Loads,
    Program,
    Row,
    Scalar,
    Times,
    at,
    factorise,
    flow_program,
    substitute_backwards,
    substitute_forwards,
    sweep,
    total,
    window,
)


class InteriorPointSettings(NamedTuple):
    most_steps: int = 150  # 15 to 30 are usual
    to_boundary: float = 0.99  # the share of the way to the boundary that a step may go
    centrality: float = (
        0.3  # no flow × slack falls below this share of the mean, so steps stay long
    )
    damping: float = 1e-12  # added to the slacks, since the elimination cancels their reciprocals
    trust: float = 4  # the corrector counts in full once the predictor goes 1 / trust of its way
    all_rows_from: float = 100  # tolerances of duality gap, so that the last rows get a few steps


SETTINGS = InteriorPointSettings()


class _Point(NamedTuple):
    """An iterate, or a direction in which to move one."""

    flow: Edges
    slack: Edges
    value: Times


class _Totals(NamedTuple):
    """What an iterate achieves, and how far it is from the optimum."""

    output: Times
    rate: Scalar
    mean_gap: Scalar
    duality_gap: Scalar  # Σ flow × slack


class _Linearised(NamedTuple):
    """The coefficients of the Newton system on the edges."""

    residual: Edges
    inverse_slack: Edges
    weight: Edges


class _Move(NamedTuple):
    """A direction, the longest steps along it that stay interior, and the gap they leave."""

    direction: _Point
    primal_step: Scalar
    dual_step: Scalar
    duality_gap: Scalar
    # These are kept only so that their memory is reused.
    factor: Factor
    drift: Edges
    loads: Loads


class _State(NamedTuple):
    point: _Point
    totals: _Totals
    linearised: _Linearised
    move: _Move
    rows: Index  # how many times have edges so far
    imbalance: Scalar  # roughly, of the flow at all of them together
    steps: Index
    going: Bool[Array, ""]


def solve_flow(
    q: Scalar, m: Scalar, tol: Scalar, rows: Index, horizon: int, size: int
) -> tuple[Float[Array, "horizon size-1"], Times]:
    """A policy of `rows` rows with waits below `size`, and its ρ, to about `tol`."""
    policy, *found = one_kernel(functools.partial(_solve, horizon=horizon, size=size))(
        q, m, tol, rows
    )
    return policy, _dual_vector(q, m, *found, rows, rows + size - 2)


def _solve(
    q: Scalar, m: Scalar, tol: Scalar, rows: Index, *, horizon: int, size: int
) -> tuple[Array, ...]:
    whole = flow_program(q, m, rows, size)

    def iterate(state: _State) -> _State:
        program = whole._replace(rows=_rows_that_matter(whole, state, tol))
        point = _take(program, state.point, state.move, state.rows)
        totals = _add_up(program, point, state.totals)
        linearised, infeasibility = _linearise(program, point, totals, state.linearised)
        imbalance = state.imbalance * (1 - state.move.primal_step)
        imbalance += (program.rows > state.rows) * jnp.exp(whole.log_stay * state.rows)
        error = totals.duality_gap + infeasibility + imbalance
        going = (error > tol * totals.mean_gap) | (program.rows < rows)
        going &= state.steps < SETTINGS.most_steps
        move = _predict_and_correct(program, point, totals, linearised, state.move, going)
        # A factorisation that rounding has defeated gives a NaN move, which is never taken.
        going &= move.duality_gap > 0
        return _State(
            point, totals, linearised, move, program.rows, imbalance, state.steps + 1, going
        )

    end = jax.lax.while_loop(lambda state: state.going, iterate, _start(size, horizon))
    policy = _policy(whole, end.point, end.totals.output, horizon)
    return policy, end.totals.output, end.point.value, end.totals.rate


def _start(size: int, horizon: int) -> _State:
    """No edges yet, and a move that goes nowhere."""
    zero, times = jnp.zeros(()), jnp.zeros(horizon + size)
    edges = jnp.zeros((horizon + size, size))

    factor, loads = Factor(edges, edges, times, times), Loads(times, times)
    return _State(
        _Point(edges, edges + 1, times),
        _Totals(times, zero, zero, zero),
        _Linearised(edges, edges, edges),
        _Move(_Point(edges, edges, times), zero, zero, zero + 1, factor, edges, loads),
        rows=jnp.asarray(0),
        imbalance=zero,
        steps=jnp.asarray(0),
        going=jnp.asarray(True),
    )


def _rows_that_matter(whole: Program, state: _State, tol: Scalar) -> Index:
    """The times at which the battery can still be empty with a chance of μ or more.

    The first B are always among them, since a new time upsets the others more where q is large.
    """
    rows, gap = jnp.clip(state.rows, whole.size, whole.rows), state.move.duality_gap
    mu = gap / whole._replace(rows=rows).edges
    reach = jnp.clip(jnp.ceil(jnp.log(mu) / whole.log_stay), rows, whole.rows).astype(int)
    return jnp.where(gap < SETTINGS.all_rows_from * tol, whole.rows, reach)


def _take(program: Program, point: _Point, move: _Move, earlier_rows: Index) -> _Point:
    """Make a move, and give new times roughly the flow of uniformly random waits.

    Places that hold no edge keep a flow of 0 and a slack of 1.
    """
    least_product = SETTINGS.centrality * move.duality_gap / program.edges

    def move_flow(t: Index, _: None, flow: Row) -> tuple[None, Row]:
        return None, flow + move.primal_step * at(move.direction.flow, t)

    _, flows = sweep(move_flow, program.arrivals, None, point.flow)

    def add_row(k: Index, flows: Edges) -> Edges:
        size = program.size
        failures = jnp.where(k == 0, 1, 2 / size) * jnp.exp(program.log_stay * k)
        column = jnp.full((size - 1, 1), failures / (size - 1))
        return jax.lax.dynamic_update_slice(flows, column, (k + 1, k % size))

    flows = jax.lax.fori_loop(earlier_rows, program.rows, add_row, flows)

    def move_slack(t: Index, _: None, slack: Row) -> tuple[None, Row]:
        flow, slack = at(flows, t), slack + move.dual_step * at(move.direction.slack, t)
        return None, jnp.where(flow > 0, _larger(slack, least_product / flow), 1)

    _, slacks = sweep(move_slack, program.arrivals, None, point.slack)
    return _Point(flows, slacks, point.value + move.dual_step * move.direction.value)


def _add_up(program: Program, point: _Point, into: _Totals) -> _Totals:
    def add(t: Index, sums: tuple[Row, Row, Row], _: Scalar) -> tuple[Any, Scalar]:
        arrival, flow = program.into(t), at(point.flow, t)
        output = arrival.to_output(flow)
        nats = arrival.reward - arrival.hit * safe_log(output)
        terms = nats, arrival.wait, at(point.slack, t)
        return tuple(old + flow * term for old, term in zip(sums, terms, strict=True)), output

    zeros = jnp.zeros(program.size)
    sums, output = sweep(add, program.arrivals, (zeros, zeros, zeros), into.output)
    nats, mean_gap, duality_gap = (row.sum() for row in sums)
    return _Totals(output, nats / mean_gap, mean_gap, duality_gap)


def _linearise(
    program: Program, point: _Point, totals: _Totals, into: _Linearised
) -> tuple[_Linearised, Scalar]:
    """The Newton system at a point, and the size of its residuals, weighted by the flow."""

    def compare(t: Index, carry: tuple[Row, Row], _: Any) -> tuple[Any, _Linearised]:
        arrival, flow, slack = program.into(t), at(point.flow, t), at(point.slack, t)
        values = arrival.with_newest(carry[0], at(point.value, t))
        linear = arrival.to_edges(values, safe_log(at(totals.output, t)))
        formula = linear - arrival.reward + totals.rate * arrival.wait
        residual = jnp.where(flow > 0, formula - slack, 0)
        inverse_slack = 1 / (slack + SETTINGS.damping)
        row = _Linearised(residual, inverse_slack, flow * inverse_slack)
        return (values, carry[1] + flow * abs(residual)), row

    zeros = jnp.zeros(program.size)
    (_, infeasibility), linearised = sweep(compare, program.arrivals, (zeros, zeros), into)
    return linearised, infeasibility.sum()


def _predict_and_correct(
    program: Program,
    point: _Point,
    totals: _Totals,
    linearised: _Linearised,
    into: _Move,
    wanted: Bool[Array, ""],
) -> _Move:
    """Mehrotra's two Newton steps, in a loop so that they are compiled once."""
    factor = factorise(program, linearised.weight, totals.output, into.factor)

    def newton_step(correcting: Index, guess: _Move) -> _Move:
        progress = jnp.minimum(guess.duality_gap / totals.duality_gap, 1)
        mu = correcting * progress**2 * totals.duality_gap / program.edges
        # If the first step was cut very short, its product is no guide to the second.
        trust = correcting * jnp.minimum(
            SETTINGS.trust * jnp.minimum(guess.primal_step, guess.dual_step), 1
        )

        def load(t: Index, value_load: Row, _: Any) -> tuple[Row, tuple[Row, Loads]]:
            flow, slack = at(point.flow, t), at(point.slack, t) + at(linearised.residual, t)
            neglected = trust * at(guess.direction.flow, t) * at(guess.direction.slack, t)
            drift = (mu - neglected - flow * slack) * at(linearised.inverse_slack, t)
            drift = jnp.where(flow > 0, drift, 0)
            arrival = program.into(t)
            value_load += arrival.to_values(flow + drift)
            value_load, loads = substitute_forwards(
                guess.factor, t, arrival, value_load, arrival.to_output(drift)
            )
            return value_load, (drift, loads)

        source = -jnp.eye(1, program.size)[0]  # −[k = 0]
        _, (drift, loads) = sweep(load, program.arrivals, source, (guess.drift, guess.loads))
        return _finish(program, point, totals, linearised, guess._replace(drift=drift, loads=loads))

    return jax.lax.fori_loop(0, 2 * wanted, newton_step, into._replace(factor=factor))


def _finish(
    program: Program, point: _Point, totals: _Totals, linearised: _Linearised, move: _Move
) -> _Move:
    """Solve for Δy, derive the changes on the edges, and see how far they can be followed."""

    def follow(t: Index, carry: tuple[Row, Any, Any], _: _Point) -> tuple[Any, _Point]:
        arrival, (later, falls, products) = program.into(t), carry
        d_values, d_log_output = substitute_backwards(move.factor, move.loads, t, arrival, later)
        flow, slack = at(point.flow, t), at(point.slack, t)
        linear = jnp.where(flow > 0, arrival.to_edges(d_values, d_log_output), 0)
        d_flow = at(move.drift, t) - at(linearised.weight, t) * linear
        growth = jnp.where(flow > 0, d_flow / flow, 0)
        d_slack = at(linearised.residual, t) + linear + SETTINGS.damping * growth
        falls = jax.tree.map(_larger, falls, (-growth, -d_slack / slack))
        products = jax.tree.map(
            jnp.add, products, (d_flow * slack, flow * d_slack, d_flow * d_slack)
        )
        direction = _Point(d_flow, d_slack, at(d_values, arrival.newest))
        return (arrival.with_newest(d_values, 0), falls, products), direction

    zeros = jnp.zeros(program.size)
    start = zeros, (zeros, zeros), (zeros, zeros, zeros)
    (_, falls, products), direction = sweep(
        follow, program.arrivals, start, move.direction, backwards=True
    )
    primal, dual = (
        SETTINGS.to_boundary / jnp.maximum(fall.max(), SETTINGS.to_boundary) for fall in falls
    )
    by_flow, by_slack, by_both = (row.sum() for row in products)
    gap = totals.duality_gap + primal * by_flow + dual * by_slack + primal * dual * by_both
    return move._replace(direction=direction, primal_step=primal, dual_step=dual, duality_gap=gap)


def _policy(program: Program, point: _Point, output: Times, horizon: int) -> Array:
    """The flow as a policy, without the edges that only the barrier keeps alive."""
    width = program.size - 1
    waits = jnp.arange(1, width + 1)
    hit = -jnp.expm1(program.log_stay * waits)
    next_slot = (waits == 1).astype(float)

    def depart(k: Index, *_: Any) -> tuple[None, Array]:
        flow, slack = (edges[k + waits, k % program.size] for edges in (point.flow, point.slack))
        # Dropping an edge gains flow × slack, and loses about flow × its share at either end.
        share = flow * jnp.maximum(hit / window(output, k + 1, width), 1 / flow.sum())
        kept = jnp.where(share * width > slack, flow, 0)
        # A plain sum of an odd length is added up in another order on several devices.
        mass = total(jnp.pad(kept, (0, 1)))
        return None, jnp.where(mass > 0, kept / mass, next_slot)

    return sweep(depart, program.rows, None, jnp.tile(next_slot, (horizon, 1)))[1]


def _larger(left: Row, right: Row) -> Row:
    """`jnp.maximum` in one instruction. A NaN that it loses still shows in the duality gap."""
    return jnp.where(right > left, right, left)


@one_kernel
def _dual_vector(
    q: Scalar, m: Scalar, output: Times, value: Times, rate: Scalar, rows: Index, last: Index
) -> Times:
    """A good ρ from the solver's p(t) and values at t = 0 … L, the last entry being the tail's.

    At the optimum ρ_t = log(p(t) / m) + λt. The solver leaves some edges k → t gaining more than
    the values allow, above all the long ones it never saw. The excess is charged to the rarer end:
    here to ρ_t if t is rarer than k, and otherwise to the longest path.
    """
    size = len(value)
    log_stay = jnp.log1p(-q)
    times = jnp.arange(1, size + 1)
    in_tail = times > last
    potential = value - rate * (times - 1)
    arrival = jnp.pad(potential[1:], (0, 1))
    log_mass = jnp.where(in_tail, -rate * last, jnp.pad(jnp.log(output[1:] / m), (0, 1)))
    # With this much more than log (1 − q)^k, a time would stop being the rarer end.
    most = jnp.where(in_tail, rate * last + jnp.log(jnp.expm1(rate)), rate * times) - jnp.log(m)
    # Indexed by size + wait − 1. The clipped waits belong to edges that go back in time.
    hits = -jnp.expm1(log_stay * jnp.maximum(jnp.arange(1 - size, size + 1), 1))
    log_hits = jnp.log(hits)

    def cover(k: Index, rho: Array) -> Array:
        hit, log_hit = window(hits, size - k, size), window(log_hits, size - k, size)
        here, log_empty = window(potential, k, 1), log_stay * k
        needed = log_hit + ((1 - hit) * arrival - here) / hit
        needed = jnp.minimum(jnp.where(in_tail, -here, needed), most)
        charged = (times > k) & (log_mass <= log_empty)
        return jnp.where(charged, jnp.maximum(rho, needed + log_empty), rho)

    return jax.lax.fori_loop(0, rows, cover, jnp.where(in_tail, -jnp.inf, log_mass + rate * times))
