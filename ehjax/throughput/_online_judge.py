"""What a value function proves about the online throughput.

Let V_m(b) be any concave function of the level b that is left in mode m, and TV_m(b) the mean, over
the next mode, harvest and gain, of the greatest reward plus value that a spending can then reach.
With μ the stationary distribution of the modes, which no policy can change, the Bellman residual
brackets the best mean reward (Odoni, "On finding the maximal gain for Markov decision processes",
1969):

    Σ μ_m min over b of (TV_m − V_m)  ≤  throughput  ≤  Σ μ_m max over b of (TV_m − V_m),

and the policy that is greedy for V earns at least the left side. Both run over every real level.
TV is concave and V is linear in each cell, so the least is at a node, where any spending bounds TV
from below. Prices of energy give a line above TV in each cell, whose excess is greatest at an end.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ehjax.core._reductions import strict_max, strict_min
from ehjax.core._result import rounding_allowance
from ehjax.throughput._node import Radio, or_zero
from ehjax.throughput._value_function import Levels, OnlineProblem, ValueFunction, decide


class OnlineEnds(NamedTuple):
    """Both ends in bits, and how loose the line of each cell is."""

    lower: Float[Array, ""]
    upper: Float[Array, ""]
    looseness: Float[Array, " cell"]


def judge_online(
    problem: OnlineProblem, levels: Levels, slopes: Float[Array, "phase mode cell"]
) -> OnlineEnds:
    """`levels` rise from 0 to the size of the battery."""
    node, nodes = problem.node, len(levels)
    middles, half_widths = (levels[1:] + levels[:-1]) / 2, jnp.diff(levels) / 2
    # What is held is at most the size, and at most what came: either bound is a line.
    came = node.retained * middles + node.kept * problem.harvests[:, None]
    growth = jnp.where(node.harvest_first | (came < node.battery), node.retained, 0)

    def on_arrival(slopes: Array, probs: Array) -> tuple[Array, ...]:
        value = ValueFunction.of(levels, slopes, problem.penalty)

        def bounds(radio: Radio) -> tuple[Array, ...]:
            best = decide(problem, radio, value, jnp.append(levels, middles))
            reached = (best.reward + value.at(best.left, best.cell))[:, :nodes]
            held, outside, spending, *_, price = (part[:, nodes:] for part in best)
            line = radio.line(spending, node.spending_price(radio, outside, price))
            profit = node.most_profit(line, outside, node.battery, price) + value.conjugate(price)
            return reached, profit + price * (held + node.kept * outside), price * growth

        return value.values, *(problem.mean(x, probs) for x in problem.for_each_gain(bounds))

    values, *arrived = problem.for_each_mode(on_arrival, slopes)
    below, middle, slope = map(problem.before, arrived)
    left, right = middle - slope * half_widths, middle + slope * half_widths
    excess = jnp.maximum(left - values[..., :-1], right - values[..., 1:])
    loose = jnp.maximum(left - below[..., :-1], right - below[..., 1:])
    # The value function is a running sum, with one rounding in each cell.
    rounding = rounding_allowance(strict_max(jnp.abs(middle)) + nodes * values.max() / 32)
    return OnlineEnds(
        lower=(problem.mode_probs * strict_min(below - values, -1)).sum() - rounding,
        upper=(problem.mode_probs * strict_max(excess, -1)).sum() + rounding,
        looseness=jnp.where(problem.mode_probs[..., None] > 0, loose, 0).max((0, 1)),
    )


def plain_bounds(problem: OnlineProblem) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """What any policy earns, and by Jensen's inequality what none exceeds."""
    mean = (problem.mode_probs[..., None] * problem.harvest_probs * problem.harvests).sum()
    (idle, _), (_, most) = map(problem.radio.enclosure, (jnp.zeros(()), mean))
    unpaid = or_zero(problem.penalty) * or_zero(problem.node.load)
    return problem.gain_probs @ idle - unpaid, most.max() + rounding_allowance(jnp.abs(most).max())
