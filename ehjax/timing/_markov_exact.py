"""The search for the best Markov source of a given order on the unit battery.

L-BFGS climbs the lower end that `_source_judge` gives for a small, fixed tree of contexts. The
source that it finds is then bracketed with a larger tree. The rate is not concave in the source, so
the bracket is on the rate of that source, which is a local maximum.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from ehjax.channels._energy_harvesting import EnergyHarvestingChannel
from ehjax.channels._source import symmetric_source
from ehjax.core._entropy import log2_of_count
from ehjax.core._envelope import optimum_bracket
from ehjax.core._geometric import still_empty
from ehjax.core._optimize import ascend
from ehjax.core._result import Result
from ehjax.timing._context_tree import SourceRate, source_bracket
from ehjax.timing._grid import solve_unit_battery
from ehjax.timing._source_rate import tree_depth

_MAX_STEPS = 400
_UNSEEN_GAPS = 1e-3
_LEVELS_TIMES_Q = 18
_LBFGS = optax.lbfgs(
    memory_size=48, linesearch=optax.scale_by_backtracking_linesearch(15, increase_factor=2.0)
)


def exact_markov_rate(
    channel: EnergyHarvestingChannel, order: int, tol: float, horizon: int | None
) -> Result:
    """Search the sources whose non-zero symbols are uniform, so only attempts have memory."""
    # Below order 2 the tree is so cheap that stopping it early would not repay its compilation.
    static = {"order": order, "stops_early": horizon is None and order >= 2}
    result = solve_unit_battery(
        _solve, channel, tol, lanes=1, depth=tree_depth(channel, horizon), **static
    )
    source = symmetric_source(result.params, channel.alphabet)
    return eqx.tree_at(lambda r: r.params, result, {"source": source})


def _solve(q: Array, m: Array, tol: Array, *, order: int, depth: int, stops_early: bool) -> Result:
    # Up to order 1 a pulse fixes the state, and only the run of zeros has to grow.
    narrow = 1 if order < 2 else 16
    wide = 1 if order < 2 else 2 ** min(order + 3, 9)

    # The arrays are sized for the least q that they serve, and a larger q needs fewer levels.
    full_depth, levels = depth, _LEVELS_TIMES_Q / jnp.minimum(jax.lax.stop_gradient(q), 0.3)

    def bracket_of(
        q: Array, logits: Array, depth: int, width: int, tree: Array | None = None
    ) -> SourceRate:
        enough = levels * depth / full_depth if stops_early else None
        rate = source_bracket(q, _rows(logits), depth, width, tree=tree, enough=enough)
        signs = rate.pulses * jnp.log(m)
        return rate._replace(lower=rate.lower + signs, upper=rate.upper + signs)

    fixed_q = jax.lax.stop_gradient(q)
    start = jnp.full(2**order, 0.6 * jnp.log(fixed_q) + 0.7 * jnp.log(m))
    # An i.i.d. source needs no tree, so the tree for the search is grown for one with memory.
    uneven = start + 0.2 * jnp.sin(jnp.arange(2**order) ** 2 + 1.0)
    search_depth = (depth + 1) // 2
    pilot = bracket_of(fixed_q, uneven, search_depth, narrow)
    # Dividing by the root of the Fisher information gives rare histories steps of fair size.
    scale = jax.lax.rsqrt(pilot.histories * _rows(start).prod(1) + 1e-5 * fixed_q)
    run = ascend(
        lambda x, _: bracket_of(fixed_q, start + scale * x, search_depth, narrow, pilot.tree).lower,
        jnp.zeros_like(start),
        _LBFGS,
        _MAX_STEPS,
        1e-6 * jnp.sqrt(fixed_q),
    )
    logits = start + scale * run.params
    best = bracket_of(fixed_q, logits, depth, wide)
    result = optimum_bracket(
        best.lower,
        best.upper,
        slope_of=bracket_of(q, logits, depth, 2 * narrow).lower,
        quote="lower",
        tol=tol,
        params=jax.nn.sigmoid(logits),
        magnitude=8 * jnp.sqrt(fixed_q),
        ceiling=log2_of_count(m + 1),
    )
    # A short horizon steers the search to a poor source, whose own bracket can still be narrow.
    found = run.stationary & (still_empty(fixed_q, depth) <= _UNSEEN_GAPS)
    return eqx.tree_at(lambda r: r.converged, result, result.converged & found)


def _rows(logits: Float[Array, " h"]) -> Float[Array, "h 2"]:
    return jax.nn.sigmoid(jnp.stack([-logits, logits], axis=1))
