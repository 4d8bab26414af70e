"""I.i.d. Shannon strategies with a decoder that ignores the channel's memory."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ehjax.channels._batching import Channel, check_channel, over_q
from ehjax.channels._energy_harvesting import EnergyHarvestingChannel
from ehjax.channels._source import MarkovSource, symmetric_source
from ehjax.channels._unit_battery import as_unit_battery
from ehjax.channels.noise._real_output import closes_for_real_outputs
from ehjax.core._bisection import last_where
from ehjax.core._chains import has_one_recurrent_class, value_changes
from ehjax.core._checks import has_known_nan, tolerance
from ehjax.core._derivatives import opened
from ehjax.core._entropy import binary_entropy_nats, mutual_information_nats
from ehjax.core._envelope import envelope, optimum_bracket
from ehjax.core._precision import require_float64
from ehjax.core._result import Result
from ehjax.finite_state.lower.naive._judge import Margins, OneSlot, judge_naive
from ehjax.finite_state.lower.naive._search import search_naive
from ehjax.methods._ceiling import trivial_bits
from ehjax.methods._memoryless import is_memoryless, memoryless_capacity
from ehjax.methods._ties import optimum_for_gradients
from ehjax.timing._grid import solve_unit_battery

# How often the frugal start uses inputs other than 0, where no harvest probability says so.
_FRUGAL_SHARE = 0.1


@require_float64
@closes_for_real_outputs("lower")
def naive_rate(channel: Channel, *, tol: float = 1e-9) -> Result:
    """The best I(U;Y) of one slot in the steady state, over i.i.d. distributions on the inputs.

    The lower end is always achievable. The objective need not be concave beyond the unit
    battery, and there the upper end is that of the best local maximum found from several starts.

    Args:
        channel: Any channel whose long-run state does not depend on where it starts.
        tol: The bracket width wanted, in bits. With a `GaussianNoise` it is 1e-5 unless given.

    Returns:
        `params["source"]` is the best i.i.d. source, and `params["p_u"]` its distribution.
    """
    result = _with_source(check_channel(channel), tol)
    probs = result.params["source"].probs[..., 0, :]
    return dataclasses.replace(result, params=result.params | {"p_u": probs})


def one_slot_nats(channel: Channel, probs: Float[Array, " u"]) -> Float[Array, ""]:
    """The rate of a given input on a single channel. NaN if the start matters."""
    margins = _margins(channel)
    fixed = jax.lax.stop_gradient(margins)
    slot = judge_naive(fixed, jax.lax.stop_gradient(probs))
    forgets = has_one_recurrent_class(probs @ fixed.moves) | channel._is_mute
    return envelope(slot.nats, _first_order(margins, slot)) * jnp.where(forgets, 1, jnp.nan)


def _with_source(channel: Channel, tol: float) -> Result:
    if is_memoryless(channel):
        result = memoryless_capacity(channel, tol=tol)
        probs = result.params["p_x"].reshape(*result.value.shape, 1, -1)
        source = jax.tree.map(lambda _: probs, MarkovSource([[1.0]]))
        return dataclasses.replace(result, params={"source": source})
    if (unit := as_unit_battery(channel)) is None:
        result = _any_channel(channel, tolerance(tol))
        if has_known_nan(result.value):
            raise ValueError(
                "naive_rate needs a channel with one recurrent class of states; this one is "
                "reducible, so its rate depends on the state it starts in"
            )
        return result
    result = solve_unit_battery(_unit_battery, unit, tol)
    source = symmetric_source(result.params[..., None], unit.alphabet)
    return dataclasses.replace(result, params={"source": source})


def _unit_battery(q: Array, m: Array, tol: Array) -> Result:
    def nats(attempt: Array, q: Array) -> Array:
        charged = q / (attempt + q - attempt * q)
        sent = attempt * charged
        return (
            binary_entropy_nats(sent) - attempt * binary_entropy_nats(charged) + sent * jnp.log(m)
        )

    fixed_q = jax.lax.stop_gradient(q)
    derivative = jax.grad(nats)
    # The rate has one peak, above q / 4.
    attempt = last_where(lambda attempt: derivative(attempt, fixed_q) >= 0, fixed_q / 4, 1 - 1e-13)
    attained, rise = nats(attempt, q), derivative(attempt, fixed_q)
    gap = jnp.maximum(rise * (1 - attempt), -rise * attempt)
    return optimum_bracket(
        attained,
        attained + gap,
        gradient_of=attained,
        quote="lower",
        tol=tol,
        params=attempt,
        magnitude=attempt,
    )


@jax.jit
def _any_channel(channel: Channel, tol: Float[Array, ""]) -> Result:
    def solve(single: Channel) -> Result:
        margins = _margins(single)
        fixed = jax.lax.stop_gradient(margins)
        slot = judge_naive(fixed, _best_input(single))
        if isinstance(single, EnergyHarvestingChannel):
            # Only a battery that is never charged has several classes, and all are alike.
            defined, inside = (
                1,
                judge_naive(fixed, optimum_for_gradients(_best_input, single, slot.probs)),
            )
        else:
            defined = jnp.where(has_one_recurrent_class(fixed.moves.sum(1)), 1, jnp.nan)
            inside = slot
        return optimum_bracket(
            defined * slot.nats,
            defined * (slot.nats + slot.gap),
            gradient_of=defined * _first_order(margins, inside),
            quote="lower",
            tol=tol,
            params={"source": MarkovSource(slot.probs[None])},
            magnitude=1.0,
            ceiling=trivial_bits(single, min(*slot.rows.shape, single.feasible.shape[1])),
        )

    return over_q(solve, channel)


def _margins(channel: Channel) -> Margins:
    kernel = channel._driven_kernel
    return Margins(moves=kernel.sum(2), outputs=kernel.sum(3))


def _best_input(channel: Channel) -> Float[Array, " u"]:
    harvesting = isinstance(channel, EnergyHarvestingChannel)
    scarcity = opened(channel.q) if harvesting else jnp.asarray(_FRUGAL_SHARE)
    return search_naive(*jax.lax.stop_gradient((_margins(channel), scarcity)))


def _first_order(margins: Margins, slot: OneSlot) -> Float[Array, ""]:
    """What has the gradient of the rate at a fixed input, through the outputs and the moves."""
    rows = (slot.states[:, None, None] * margins.outputs).sum(0)
    flows = (slot.states[:, None] * slot.probs)[..., None] * margins.moves
    of_moves = (flows * value_changes(slot.values).sum(0)[:, None]).sum()
    return mutual_information_nats(slot.probs, rows) + of_moves
