"""The genie bound: the receiver is told the state."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ehjax.channels._batching import Channel, over_q
from ehjax.channels._end_points import zero_without_energy
from ehjax.channels._finite_state import FiniteStateChannel
from ehjax.channels._unit_battery import unit_battery_obstacle
from ehjax.core._chains import has_one_recurrent_class, stationary_law
from ehjax.core._checks import tolerance
from ehjax.core._entropy import LN2, binary_entropy_nats, divergences_nats
from ehjax.core._envelope import optimum_bracket
from ehjax.core._precision import require_float64
from ehjax.core._ratio import best_rate, newton_step, rate_ceiling
from ehjax.core._result import Result
from ehjax.core._simplex import floored_log_softmax
from ehjax.timing._grid import solve_unit_battery

_MAX_STEPS = 5000


@require_float64
def genie_bound(channel: Channel, *, tol: float = 1e-9) -> Result:
    """The capacity if the receiver knew the state: an upper bound, with or without feedback.

    It covers every channel, and does not depend on a chosen set of strategies.

    Args:
        channel: Any channel.
        tol: The bracket width wanted, in bits.

    Returns:
        `params["p_x"][s, x]` is the best law of the input in each state.
    """
    if isinstance(channel, FiniteStateChannel) or unit_battery_obstacle(channel):
        return _any_channel(channel, tolerance(tol))
    return solve_unit_battery(
        _unit_battery, channel, tol, finite_slope_at=(1,), alphabet=channel.alphabet
    )


def _unit_battery(q: Array, m: Array, tol: Array, *, alphabet: int) -> Result:
    """The wait after charging is geometric, and is all that the receiver has to guess."""
    fixed_q = jax.lax.stop_gradient(q)

    def surplus(rate: Array) -> Array:
        return jnp.log(m) - rate / fixed_q - jnp.log(-jnp.expm1(-rate))

    rate = best_rate(newton_step(surplus), fixed_q, m)
    send = -jnp.expm1(-rate)
    attained = (binary_entropy_nats(send) / send + jnp.log(m)) / (q / send + 1 - q) * q
    charged = jnp.full(alphabet, send / m).at[0].set(1 - send)
    return optimum_bracket(
        attained,
        rate_ceiling(rate, surplus(rate), fixed_q),
        slope_of=attained,
        quote="upper",
        tol=tol,
        params={"p_x": jnp.stack([jnp.eye(1, alphabet)[0], charged])},
    )


@jax.jit
def _any_channel(channel: Channel, tol: Float[Array, ""]) -> Result:
    def solve(single: Channel) -> Result:
        if isinstance(single, FiniteStateChannel):
            return _policy_iteration(single.kernel, np.ones(single.kernel.shape[:2], bool), tol)
        return _policy_iteration(single.input_kernel, single.feasible, tol)

    return over_q(lambda single: zero_without_energy(solve, single), channel)


def _policy_iteration(kernel: Float[Array, "s x y s"], feasible: np.ndarray, tol: Array) -> Result:
    """Solve gain + v(s) = max over p(x) of I(X; Y, S′ | s) + E v(S′).

    For any p and v, the worst state's mean advantage is a lower bound on the gain, and the best
    advantage of any input is an upper bound.
    """
    states, inputs = feasible.shape
    fixed = jax.lax.stop_gradient(kernel)
    identity = jnp.eye(states)
    unique = has_one_recurrent_class(fixed.sum((1, 2)))

    def advantages(kernel: Array, law: Array, values: Array) -> Array:
        rows = kernel.reshape(states, inputs, -1)
        information = divergences_nats(rows, jnp.einsum("sx,sxo->so", law, rows))
        return information + kernel.sum(2) @ values - values[:, None]

    def transitions(law: Array) -> Array:
        return jnp.einsum("sx,sxyt->st", law, fixed)

    def law_of(log_law: Array) -> Array:
        return jnp.where(feasible, jnp.exp(log_law), 0.0)

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        log_law, values, gains, _, count = carry
        log_law = floored_log_softmax(jnp.where(feasible, log_law + gains, -jnp.inf))
        law = law_of(log_law)
        residual = (law * advantages(fixed, law, values)).sum(1)
        # Several recurrent classes make the evaluation singular; damped value iteration is not.
        evaluation = jnp.where(unique, identity - transitions(law) + 1 / states, 2 * identity)
        values = values + jnp.linalg.solve(evaluation, residual)
        values = values - values.mean()
        gains = advantages(fixed, law, values)
        ends = jnp.stack([(law * gains).sum(1).min(), gains.max(initial=0, where=feasible)])
        return log_law, values, gains, ends, count + 1

    def unfinished(carry: tuple[Array, ...]) -> Array:
        lower, upper = carry[3]
        # Aim below the tolerance, so that the slope at this optimiser is accurate too.
        return (upper - lower > jnp.minimum(tol, 1e-9) * LN2 / 2) & (carry[4] < _MAX_STEPS)

    zeros = jnp.zeros(feasible.shape)
    start = (zeros, jnp.zeros(states), zeros, jnp.array([0.0, jnp.inf]), jnp.asarray(0))
    log_law, values, _, (lower, upper), _ = jax.lax.while_loop(unfinished, step, start)
    law = law_of(log_law)
    visits = stationary_law(transitions(law), unique)
    return optimum_bracket(
        jnp.maximum(lower, 0),
        upper,
        slope_of=visits @ (law * advantages(kernel, law, values)).sum(1),
        quote="upper",
        tol=tol,
        params={"p_x": law},
        magnitude=jnp.abs(values).max(),
    )
