"""The rate of a Markov source on the unit battery, and the search for the best of a given order.

`_markov_judge` brackets the rate from any complete set of contexts of past outputs. They are grown
here as a tree, one slot into the past at each level, and only where the two ends differ most. A
pulse empties the battery, so few contexts matter.

To find a source, L-BFGS climbs the lower end on a small fixed tree, and a larger tree then brackets
the result. The rate is not concave in the source, so the source is a local maximum.
"""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Bool, Float, Int

from ehjax.channels._batching import each_q
from ehjax.channels._energy_harvesting import EnergyHarvestingChannel
from ehjax.channels._source import MarkovSource, probs_per_q, symmetric_source
from ehjax.channels._unit_battery import power_of_two, sizing_q
from ehjax.core._chains import has_one_recurrent_class, stationary_distribution
from ehjax.core._checks import has_known_nan, tolerance, whole_number, within_limit
from ehjax.core._derivatives import opened
from ehjax.core._entropy import LN2, log2_of_count
from ehjax.core._envelope import optimum_bracket
from ehjax.core._geometric import still_empty
from ehjax.core._optimize import ascend
from ehjax.core._precision import attainable
from ehjax.core._result import Result, bracket
from ehjax.timing._grid import just_inside, solve_unit_battery
from ehjax.timing._markov_judge import empty_context, joint_transitions, lengthen, rate_ends

MAX_DEPTH = 2**14
MAX_CONTEXTS = 2**14
MAX_EXACT_HISTORIES = 1024
_MAX_LEVEL_ENTRIES = 2**24


class MarkovSettings(NamedTuple):
    most_steps: int = 400
    optimizer: optax.GradientTransformationExtraArgs = optax.lbfgs(
        memory_size=48, linesearch=optax.scale_by_backtracking_linesearch(15, increase_factor=2.0)
    )
    unseen_gaps: float = 1e-3  # the most chance of a gap longer than the tree, if converged
    levels_times_q: int = 18  # a tree stops growing after this many levels over q
    levels_at_once: int = 16  # between two looks at whether to stop


SETTINGS = MarkovSettings()


def unit_battery_source_rate(
    channel: EnergyHarvestingChannel,
    source: MarkovSource,
    tol: float | None,
    horizon: int | None,
    contexts: int | None,
) -> Result:
    """`source_rate` for a checked source on the noiseless unit battery."""
    histories, inputs = source.probs.shape[-2:]
    within_limit(
        (histories,), MAX_EXACT_HISTORIES, "the source's histories", "; use information_rate"
    )
    if contexts is None:
        contexts = 4 if source.order < 2 else 16 * inputs
    contexts = whole_number(contexts, "contexts", 1, MAX_CONTEXTS)
    within_limit((contexts, inputs, inputs, histories), _MAX_LEVEL_ENTRIES, "the context tree")
    tol = attainable(1e-6) if tol is None else tolerance(tol)
    result = _rate(channel, source, tol, _tree_depth(channel, horizon), contexts)
    if has_known_nan(result.value):
        raise ValueError(
            "the source and the battery together have more than one recurrent class (the source "
            "is reducible), so the rate depends on where they start"
        )
    return result


def _tree_depth(channel: EnergyHarvestingChannel, horizon: int | None) -> int:
    if horizon is None:
        return power_of_two(12 / sizing_q(channel), 1, MAX_DEPTH)
    return whole_number(horizon, "horizon", 1, MAX_DEPTH)


@functools.partial(jax.jit, static_argnums=(3, 4))
@jax.default_matmul_precision("highest")
def _rate(
    channel: EnergyHarvestingChannel,
    source: MarkovSource,
    tol: Float[Array, ""],
    depth: int,
    contexts: int,
) -> Result:
    def evaluate(single: EnergyHarvestingChannel, probs: Array) -> Result:
        q = just_inside(single.q)
        unique = has_one_recurrent_class(joint_transitions(q, probs))
        rate = _source_bracket(q, opened(probs), depth, contexts, unique=unique)
        # With no harvests nothing is sent, whatever the chain's classes.
        settled = (single.q == 0) & ~unique & jnp.isfinite(probs).all()
        return bracket(
            jnp.where(settled, 0.0, rate.lower) / LN2,
            jnp.where(settled, 0.0, rate.upper) / LN2,
            quote="lower",
            tol=tol,
            params={"source": eqx.tree_at(lambda s: s.probs, source, probs)},
            magnitude=8 * single.q**0.5,
            ceiling=math.log2(single.alphabet),
        )

    return each_q(evaluate, channel, probs_per_q(source, channel.q.shape))


def exact_markov_rate(
    channel: EnergyHarvestingChannel, order: int, tol: float, horizon: int | None
) -> Result:
    """Search the sources whose non-zero symbols are uniform, so only attempts have memory."""
    # Below order 2 the tree is so cheap that stopping it early would not repay its compilation.
    static = {"order": order, "stops_early": horizon is None and order >= 2}
    result = solve_unit_battery(
        _solve, channel, tol, lanes=1, depth=_tree_depth(channel, horizon), **static
    )
    source = symmetric_source(result.params, channel.alphabet)
    return eqx.tree_at(lambda r: r.params, result, {"source": source})


def _solve(q: Array, m: Array, tol: Array, *, order: int, depth: int, stops_early: bool) -> Result:
    # Up to order 1 a pulse fixes the state, and only the run of zeros has to grow.
    narrow = 1 if order < 2 else 16
    wide = 1 if order < 2 else 2 ** min(order + 3, 9)

    # The arrays are sized for the least q that they serve, and a larger q needs fewer levels.
    fixed_q = jax.lax.stop_gradient(q)
    full_depth, levels = depth, SETTINGS.levels_times_q / jnp.minimum(fixed_q, 0.3)

    def bracket_of(
        q: Array, logits: Array, depth: int, width: int, tree: Array | None = None
    ) -> _SourceRate:
        enough = levels * depth / full_depth if stops_early else None
        rate = _source_bracket(q, _rows(logits), depth, width, tree=tree, enough=enough)
        signs = rate.pulses * jnp.log(m)
        return rate._replace(lower=rate.lower + signs, upper=rate.upper + signs)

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
        SETTINGS.optimizer,
        SETTINGS.most_steps,
        1e-6 * jnp.sqrt(fixed_q),
    )
    logits = start + scale * run.params
    best = bracket_of(fixed_q, logits, depth, wide)
    result = optimum_bracket(
        best.lower,
        best.upper,
        gradient_of=bracket_of(q, logits, depth, 2 * narrow).lower,
        quote="lower",
        tol=tol,
        params=jax.nn.sigmoid(logits),
        magnitude=8 * jnp.sqrt(fixed_q),
        ceiling=log2_of_count(m + 1),
    )
    # A short horizon steers the search to a poor source, whose own bracket can still be narrow.
    found = run.stationary & (still_empty(fixed_q, depth) <= SETTINGS.unseen_gaps)
    return eqx.tree_at(lambda r: r.converged, result, result.converged & found)


def _rows(logits: Float[Array, " h"]) -> Float[Array, "h 2"]:
    return jax.nn.sigmoid(jnp.stack([-logits, logits], axis=1))


class _SourceRate(NamedTuple):
    """A bracket in nats, and what the search for a better source needs."""

    lower: Float[Array, ""]
    upper: Float[Array, ""]
    pulses: Float[Array, ""]  # non-zero outputs per slot
    histories: Float[Array, " h"]  # the stationary distribution of the source
    tree: Int[Array, "depth width"]  # which children grew further at each level


def _source_bracket(
    q: Float[Array, ""],
    probs: Float[Array, "h u"],
    depth: int,
    width: int,
    *,
    tree: Int[Array, "depth width"] | None = None,
    unique: Bool[Array, ""] | bool = True,
    enough: Float[Array, ""] | None = None,
) -> _SourceRate:
    """Bracket the rate. Passing an earlier `tree` makes the bracket smooth in q and `probs`.

    The tree stops growing after `enough` levels. The bracket holds wherever it stops.
    """
    states = stationary_distribution(joint_transitions(q, probs), unique).reshape(2, len(probs))
    block = depth if enough is None else math.gcd(depth, SETTINGS.levels_at_once)

    def widest(ends: Float[Array, "child 2"]) -> Int[Array, " width"]:
        # The run of zeros always grows: it can matter to the gradient where its gap is zero.
        gaps = jax.lax.stop_gradient(ends[:, 1] - ends[:, 0]).at[0].set(jnp.inf)
        return checkpoint_name(jax.lax.top_k(gaps.astype(jnp.float32), width)[1], "kept")

    def grow(contexts: Array, kept: Array | None) -> tuple[Array, Any]:
        return lengthen(q, probs, states, contexts, widest if kept is None else lambda _: kept)

    # Rounding breaks ties between contexts, so the backward pass must not choose them again.
    level = jax.checkpoint(grow, policy=jax.checkpoint_policies.save_only_these_names("kept"))

    def grow_block(contexts: Array, kept: Array | None) -> tuple[Array, Any]:
        return jax.lax.scan(level, contexts, kept, length=block)

    def stay(contexts: Array, _: Array | None) -> tuple[Array, Any]:
        return contexts, (jnp.zeros((block, 2)), jnp.zeros((block, width), jnp.int32))

    def grow_or_stay(contexts: Array, row: tuple[Array, Array | None]) -> tuple[Array, Any]:
        return jax.lax.cond(row[0], grow_block, stay, contexts, row[1])

    contexts = empty_context(q, probs, width)
    if enough is None:
        contexts, (finished, grown) = grow_block(contexts, tree)
    else:
        wanted = jnp.arange(0, depth, block) < enough
        rows = wanted, None if tree is None else tree.reshape(-1, block, width)
        contexts, (finished, grown) = jax.lax.scan(grow_or_stay, contexts, rows)
    lower, upper = rate_ends(q, probs, states, finished.reshape(-1, 2).sum(0), contexts, depth)
    pulses = states[1] @ probs[:, 1:].sum(1)
    return _SourceRate(lower, upper, pulses, states.sum(0), grown.reshape(depth, width))
