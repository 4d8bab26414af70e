"""The search for the best frame and law of extended modulo encoding.

It finds the λ at which the best of a few neighbouring frames has no surplus, and asks the judge in
`_extended_judge` whether any other frame has one. If so it moves there. Rates are in nats.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ehjax.core._ratio import best_rate, newton_step
from ehjax.timing._extended_judge import (
    Index,
    Scalar,
    Slots,
    class_sums,
    class_values,
    extend,
    extended_ceiling,
    late_time,
    pick,
    slots_of,
)

_NEIGHBOURS = 4
_LOOSEST_TOL = 1e-6  # fewer symbols than this needs would save little
_TAIL_SHARE = 1 / 8  # of the tolerance, for the symbols that are left out


class Found(NamedTuple):
    frame: Index
    weights: Float[Array, " u"]  # in proportion to the law of the symbol
    ceiling: Scalar


class _Search(NamedTuple):
    frame: Index
    rate: Scalar
    ceiling: Scalar
    going: Bool[Array, ""]


def search_extended(q: Scalar, m: Scalar, tol: Scalar, *, horizon: int, max_frame: int) -> Found:
    """Only as many symbols as this q and `tol` need are worked on."""
    slots = slots_of(q, horizon)
    # The best frame is near this fit, and equally likely symbols come near the best rate.
    guess = jnp.maximum(jnp.ceil(2.9 / (q * jnp.log1p(m / q))), 2)
    modulo_rate = q * jnp.log(m * guess) / (1 + q * (guess - 1) / 2)
    tail = _TAIL_SHARE * jnp.minimum(tol, _LOOSEST_TOL) * modulo_rate / (m * q)
    symbols = jnp.clip(jnp.ceil(-jnp.log(tail) / modulo_rate), 1, horizon).astype(int)

    def try_near(search: _Search) -> _Search:
        window = jnp.clip(search.frame + jnp.arange(_NEIGHBOURS) - _NEIGHBOURS // 2, 1, max_frame)
        improve = newton_step(
            lambda rate: jnp.log(m * class_sums(slots, rate, window, symbols).max())
        )
        # A frame of one binary slot carries nothing, and a rate of 0 would end the search there.
        rate = best_rate(lambda rate: jnp.maximum(improve(rate), rate / 4), q, m)
        ceiling, frame = extended_ceiling(q, m, slots, rate, symbols, max_frame, _NEIGHBOURS)
        return _Search(frame, rate, ceiling, (frame != window).all() & (rate > search.rate))

    start = _Search(
        jnp.minimum(guess, max_frame).astype(int), jnp.zeros(()), jnp.zeros(()), jnp.asarray(True)
    )
    end = jax.lax.while_loop(lambda search: search.going, try_near, start)
    return Found(
        end.frame, _symbol_weights(slots, end.rate, end.frame, symbols, horizon), end.ceiling
    )


def _symbol_weights(
    slots: Slots, rate: Scalar, frame: Index, symbols: Index, horizon: int
) -> Float[Array, " u"]:
    """Hand each class's mass down from its last symbol, share by share."""
    values = class_values(slots, rate, frame[None], symbols)[:horizon, 0]

    def hand_down(done: Index, state: tuple[Array, Array]) -> tuple[Array, Array]:
        law, passed_on = state
        u = symbols - 1 - done
        class_mass = jnp.exp(pick(values, u) - rate * late_time(slots, frame, u))
        mass = jnp.where(
            done < frame, class_mass, pick(passed_on, jnp.minimum(u + frame, symbols - 1))
        )
        _, share = extend(slots, rate, frame, u, pick(values, jnp.maximum(u - frame, 0)))
        kept = mass * jnp.minimum(share, 1)
        write = jax.lax.dynamic_update_index_in_dim
        return write(law, mass - kept, u, 0), write(passed_on, kept, u, 0)

    law, _ = jax.lax.fori_loop(0, symbols, hand_down, (jnp.zeros_like(values),) * 2)
    return law
