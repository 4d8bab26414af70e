"""The rate of any mapping and input law on the timing channel."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ehjax.channels._batching import Channel, over_q
from ehjax.channels._energy_harvesting import EnergyHarvestingChannel
from ehjax.channels._unit_battery import (
    power_of_two,
    require_unit_battery,
    sizing_q,
    slots_to_fade,
    zero_without_energy,
)
from ehjax.core._checks import known_value, probability_law, tolerance, whole_number
from ehjax.core._entropy import LN2, entropy_nats, mutual_information_nats, xlogx
from ehjax.core._geometric import MAX_HORIZON, still_empty
from ehjax.core._precision import attainable, prefer_float64
from ehjax.core._result import Result, bracket
from ehjax.timing._edges import just_below_one
from ehjax.timing._gaps import MAX_TIMING_ENTRIES, Mapping, gap_law, wait_table


@prefer_float64
def timing_rate(
    channel: Channel,
    mapping: Mapping,
    p_u: Float[ArrayLike, " u"],
    *,
    longest_wait: int,
    tol: float | None = None,
    horizon: int | None = None,
) -> Result:
    """(I(U;T) + log₂ m) / E[T] for a mapping v(u, z), where m symbols can serve as a pulse.

    Differentiable in q and in `p_u`, for which a softmax is a feasible parametrisation.

    Args:
        channel: The noiseless unit-battery channel, with any alphabet.
        mapping: The wait `mapping(u, z)`, as for `timing_law`.
        p_u: The law of the symbol u = 0, 1, ….
        longest_wait: A bound on the mapping at every z. It is checked up to the horizon, and the
            lower end relies on it beyond, where unbounded waits could make E[T] infinite.
        tol: The bracket width wanted, in bits; by default 1e-9, or 1e-3 in float32.
        horizon: The longest gap told apart. The bracket covers the longer ones.

    Returns:
        An achievable rate. Its slope in q is NaN at q = 0, where it depends on the far tail.
    """
    channel = require_unit_battery(channel, "timing_rate", "information_rate")
    law = probability_law(p_u, "p_u")
    longest_wait = whole_number(longest_wait, "longest_wait", 1, MAX_HORIZON)
    tol = attainable(1e-9) if tol is None else tolerance(tol)
    if horizon is None:
        level = tol / 100 if isinstance(tol, float) else 1e-11
        needed = longest_wait + slots_to_fade(sizing_q(channel), level)
        affordable = max(MAX_TIMING_ENTRIES // (law.size * channel.q.size), 1)
        horizon = min(power_of_two(needed, 64, MAX_HORIZON), affordable)
    waits = wait_table(mapping, law.size, horizon, channel.q.size)
    known = known_value(waits)
    if known is not None and known.max() > longest_wait:
        u, z = np.unravel_index(known.argmax(), known.shape)
        raise ValueError(
            f"mapping({u}, {z}) is {known[u, z]:g}, more than longest_wait={longest_wait}"
        )
    return _rate(channel, waits, law, longest_wait, tol)


@jax.jit
@jax.default_matmul_precision("highest")
def _rate(
    channel: EnergyHarvestingChannel,
    waits: Float[Array, "u z"],
    p_u: Float[Array, " u"],
    longest_wait: Array,
    tol: Array,
) -> Result:
    horizon = waits.shape[1]
    waits = jnp.where((waits <= longest_wait).all(), waits, jnp.nan)

    def evaluate(single: EnergyHarvestingChannel) -> Result:
        q, slots = just_below_one(single.q), jnp.arange(horizon)
        idle, unseen = q * still_empty(q, slots), still_empty(q, horizon)
        law = gap_law(waits, idle).at[:, -1].add(unseen)

        # Merging the late gaps loses at most what is still unknown about U once a gap is late.
        information = mutual_information_nats(p_u, law) + math.log(single.alphabet - 1)
        late = p_u * law[:, -1]
        lost = entropy_nats(late) + xlogx(late.sum())
        time = (1 - q) / q + p_u @ waits @ idle
        return bracket(
            information / (time + unseen * longest_wait) / LN2,
            (information + lost) / (time + unseen) / LN2,
            quote="lower",
            tol=tol,
            params={"p_u": p_u},
            magnitude=math.log(horizon + 1) / (time + unseen),
            ceiling=math.log2(single.alphabet),
        )

    return over_q(lambda single: zero_without_energy(evaluate, single), channel)
