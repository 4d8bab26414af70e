"""A primal-dual interior-point method for the best flow of attempts, in nats.

Nothing here has to be right for a bracket to be true: the solver only proposes a flow and node
values, which the two formulas then judge. docs/capacity.md states the program.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ehjax.core._entropy import safe_log
from ehjax.exact import _band as band
from ehjax.exact import _tridiagonal as tridiagonal
from ehjax.exact._band import Block, Edges, Index, Nodes, at_end, at_start, read

_MAX_STEPS = 150  # 15 to 40 are usual
_TO_BOUNDARY = 0.99  # the share of the way to the boundary that a step may go
# No product flow × slack may fall below this share of the mean, which keeps the steps long.
_CENTRALITY = 0.1
# Added to the slacks in the Newton system, whose elimination cancels 1 / slack against itself.
_DAMPING = 1e-12

Scalar = Float[Array, ""]


class Program(NamedTuple):
    """The flow program on the edges that leave the first few attempt times."""

    blocks: int
    used: Index  # the number of blocks that hold those times
    edges: Scalar  # the number of edges
    live: Nodes  # 1 at those times, else 0
    log_empty: Nodes  # log (1 − q)^k
    wait: Block
    hit: Block  # the chance that the battery fills during the wait
    miss: Block
    surprise: Block  # log(m × hit)

    def reward(self, j: Index) -> Block:
        return self.hit * (self.surprise + at_start(self.log_empty, j))

    def lift(self, value: Nodes, log_output: Nodes, j: Index) -> Block:
        """The part of each edge's slack that is linear in the node variables."""
        return at_start(value, j) - self.miss * at_end(value, j) + self.hit * at_end(log_output, j)


class Point(NamedTuple):
    """An iterate, or a direction in which to move one."""

    flow: Edges  # the chance that an attempt at k fails and the next is at t
    slack: Edges
    value: Nodes  # the worth of an empty battery at time k, with time priced at the rate


class Move(NamedTuple):
    """A direction, the longest steps along it that stay interior, and the gap they leave."""

    direction: Point
    primal_step: Scalar
    dual_step: Scalar
    gap: Scalar
    infeasibility: Scalar  # of the dual constraints before the move, weighted by the flow


class Totals(NamedTuple):
    """The sums over edges that a Newton step needs."""

    output: Nodes  # p(t)
    imbalance: Nodes
    rate: Scalar
    duration: Scalar
    gap: Scalar
    value_curvature: Nodes
    cross_curvature: Nodes
    output_compliance: Nodes  # the reciprocal of the curvature in log p(t)


class System(NamedTuple):
    """The Newton system in the values, once log p(t) has been eliminated."""

    couplings: Float[Array, "blocks W 2*W"]  # of values to log p(t) in their block and the next
    factor: tridiagonal.Factor


class Solution(NamedTuple):
    """The last iterate, with the node arrays indexed by time."""

    policy: Float[Array, "rows W"]
    output: Float[Array, " rows+W"]
    value: Float[Array, " rows+W"]
    rate: Scalar


class _State(NamedTuple):
    point: Point
    move: Move
    system: System
    output: Nodes
    rate: Scalar
    steps: Index
    going: Bool[Array, ""]


def solve_flow(q: Scalar, m: Scalar, tol: Scalar, rows: Index, blocks: int, width: int) -> Solution:
    """Maximise the rate, to about `tol`, over waits up to `width` from the first `rows` times."""
    program = _program(q, m, rows, blocks, width)

    def advance(state: _State) -> _State:
        point, totals = _take(program, state.point, state.move)
        system = _newton_system(program, point, totals, state.system)
        move = _predict_and_correct(program, point, totals, system, state.move.direction)
        error = totals.gap + move.infeasibility + jnp.vdot(program.live, abs(totals.imbalance))
        # A factorisation that rounding has defeated gives a NaN move, which is never taken.
        going = (error > tol * totals.duration) & (move.gap > 0) & (state.steps < _MAX_STEPS)
        return _State(point, move, system, totals.output, totals.rate, state.steps + 1, going)

    end = jax.lax.while_loop(lambda state: state.going, advance, _start(program))
    policy = _policy(program, end.point, end.output)
    return Solution(policy, end.output.ravel(), end.point.value.ravel(), end.rate)


def _policy(program: Program, point: Point, output: Nodes) -> Float[Array, "rows W"]:
    """The flow as a policy, without the edges that only the barrier keeps alive."""
    width = len(program.wait)
    arriving = jnp.where(band.ends_inside(width), output[:-1, None], output[1:, None])
    leaving = point.flow @ jnp.ones((width, 1))
    # Dropping an edge gains flow × slack, and loses about flow × its share at either end.
    share = point.flow * jnp.maximum(program.hit / arriving, 1 / leaving)
    kept = band.to_table(jnp.where(share * width > point.slack, point.flow, 0))
    total = kept @ jnp.ones((width, 1))
    return jnp.where(total > 0, kept / total, jnp.arange(width) == 0)


def _program(q: Scalar, m: Scalar, rows: Index, blocks: int, width: int) -> Program:
    log_miss = jnp.log1p(-q)
    times = jnp.arange((blocks + 1) * width).reshape(-1, width)
    wait = band.waits(width).astype(float)
    hit = -jnp.expm1(log_miss * wait)
    return Program(
        blocks=blocks,
        used=(rows + width - 1) // width,
        edges=(rows * width).astype(float),
        live=(times < rows).astype(float),
        log_empty=log_miss * times,
        wait=wait,
        hit=hit,
        miss=jnp.exp(log_miss * wait),
        surprise=jnp.log(m * hit),
    )


def _start(program: Program) -> _State:
    """Roughly the flow of uniformly random waits, and a move that stays there."""
    blocks, width = program.blocks, len(program.wait)
    visits = program.live * jnp.where(program.log_empty == 0, 1, 2 / (width + 1))
    zero, nodes, edges = jnp.zeros(()), jnp.zeros_like(visits), jnp.zeros((blocks, width, width))
    flow = edges + (visits * jnp.exp(program.log_empty))[:-1, :, None] / width
    move = Move(Point(edges, edges, nodes), zero, zero, zero, zero)
    system = System(jnp.zeros((blocks, width, 2 * width)), tridiagonal.Factor(edges, edges))
    point = Point(flow, edges + 1, nodes)
    return _State(point, move, system, nodes, zero, jnp.asarray(0), jnp.asarray(True))


def _take(program: Program, point: Point, move: Move) -> tuple[Point, Totals]:
    """Make a move, and total up the new point."""
    floor = _CENTRALITY * move.gap / program.edges
    hit, miss = program.hit, program.miss

    def visit(j: Index, parts: tuple[Block, Block]) -> tuple[tuple[Block, Block], Any]:
        flow = parts[0] + move.primal_step * read(move.direction.flow, j)
        slack = parts[1] + move.dual_step * read(move.direction.slack, j)
        slack = jnp.where(flow > 0, jnp.maximum(slack, floor / flow), 1)
        weight = flow / (slack + _DAMPING)
        out = band.leaving(
            flow, weight, flow * program.reward(j), flow * program.wait, flow * slack
        )
        into = band.entering(
            flow * hit, flow * miss, weight * miss**2, weight * hit * miss, weight * hit**2
        )
        return (flow, slack), (out, into)

    (flow, slack), (out, into) = band.sweep(visit, program.used, point[:2], program.blocks)
    outflow, weight_out, reward, duration, gap = map(band.from_starts, out)
    output, inflow, weight_in, cross, curvature = map(band.from_ends, into)
    nats, duration, gap = band.sums(reward - output * safe_log(output), duration, gap, axes=(0, 1))
    totals = Totals(
        output=output,
        imbalance=program.live * (outflow - inflow - (program.log_empty == 0)),
        rate=nats / duration,
        duration=duration,
        gap=gap,
        value_curvature=jnp.where(program.live > 0, weight_out + weight_in, 1),
        cross_curvature=program.live * cross,
        output_compliance=jnp.where(output > 0, 1 / (output + curvature), 0),
    )
    return Point(flow, slack, point.value + move.dual_step * move.direction.value), totals


def _newton_system(program: Program, point: Point, totals: Totals, into: System) -> System:
    width = len(program.wait)
    inside, identity = band.ends_inside(width), jnp.eye(width)

    def weight(j: Index) -> Block:
        return read(point.flow, j) / (read(point.slack, j) + _DAMPING)

    def couple(j: Index, couplings: Array) -> Array:
        edges = weight(j) * program.hit
        own = jnp.where(inside, edges, 0) - identity * read(totals.cross_curvature, j)
        return band.write(couplings, j, jnp.hstack([own, jnp.where(inside, 0, edges)]))

    couplings = jax.lax.fori_loop(0, program.used, couple, into.couplings)
    compliance = jnp.hstack([totals.output_compliance[:-1], totals.output_compliance[1:]])

    def row(j: Index) -> tuple[Block, Block]:
        onward = weight(j) * program.miss * at_end(program.live, j)
        scaled = read(couplings, j) * read(compliance, j)
        # Only the lower triangle of a diagonal block is read.
        diagonal = identity * read(totals.value_curvature, j) - jnp.where(inside, onward, 0).T
        right = -jnp.where(inside, 0, onward)
        return (
            diagonal - scaled @ read(couplings, j).T,
            right - scaled[:, width:] @ read(couplings, j + 1)[:, :width].T,
        )

    return System(couplings, tridiagonal.factorise(row, program.used, into.factor))


def _solve_nodes(
    program: Program, totals: Totals, system: System, value_load: Nodes, output_load: Nodes
) -> tuple[Nodes, Nodes]:
    """The Newton changes in the values and in log p(t)."""
    change = output_load * totals.output_compliance
    coupled = jnp.einsum("jkt,jt->jk", system.couplings, jnp.hstack([change[:-1], change[1:]]))
    load = program.live * (value_load + totals.imbalance - band.from_starts(coupled))
    value = tridiagonal.solve(system.factor, load, program.used)
    own, following = jnp.hsplit(jnp.einsum("jkt,jk->jt", system.couplings, value[:-1]), 2)
    return value, change - band.from_ends((own, following)) * totals.output_compliance


def _predict_and_correct(
    program: Program, point: Point, totals: Totals, system: System, into: Point
) -> Move:
    """Mehrotra's two Newton steps: one straight for the optimum, then one that corrects it."""
    log_output = safe_log(totals.output)

    def newton(correcting: Index, guess: Move) -> Move:
        centring = correcting * jnp.minimum(guess.gap / totals.gap, 1) ** 3
        target = centring * totals.gap / program.edges

        def aim(j: Index, parts: tuple[Block, Block]) -> tuple[tuple[Block, Block], Any]:
            """The direction that leaves the node variables where they are."""
            flow, slack = read(point.flow, j), read(point.slack, j)
            needed = program.lift(point.value, log_output, j) - program.reward(j)
            d_slack = jnp.where(flow > 0, needed + totals.rate * program.wait - slack, 0)
            product = jnp.where(flow > 0, target - correcting * parts[0] * parts[1], 0)
            d_flow = (product - flow * (slack + d_slack)) / (slack + _DAMPING)
            out = band.leaving(d_flow, flow * abs(d_slack))
            into = band.entering(d_flow * program.miss, d_flow * program.hit)
            return (d_flow, d_slack), (out, into)

        aimed, (out, into) = band.sweep(aim, program.used, guess.direction[:2], program.blocks)
        inflow, output_load = map(band.from_ends, into)
        value_load = band.from_starts(out[0]) - inflow
        d_value, d_log_output = _solve_nodes(program, totals, system, value_load, output_load)

        def finish(j: Index, parts: tuple[Block, Block]) -> tuple[tuple[Block, Block], Any]:
            flow, slack = read(point.flow, j), read(point.slack, j)
            lifted = jnp.where(flow > 0, program.lift(d_value, d_log_output, j), 0)
            d_flow = parts[0] - flow * lifted / (slack + _DAMPING)
            growth = jnp.where(flow > 0, d_flow / flow, 0)
            d_slack = parts[1] + lifted + _DAMPING * growth
            shrinkage = (-growth, -d_slack / slack)
            products = (d_flow * slack, flow * d_slack, d_flow * d_slack)
            return (d_flow, d_slack), band.maxima_and_sums(shrinkage, products)

        (d_flow, d_slack), (shrinkage, products) = band.sweep(
            finish, program.used, aimed, program.blocks
        )
        shrinkage, (by_flow, by_slack, by_both) = band.maxima_and_sums(shrinkage, products)
        primal, dual = (_TO_BOUNDARY / jnp.maximum(most, _TO_BOUNDARY) for most in shrinkage)
        gap = totals.gap + primal * by_flow + dual * by_slack + primal * dual * by_both
        return Move(Point(d_flow, d_slack, d_value), primal, dual, gap, out[1].sum())

    zero = jnp.zeros(())
    return jax.lax.fori_loop(0, 2, newton, Move(into, zero, zero, zero, zero))
