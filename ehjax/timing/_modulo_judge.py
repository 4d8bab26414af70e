"""The judge of modulo encoding, in nats.

With frame N the receiver reads the symbol u < N without error, and u takes E[T | u] slots. At a
rate λ, the most that H(U) + log m − λ E[T] can be is the *surplus* log m + log Σ exp(−λ E[T | u]).
No frame's rate exceeds λ by more than q times its surplus.
"""

import jax
import jax.numpy as jnp
from jax.nn import logsumexp
from jaxtyping import Array, Float, Real

from ehjax.core._entropy import entropy_nats
from ehjax.core._ratio import rate_ceiling
from ehjax.core._reductions import strict_max

_FRAMES_AT_ONCE = 128  # limits the memory, and changes no result


def attained_rate(q: Array, m: Array, p_u: Float[Array, " u"], frame: Array) -> Float[Array, ""]:
    """The rate of a law that is 0 from `frame` on."""
    return (entropy_nats(p_u) + jnp.log(m)) / (p_u @ _mean_gaps(q, frame, len(p_u)))


def modulo_ceiling(q: Array, m: Array, rate: Array, max_frame: int) -> tuple[Array, Array]:
    """A bound on the rate of every frame and law, from any λ > 0, and the best frame at that λ."""
    tried = surpluses(q, m, rate, max_frame)
    any_frame = jnp.maximum(strict_max(tried), _large_frame_surplus(q, m, rate, max_frame))
    return rate_ceiling(rate, any_frame, q), 1 + tried.argmax()


def surpluses(q: Array, m: Array, rate: Array, max_frame: int) -> Float[Array, " frame"]:
    return jnp.log(m) + jax.lax.map(
        lambda frame: logsumexp(log_weights(q, rate, frame, max_frame)),
        jnp.arange(1, max_frame + 1),
        batch_size=_FRAMES_AT_ONCE,
    )


def log_weights(q: Array, rate: Array, frame: Array, symbols: int) -> Float[Array, " u"]:
    """−λ E[T | u] for the symbols of a frame, and −∞ for the rest."""
    return jnp.where(jnp.arange(symbols) < frame, -rate * _mean_gaps(q, frame, symbols), -jnp.inf)


def _large_frame_surplus(q: Array, m: Array, rate: Array, max_frame: int) -> Float[Array, ""]:
    """A bound on information − λ · time for every frame above `max_frame`.

    The information is at most H(U) + log m, and each symbol's time grows with the frame. The time
    is convex in u, so its last difference bounds the rest of the sum by a geometric series.
    """
    times = _mean_gaps(q, max_frame + 1.0, max_frame + 2)
    tail = -rate * times[-1] - jnp.log(jnp.expm1(rate * (times[-1] - times[-2])))
    return jnp.log(m) + jnp.logaddexp(logsumexp(-rate * times), jnp.nan_to_num(tail, nan=jnp.inf))


def _mean_gaps(q: Array, frame: Real[Array, ""] | float, symbols: int) -> Float[Array, " u"]:
    """E[T | u]: slot u + 1, and whole frames more if the battery is still empty then."""
    slot, log_stay = jnp.arange(1.0, symbols + 1), jnp.log1p(-q)
    return slot + jnp.exp(slot * log_stay) * (frame / -jnp.expm1(frame * log_stay))
