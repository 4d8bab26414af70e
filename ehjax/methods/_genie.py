"""The genie bound: the receiver is told the state."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ehjax.channels._batching import Channel, check_channel, over_q
from ehjax.channels._memoryless import MemorylessChannel
from ehjax.channels._unit_battery import as_unit_battery
from ehjax.channels.noise._real_output import closes_for_real_outputs
from ehjax.core._checks import tolerance
from ehjax.core._entropy import binary_entropy_nats
from ehjax.core._envelope import optimum_bracket
from ehjax.core._precision import require_float64
from ehjax.core._ratio import best_rate, newton_step, rate_ceiling
from ehjax.core._result import Result
from ehjax.finite_state.upper.genie._judge import judge_genie
from ehjax.finite_state.upper.genie._search import search_genie
from ehjax.finite_state.upper.genie._slope import first_order
from ehjax.methods._ceiling import trivial_bits
from ehjax.methods._memoryless import is_memoryless, memoryless_capacity
from ehjax.timing._grid import solve_unit_battery


@require_float64
@closes_for_real_outputs("upper")
def genie_bound(channel: Channel, *, tol: float = 1e-9) -> Result:
    """The capacity if the receiver knew the state: an upper bound, with or without feedback.

    It covers every channel, and does not depend on a chosen set of strategies. If the
    long-run behaviour depends on the first state, it is the bound for the best first state.

    Args:
        channel: Any channel.
        tol: The bracket width wanted, in bits. With a `GaussianNoise` it is 1e-5 unless given.

    Returns:
        `params["p_x"][s, x]` is the best distribution of the input in each state.
    """
    channel = check_channel(channel)
    if is_memoryless(channel):
        result = memoryless_capacity(channel, tol=tol, quote="upper")
        if not isinstance(channel, MemorylessChannel):
            return result
        return eqx.tree_at(lambda r: r.params["p_x"], result, replace_fn=lambda p: p[..., None, :])
    if (unit := as_unit_battery(channel)) is None:
        return _any_channel(channel, tolerance(tol))
    return solve_unit_battery(
        _unit_battery, unit, tol, finite_derivative_at=(1,), alphabet=unit.alphabet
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
        gradient_of=attained,
        quote="upper",
        tol=tol,
        params={"p_x": jnp.stack([jnp.eye(1, alphabet)[0], charged])},
        ceiling=math.log2(alphabet),
    )


@jax.jit
def _any_channel(channel: Channel, tol: Float[Array, ""]) -> Result:
    def solve(single: Channel) -> Result:
        kernel, feasible = single.input_kernel, jnp.asarray(single.feasible)
        states, inputs, outputs, _ = kernel.shape
        fixed = jax.lax.stop_gradient(kernel)
        tables = search_genie(fixed, feasible)
        ends = judge_genie(fixed, feasible, tables)
        return optimum_bracket(
            ends.lower,
            ends.upper,
            gradient_of=first_order(kernel, tables, ends.states),
            quote="upper",
            tol=tol,
            params={"p_x": tables.policy},
            magnitude=1 + math.log(inputs),
            ceiling=trivial_bits(single, min(inputs, outputs * states)),
        )

    return over_q(solve, channel)
