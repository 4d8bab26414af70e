"""I.i.d. Shannon strategies with a decoder that ignores the channel's memory."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ehjax.channels._batching import Channel, over_q
from ehjax.channels._end_points import zero_without_energy
from ehjax.channels._finite_state import FiniteStateChannel
from ehjax.channels._source import MarkovSource, symmetric_source
from ehjax.channels._unit_battery import unit_battery_obstacle
from ehjax.core._chains import has_one_recurrent_class, stationary_law
from ehjax.core._checks import has_known_nan, tolerance
from ehjax.core._entropy import LN2, binary_entropy_nats, mutual_information_nats
from ehjax.core._envelope import optimum_bracket
from ehjax.core._precision import require_float64
from ehjax.core._result import Result
from ehjax.core._simplex import bisect, maximize_on_simplex
from ehjax.timing._grid import solve_unit_battery


@require_float64
def naive_rate(channel: Channel, *, tol: float = 1e-9) -> Result:
    """The best I(U;Y) of one slot in the steady state, over i.i.d. laws on the inputs.

    The lower end is always achievable. The objective need not be concave beyond the unit
    battery, and there the upper end is that of the local maximum reached from the uniform law.

    Args:
        channel: Any channel whose long-run state does not depend on where it starts.
        tol: The bracket width wanted, in bits.

    Returns:
        `params["source"]` is the best i.i.d. source.
    """
    if isinstance(channel, FiniteStateChannel) or unit_battery_obstacle(channel):
        result = _any_channel(channel, tolerance(tol))
        if has_known_nan(result.value):
            raise ValueError(
                "naive_rate needs a channel with one recurrent class of states; this one is "
                "reducible, so its rate depends on the state it starts in"
            )
        return result
    result = solve_unit_battery(_unit_battery, channel, tol)
    source = symmetric_source(result.params[..., None], channel.alphabet)
    return eqx.tree_at(lambda r: r.params, result, {"source": source})


def _unit_battery(q: Array, m: Array, tol: Array) -> Result:
    def nats(attempt: Array, q: Array) -> Array:
        charged = q / (attempt + q - attempt * q)
        sent = attempt * charged
        return (
            binary_entropy_nats(sent) - attempt * binary_entropy_nats(charged) + sent * jnp.log(m)
        )

    fixed_q = jax.lax.stop_gradient(q)
    slope = jax.grad(nats)
    # The rate has one peak, above q / 4; searching in the logarithm serves tiny q too.
    attempt = jnp.exp(
        bisect(lambda x: slope(jnp.exp(x), fixed_q) < 0, jnp.log(fixed_q / 4), jnp.log1p(-1e-13))
    )
    attempt = jax.lax.stop_gradient(attempt)
    attained, rise = nats(attempt, q), slope(attempt, fixed_q)
    gap = jnp.maximum(rise * (1 - attempt), -rise * attempt)
    return optimum_bracket(
        attained,
        attained + gap,
        slope_of=attained,
        quote="lower",
        tol=tol,
        params=attempt,
        magnitude=attempt,
    )


@jax.jit
def _any_channel(channel: Channel, tol: Float[Array, ""]) -> Result:
    def solve(single: Channel) -> Result:
        # The two margins are all that one slot needs, and are far smaller than the kernel.
        margins = single.kernel.sum(2), single.kernel.sum(3)
        fixed = jax.lax.stop_gradient(margins)
        unique = has_one_recurrent_class(fixed[0].sum(1))

        def nats(law: Array, moves: Array, outputs: Array) -> Array:
            states = stationary_law(jnp.einsum("u,sut->st", law, moves), unique)
            return mutual_information_nats(law, jnp.einsum("s,suy->uy", states, outputs))

        law, _, gap = maximize_on_simplex(
            lambda law: jax.grad(nats)(law, *fixed), fixed[0].shape[1], tol * LN2 / 2
        )
        attained = nats(law, *margins)
        return optimum_bracket(
            attained,
            attained + gap,
            slope_of=attained,
            quote="lower",
            tol=tol,
            params={"source": MarkovSource(law[None])},
            magnitude=1.0,
        )

    return over_q(lambda single: zero_without_energy(solve, single), channel)
