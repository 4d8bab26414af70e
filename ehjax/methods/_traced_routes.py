"""The routes for a traced channel. Their arrays have fixed sizes, so they reach less far."""

import jax.numpy as jnp

from ehjax.channels._batching import Channel
from ehjax.channels._energy_harvesting import EnergyHarvestingChannel
from ehjax.channels._unit_battery import is_noiseless
from ehjax.channels._views import (
    View,
    every_action,
    every_action_shape,
    searched_actions,
    viewed_kernel,
)
from ehjax.finite_state import _traced_effort
from ehjax.finite_state.controller._traced_search import search_controller
from ehjax.finite_state.dual._traced_search import search_dual
from ehjax.finite_state.revealed._judge import is_revealed
from ehjax.finite_state.source._first_guess import first_logits, highest_order
from ehjax.finite_state.source._search import climb_source, floor_and_proof
from ehjax.finite_state.source._sizes import source_sizes
from ehjax.methods._candidate import Candidate, judged
from ehjax.methods._genie import genie_tables


def traced_candidates(
    channel: Channel, feedback: bool, effort: int
) -> tuple[list[Candidate], list[Candidate]]:
    """The judged rates and bounds of this effort and of all below it, for a single channel."""
    revealed = judged(channel, Candidate("revealed", 0, View(), genie_tables(channel)))
    sees_state = feedback or isinstance(channel, EnergyHarvestingChannel)
    achievable = jnp.where(is_revealed(channel.input_kernel, sees_state), revealed.nats, 0)
    rates, bounds = [revealed._replace(nats=achievable)], []
    for sizes in _traced_effort.TRACED_EFFORTS[: effort + 1]:
        rates.append(judged(channel, _rate(channel, feedback or is_noiseless(channel), sizes)))
        if fitting := _traced_effort.dual_sizes(sizes, every_action_shape(channel)):
            view = every_action(channel)
            proof = search_dual(viewed_kernel(channel, view), *fitting, sizes.sweeps)
            bounds.append(judged(channel, Candidate("dual", 0, view, proof)))
    return rates, bounds


def _rate(channel: Channel, knows_outputs: bool, sizes: _traced_effort.Effort) -> Candidate:
    view = searched_actions(channel)
    kernel = viewed_kernel(channel, view)
    if knows_outputs and (fitting := _traced_effort.controller_sizes(sizes, kernel.shape)):
        return Candidate("controller", 0, view, search_controller(kernel, *fitting, sizes.sweeps))
    most = highest_order(channel)
    order, climbing, judging, steps = source_sizes(
        kernel.shape, False, sizes.source_seconds, most=most
    )
    logits = jnp.tile(first_logits(channel, view.strategies), (kernel.shape[1] ** order, 1))
    probs = climb_source(kernel, logits, climbing, steps)[0]
    return Candidate("source", 0, view, floor_and_proof(kernel, probs, judging)[1], judging)
