"""The rate of modulo and extended modulo encoding for a given p(u), in closed form."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Real

from ehjax.channels._batching import Channel, over_q
from ehjax.channels._energy_harvesting import EnergyHarvestingChannel
from ehjax.channels._unit_battery import require_unit_battery
from ehjax.core._checks import is_traced, probability_law, whole_number
from ehjax.core._entropy import LN2, xlogx
from ehjax.core._geometric import MAX_HORIZON, charged_within, still_empty
from ehjax.core._precision import attainable, prefer_float64
from ehjax.core._result import Result, bracket
from ehjax.timing._edges import just_below_one


@prefer_float64
def modulo_objective(
    channel: Channel, p_u: Float[ArrayLike, " u"], frame: int | None = None
) -> Result:
    """I(U;T) / E[T] when symbol u is sent at the first charged slot of u, u + N, u + 2N, ….

    Nothing is truncated. A softmax is a feasible parametrisation of `p_u`.

    Args:
        channel: The noiseless unit-battery channel.
        p_u: The law of the symbol u = 0, 1, ….
        frame: N. By default the length of `p_u`, which is modulo encoding; a smaller frame is
            extended modulo encoding.
    """
    channel = require_unit_battery(channel, "modulo_objective", "information_rate")
    law = probability_law(p_u, "p_u")
    if not is_traced(frame):
        frame = whole_number(len(law) if frame is None else frame, "frame", 1, MAX_HORIZON)
    return _objective(channel, law, frame)


def modulo_rate_nats(
    q: Float[Array, ""], m: ArrayLike, p_u: Float[Array, " u"], frame: Real[ArrayLike, ""]
) -> Float[Array, ""]:
    """The rate in nats, for a frame that may be traced.

    Slot t is used on time by symbol t, or late by any earlier symbol of its class t mod N, and
    with the same probability by each of those. Past the last symbol the outputs reveal the class.
    """
    symbols = jnp.arange(len(p_u))
    on_time, missed = charged_within(q, symbols + 1), still_empty(q, symbols + 1)
    caught_up = still_empty(q, jnp.maximum(symbols + 1 - frame, 0)) * charged_within(q, frame)
    class_mass = class_cumsum(p_u, frame)
    earlier = shift(class_mass, frame)
    information = (
        p_u @ xlogx(on_time)
        + earlier @ xlogx(caught_up)
        - xlogx(p_u * on_time + earlier * caught_up).sum()
        - jnp.where(symbols >= len(p_u) - frame, missed * xlogx(class_mass), 0.0).sum()
    )
    # Times are scaled by q, which keeps them finite at q = 0.
    safe_q = jnp.where(q == 0, 0.5, q)
    retry = jnp.where(q == 0, 1.0, frame * safe_q / charged_within(safe_q, frame))
    return q * (information + jnp.log(m)) / (p_u @ (q * (symbols + 1) + missed * retry))


def class_cumsum(values: Float[Array, " u"], frame: Real[ArrayLike, ""]) -> Float[Array, " u"]:
    """Running sums over u, u − N, u − 2N, …, by doubling, since N may be traced."""
    return jax.lax.fori_loop(
        0,
        (len(values) - 1).bit_length(),
        lambda power, sums: sums + shift(sums, jnp.minimum(frame * 2.0**power, len(values))),
        values,
    )


def shift(values: Float[Array, " u"], distance: Real[ArrayLike, ""]) -> Float[Array, " u"]:
    """values[u − distance], and 0 where that is before the start."""
    source = jnp.arange(len(values)) - jnp.asarray(distance, dtype=int)
    return jnp.where(source >= 0, values[jnp.maximum(source, 0)], 0.0)


@jax.jit
@jax.default_matmul_precision("highest")
def _objective(channel: EnergyHarvestingChannel, p_u: Array, frame: Array) -> Result:
    def evaluate(single: EnergyHarvestingChannel) -> Result:
        bits = modulo_rate_nats(just_below_one(single.q), single.alphabet - 1.0, p_u, frame) / LN2
        bits = jnp.where((frame >= 1) & (frame % 1 == 0), bits, jnp.nan)
        params = {"frame": frame, "p_u": p_u}
        return bracket(
            bits,
            bits,
            quote="lower",
            tol=attainable(1e-9),
            params=params,
            magnitude=single.q,
            ceiling=math.log2(single.alphabet),
        )

    return over_q(evaluate, channel)
