"""The throughput bound on the capacity of a harvesting channel, in nats.

Tell the receiver each mode and harvest, and take means given those. In a slot the mean level a
pays the mean cost g and leaves b ≤ a − g. By Jensen's inequality the next mean level is at most
min(b + harvest, the highest level), and a leak only lowers it. A test distribution r and a price
λ ≥ 0 give a line α + λg above the information of a slot, with α = max over x of
D(W_x ‖ r) − λ cost(x). So does any mixture of such lines. For any value function U(mode, b) that is
linear between the nodes of a grid,

    information + U(b)  ≤  α + λa + max over the nodes of (U(b) − λb).

Each cell of b has a line for each next mode and harvest, and takes one of the two bounds on a.
The mean of the right side, less U, is then linear on the cell, so it is largest at one end. The
largest of all those values bounds the rate, as in `_process_judge`, which has the sources.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ehjax.channels._battery import Battery
from ehjax.core._compiling import jit_brief
from ehjax.core._entropy import entropy_nats
from ehjax.core._reductions import strict_max
from ehjax.finite_state.common._battery_judge import as_laws, before_harvest, clocked
from ehjax.finite_state.upper._process_judge import gain_bound

Values = Float[Array, "phase mode node"]


class ThroughputProof(NamedTuple):
    """Any tables give a true bound, if the levels rise from empty to full. `worth` is U."""

    test_law: Float[Array, "line y"]
    prices: Float[Array, " line"]
    levels: Float[Array, " node"]
    lines: Float[Array, "phase mode cell size"]  # a position between two, by the next mode
    worth: Values


def bellman_bound(battery: Battery, proof: ThroughputProof) -> Values:
    """Above TU: at each node, the larger of the means that its two cells give. There is no leak."""
    prices, levels, top = jnp.abs(proof.prices), proof.levels, len(battery.feasible) - 1
    divergences = -jnp.log(as_laws(proof.test_law)) @ battery.noise.T - entropy_nats(battery.noise)
    profits = divergences - prices[:, None] * battery.costs
    heights, lines = strict_max(profits, 1, where=battery.feasible[-1]), jnp.arange(len(prices))
    height, price = (jnp.interp(proof.lines, lines, one) for one in (heights, prices))

    def most_profit(mode: tuple[Array, Array]) -> Array:
        return strict_max(mode[0] - mode[1][..., None] * levels, 2)

    modes = jax.lax.collapse(proof.worth, 0, 2), jax.lax.collapse(price, 0, 2)
    height += jax.lax.map(most_profit, modes).reshape(height.shape)
    low, high = (end[:, None] + battery.sizes for end in (levels[:-1], levels[1:]))
    left, right = (
        before_harvest(battery, height + price * jnp.where(low >= top, top, end))
        for end in (low, high)
    )
    return jnp.maximum(jnp.dstack([left, right[..., -1:]]), jnp.dstack([left[..., :1], right]))


@jit_brief()
def throughput_bound(battery: Battery, proof: ThroughputProof) -> Float[Array, ""]:
    levels, battery = proof.levels, clocked(battery, len(proof.worth))._replace(kept=None)
    spans = (
        (levels[0] == 0) & (levels[-1] == len(battery.filled) - 1) & (jnp.diff(levels) > 0).all()
    )
    return jnp.where(spans, gain_bound(bellman_bound(battery, proof), proof.worth), jnp.inf)
