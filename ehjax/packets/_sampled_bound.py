"""The dependence-testing bound on sampled packets, in nats.

With S the information density of a packet drawn from a source, some code of M words has an error
of at most F(γ) = E min(1, exp(γ − S)) at γ = log((M − 1) / 2) (Polyanskiy, Poor and Verdú, 2010).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ehjax.core._derivatives import with_slope_of
from ehjax.packets._densities import Densities

Scalar = Float[Array, ""]

# −log of the chance that the samples mislead. It is one side of a 99.9% interval.
SURPRISE = -math.log(5e-4)

_HALVINGS = 60
# Slopes are taken on terms that are this wide, in deviations of S, so that more packets count.
_SMOOTHING = 0.1


class Sampled(NamedTuple):
    log_rivals: Scalar  # log(M − 1), and −∞ if the packets are too few to show any code
    stderr: Scalar


def sampled_bound(densities: Densities, error: Scalar) -> Sampled:
    """The largest γ at which the samples rule out that F exceeds `error`.

    The terms lie in [0, 1], so by Hoeffding's inequality a mean of `error` gives a sample mean m
    below it with probability at most exp(−packets × d(m ‖ error)). F rises with γ, so only the γ
    at which it equals `error` can mislead, and trying every γ costs nothing.
    """
    sums, allowed = jax.lax.stop_gradient((densities.whole, error))

    def terms(threshold: Scalar, sums: Array = sums, width: Scalar | float = 1.0) -> Array:
        return jnp.exp(jnp.minimum((threshold - sums) / width, 0))

    def convinces(threshold: Scalar) -> Array:
        mean = terms(threshold).mean()
        divergence = jax.scipy.special.rel_entr(mean, allowed)
        divergence += (1 - mean) * (jnp.log1p(-mean) - jnp.log1p(-allowed))
        return (mean < allowed) & (len(sums) * divergence >= SURPRISE)

    width = jnp.maximum(_SMOOTHING * sums.std(), 1)
    ends = jnp.stack([sums.min() + width * (jnp.log(allowed) - 30), sums.max()])

    def last(holds: Callable[[Scalar], Array]) -> Scalar:
        def halve(_: int, ends: Array) -> Array:
            return ends.at[1 - holds(ends.mean()).astype(int)].set(ends.mean())

        return jax.lax.fori_loop(0, _HALVINGS, halve, ends)[0]

    def reaching(mean: Scalar, width: Scalar | float = 1.0) -> Scalar:
        return last(lambda threshold: terms(threshold, width=width).mean() < mean)

    threshold, smooth = last(convinces), reaching(allowed, width)
    growth = jax.grad(lambda threshold: terms(threshold, width=width).mean())(smooth)
    moving = (error - densities.weights @ terms(smooth, densities.whole, width)) / growth
    # How far the threshold moves when the sample mean rises by two of its standard errors.
    seen = terms(threshold)
    stderr = (reaching(seen.mean() + 2 * seen.std() / math.sqrt(len(sums))) - threshold) / 2
    shown = convinces(ends[0])  # at the threshold itself, rounding would decide
    return Sampled(
        jnp.where(shown, with_slope_of(threshold + math.log(2), moving), -jnp.inf),
        jnp.where(shown & (stderr > 0), stderr, 0),
    )
