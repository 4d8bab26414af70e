"""A candidate for one end of the general bracket, and what its judge makes of it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ehjax.channels._batching import Channel
from ehjax.channels._views import View, symbols_sent, viewed_kernel
from ehjax.core._entropy import steep_log
from ehjax.finite_state.controller._judge import controller_floor, mean_reward
from ehjax.finite_state.dual._judge import DualProof, dual_bound
from ehjax.finite_state.genie._judge import GenieTables
from ehjax.finite_state.plans._judge import PlanProof, plan_bound
from ehjax.finite_state.plans._plans import every_plan
from ehjax.finite_state.revealed._judge import revealed_rate
from ehjax.finite_state.source._judge import SourceProof, mean_floor, source_floor
from ehjax.finite_state.window._judge import WindowProof, window_bound
from ehjax.methods._genie import genie_bound

# Per unit of the values: far above the rounding of one sweep, and far below any open bracket.
_ROUNDING = 1e-11


class Candidate(NamedTuple):
    name: str
    nats: Any  # the search's own estimate, until `judged` replaces it
    view: View
    tables: Any
    sizes: Any = None


def judged(channel: Any, candidate: Candidate) -> Candidate:
    """The candidate with the number that its tables prove for a single channel."""
    _, _, view, tables, sizes = candidate
    rounding = _ROUNDING * (10 + jnp.abs(jnp.asarray(tables.values, float)).max())
    if isinstance(tables, GenieTables):
        nats = revealed_rate(channel.input_kernel, channel.feasible, tables) - _ROUNDING
    elif isinstance(tables, DualProof):
        nats = dual_bound(viewed_kernel(channel, view), tables) + rounding
    elif isinstance(tables, WindowProof):
        nats = window_bound(viewed_kernel(channel, view), tables, sizes) + rounding
    elif isinstance(tables, PlanProof):
        plans = every_plan(symbols_sent(channel, view), sizes.past + 1)
        nats = (
            plan_bound(viewed_kernel(channel, view), channel.noise, plans, tables, sizes) + rounding
        )
    elif isinstance(tables, SourceProof):
        nats = source_floor(viewed_kernel(channel, view), tables, sizes) - 10 * _ROUNDING
    else:
        nats = controller_floor(viewed_kernel(channel, view), tables) - rounding
        nats -= equivocation(channel) if view.noiseless else 0
    # A search that failed proves nothing.
    nothing = jnp.inf if isinstance(tables, DualProof | WindowProof | PlanProof) else -jnp.inf
    return candidate._replace(nats=jnp.where(jnp.isfinite(nats), nats, nothing))


def moving_rate(candidate: Candidate, channel: Channel) -> Float[Array, ""]:
    """A number in nats that has the slope of this rate in the channel."""
    _, _, view, tables, sizes = candidate
    if isinstance(tables, GenieTables):
        return genie_bound(channel).value * jnp.log(2)
    if isinstance(tables, SourceProof):
        return mean_floor(viewed_kernel(channel, view), tables, sizes)
    lost = equivocation(channel) if view.noiseless else 0
    return mean_reward(viewed_kernel(channel, view), tables) - lost


def equivocation(channel: Any) -> Float[Array, ""]:
    """A bound on H(X | Y) for every law of the symbol X: the most that the noise can cost."""
    noise = jnp.asarray(channel.noise)
    backward = noise / jnp.maximum(noise.sum(0), jnp.finfo(float).tiny)
    worst = (-noise * steep_log(jax.lax.stop_gradient(backward))).sum(1).argmax()
    return -(noise * steep_log(backward))[worst].sum()
