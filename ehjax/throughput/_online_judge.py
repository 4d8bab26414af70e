"""What a worth of stored energy proves about the online throughput.

Let U_m(b) be any concave worth of the level b that is left in mode m, and TU_m(b) the mean, over
the next mode and harvest, of the greatest rate plus worth that a spending can then reach. With μ
the long-run law of the modes, which no policy can change,

    Σ μ_m min over b of (TU_m − U_m)  ≤  throughput  ≤  Σ μ_m max over b of (TU_m − U_m),

and the policy that is greedy for U earns at least the left side. Both run over every real level.
TU is concave and U is linear in each cell, so the least is at a node, where any spending bounds TU
from below. Prices of energy give a line above TU in each cell, whose excess is greatest at an end.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ehjax.core._reductions import strict_max, strict_min
from ehjax.throughput._rates import Rate
from ehjax.throughput._storage import Storage
from ehjax.throughput._worth import Margins, Worth, best_choice, price_of


class OnlineProblem(NamedTuple):
    """Harvests in a cycle of phases: the mode moves, and the new mode's law gives a harvest."""

    harvests: Float[Array, " size"]
    laws: Float[Array, "phase mode size"]
    moves: Float[Array, "phase mode mode"]  # to the modes of the next phase
    shares: Float[Array, "phase mode"]  # μ
    storage: Storage

    @property
    def most(self) -> Float[Array, ""]:
        """No spending is greater."""
        return self.storage.size + self.harvests.max()

    def before(self, arrived: Float[Array, "phase mode n"]) -> Float[Array, "phase mode n"]:
        """The mean over the next mode."""
        return self.moves @ jnp.roll(arrived, -1, axis=0)


class OnlineEnds(NamedTuple):
    """Both ends in bits, the size of their terms, and how loose the line of each cell is."""

    lower: Float[Array, ""]
    upper: Float[Array, ""]
    magnitude: Float[Array, ""]
    looseness: Float[Array, " cell"]


def judge_online(
    problem: OnlineProblem,
    rate: Rate,
    levels: Float[Array, " node"],
    slopes: Float[Array, "phase mode cell"],
) -> OnlineEnds:
    """`levels` rise from 0 to the size of the battery."""
    storage, harvests = problem.storage, problem.harvests[:, None]
    middles, half_widths = (levels[1:] + levels[:-1]) / 2, jnp.diff(levels) / 2

    def on_arrival(mode: tuple[Array, Array]) -> tuple[Array, ...]:
        worth, law = Worth.of(levels, mode[0]), mode[1]
        margins = Margins.of(worth.slopes, rate, storage, problem.most)

        held, outside = storage.receive(levels, harvests)
        choice = best_choice(levels, margins, storage.kept, held, outside)
        reached = rate.earned(choice.spending) + worth.at(choice.left, choice.cell)

        held, outside = storage.receive(middles, harvests)
        choice = best_choice(levels, margins, storage.kept, held, outside)
        price = price_of(worth, rate, storage, choice, outside)
        wanted = storage.wanted_slope(rate, choice.spending, outside, price)
        _, line = rate.bounds(choice.spending, wanted)
        profit = storage.most_profit(line, outside, storage.size, price) + worth.most_profit(price)
        # What is held is at most the size, and at most what came: either bound is a line.
        growth = price if storage.harvest_first else jnp.where(held < storage.size, price, 0)
        return worth.values, law @ reached, law @ (profit + price * held), law @ growth

    modes = jax.tree.map(jax.lax.collapse, (slopes, problem.laws), (0, 0), (2, 2))
    values, *arrived = (x.reshape(*slopes.shape[:2], -1) for x in jax.lax.map(on_arrival, modes))
    below, middle, growth = map(problem.before, arrived)
    left, right = middle - growth * half_widths, middle + growth * half_widths
    excess = jnp.maximum(left - values[..., :-1], right - values[..., 1:])
    loose = jnp.maximum(left - below[..., :-1], right - below[..., 1:])
    return OnlineEnds(
        lower=(problem.shares * strict_min(below - values, -1)).sum(),
        upper=(problem.shares * strict_max(excess, -1)).sum(),
        # The worth is a running sum, with one rounding in each cell.
        magnitude=strict_max(jnp.abs(middle)) + len(levels) * values.max() / 32,
        looseness=jnp.where(problem.shares[..., None] > 0, loose, 0).max((0, 1)),
    )
