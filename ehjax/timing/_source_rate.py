"""The exact rate of a given Markov source on the unit battery."""

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ehjax.channels._batching import each_q
from ehjax.channels._energy_harvesting import EnergyHarvestingChannel
from ehjax.channels._source import MarkovSource, probs_per_q
from ehjax.channels._unit_battery import power_of_two, sizing_q
from ehjax.core._chains import has_one_recurrent_class
from ehjax.core._checks import has_known_nan, tolerance, whole_number, within_limit
from ehjax.core._derivatives import opened
from ehjax.core._entropy import LN2
from ehjax.core._precision import attainable
from ehjax.core._result import Result, bracket
from ehjax.timing._context_tree import source_bracket
from ehjax.timing._edges import just_inside
from ehjax.timing._source_judge import joint_transitions

MAX_DEPTH = 2**14
MAX_CONTEXTS = 2**14
MAX_EXACT_HISTORIES = 1024
_MAX_LEVEL_ENTRIES = 2**24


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
    result = _rate(channel, source, tol, tree_depth(channel, horizon), contexts)
    if has_known_nan(result.value):
        raise ValueError(
            "the source and the battery together have more than one recurrent class (the source "
            "is reducible), so the rate depends on where they start"
        )
    return result


def tree_depth(channel: EnergyHarvestingChannel, horizon: int | None) -> int:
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
        rate = source_bracket(q, opened(probs), depth, contexts, unique=unique)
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
