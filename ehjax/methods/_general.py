"""A bracket on the capacity of any channel. docs/larger-batteries.md has the methods."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ehjax.channels._actions import action_kernel, action_shape, searchable
from ehjax.channels._batching import Channel, each_q, kernel_shape
from ehjax.channels._energy_harvesting import EnergyHarvestingChannel
from ehjax.channels._unit_battery import (
    can_act_as_unit_battery,
    has_independent_harvests,
    is_noiseless,
)
from ehjax.core._entropy import LN2
from ehjax.core._envelope import envelope
from ehjax.core._result import Result
from ehjax.finite_state._controller_search import tune_controller
from ehjax.finite_state._dual import dual_bound
from ehjax.finite_state._effort import Effort, controller_sizes, dual_sizes, source_order
from ehjax.methods._genie import genie_bound
from ehjax.methods._storage import infinite_storage_capacity, zero_storage_capacity
from ehjax.simulation._markov_simulated import simulated_markov_rate
from ehjax.timing._modulo import modulo_rate

# In bits: far above the rounding of one sweep, and far below any width that the searches reach.
_ROUNDING = 1e-10

Bits = Float[Array, "*q"]


def general_capacity(
    channel: Channel, *, feedback: bool, effort: Effort, tol: float | None, key: PRNGKeyArray
) -> Result:
    """The best achievable rate and the least upper bound that apply. Call it in float64."""
    if exact := _memoryless_capacity(channel, 1e-9 if tol is None else tol):
        return exact
    harvesting = isinstance(channel, EnergyHarvestingChannel)
    knows_outputs = feedback or (harvesting and is_noiseless(channel))
    rates, stderr, params = _achievable(searchable(channel), knows_outputs, effort, key)
    bounds = _upper_bounds(jax.lax.stop_gradient(channel), effort)

    upper = functools.reduce(jnp.minimum, bounds.values())
    rate = functools.reduce(jnp.fmax, rates.values())
    # A search that failed still leaves the rate 0, and only chance can pass the upper end.
    lower = jnp.minimum(jnp.fmax(rate, 0), upper)
    if harvesting and 0 not in channel.costs[1:]:
        stderr = jnp.where(upper == 0, 0, stderr)  # at q = 0 the genie bound closes the bracket
    return Result(
        value=envelope(lower, rate),
        lower=envelope(lower, rate),
        upper=envelope(upper, rate),
        stderr=stderr + jnp.zeros_like(lower),
        converged=jnp.isfinite(upper - lower) if tol is None else upper - lower <= tol,
        params=jax.lax.stop_gradient(params | {"rates": rates, "bounds": bounds}),
    )


def _memoryless_capacity(channel: Channel, tol: float) -> Result | None:
    """Feedback does not help a memoryless channel, and Blahut–Arimoto closes its bracket."""
    if action_shape(channel)[0] == 1:
        best = genie_bound(channel, tol=tol)
        return Result(best.lower, best.lower, best.upper, best.stderr, best.converged, best.params)
    harvesting = isinstance(channel, EnergyHarvestingChannel)
    if (
        harvesting
        and channel.battery == 0
        and channel.harvest_first
        and has_independent_harvests(channel)
    ):
        return zero_storage_capacity(channel, tol=tol)
    return None


def _achievable(
    channel: Channel, knows_outputs: bool, effort: Effort, key: PRNGKeyArray
) -> tuple[dict[str, Bits], Bits | float, dict[str, Any]]:
    """Rates by name, the standard error of any that was simulated, and what attains them."""
    shape = kernel_shape(channel)
    sizes = controller_sizes(effort, shape) if knows_outputs else None
    if sizes:
        bits, controller = _controller_rate(channel, *sizes, effort.sweeps)
        rates, stderr, params = {"controller": bits}, 0.0, {"controller": controller}
    else:
        order = source_order(effort, shape[1])
        found = simulated_markov_rate(channel, order, key=key, samples=effort.samples)
        rates, stderr, params = {"source": found.lower}, found.stderr, found.params
    if not isinstance(channel, EnergyHarvestingChannel):
        return rates, stderr, params
    if can_act_as_unit_battery(channel):
        # When energy is very scarce the searches are too short, and this scheme does better.
        unit = EnergyHarvestingChannel(channel.q, alphabet=channel.alphabet)
        rates["modulo"] = modulo_rate(unit).value
    strategies = channel.strategies
    strategies = jnp.broadcast_to(strategies, channel.q.shape + strategies.shape)
    return rates, stderr, params | {"strategies": strategies}


def _upper_bounds(channel: Channel, effort: Effort) -> dict[str, Bits]:
    bounds = {"genie": genie_bound(channel).upper}
    if isinstance(channel, EnergyHarvestingChannel):
        bounds["infinite_storage"] = infinite_storage_capacity(channel).upper
    if sizes := dual_sizes(effort, action_shape(channel)):
        bounds["dual"] = _dual_bits(channel, *sizes, effort.sweeps)
    return bounds


@functools.partial(jax.jit, static_argnums=(1, 2))
def _controller_rate(
    channel: Channel, memories: int, nodes: int, sweeps: int
) -> tuple[Bits, dict[str, Array]]:
    def at(single: Channel) -> tuple[Array, dict[str, Array]]:
        kernel = single.kernel
        tuned = tune_controller(jax.lax.stop_gradient(kernel), memories, nodes, sweeps)
        nats = envelope(tuned.nats, jnp.vdot(tuned.slope, kernel))
        return nats / LN2 - _ROUNDING, tuned.controller._asdict()

    return each_q(at, channel)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _dual_bits(channel: Channel, beliefs: int, nodes: int, sweeps: int) -> Bits:
    def at(single: Channel) -> Array:
        return dual_bound(action_kernel(single), beliefs, nodes, sweeps) / LN2 + _ROUNDING

    return each_q(at, channel)
