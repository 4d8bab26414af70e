"""How the stored energy moves from one slot to the next."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ehjax.core._checks import within_limit
from ehjax.core._compiling import jit_brief
from ehjax.core._derivatives import opened

_MAX_PART_ENTRIES = 2**24


class Battery(NamedTuple):
    """A single harvesting channel by its parts, for methods that never build its kernel.

    In a slot a symbol is paid for, the rest may leak, and then a mode and a harvest come.
    """

    noise: Float[Array, "x y"]
    feasible: Bool[Array, "level x"]
    stored: Int[Array, "level x"]  # after sending; a symbol that is not feasible counts as free
    kept: Float[Array, "stored stored"] | None  # P(units kept | stored); None if nothing leaks
    harvests: Float[Array, "mode mode size"]  # P(next mode, size of the harvest | mode)
    filled: Int[Array, "stored size"]  # the next level

    @property
    def costs(self) -> Int[Array, " x"]:
        """A symbol that no level can pay for costs one unit more than the highest."""
        return (~self.feasible).sum(0)

    @property
    def sizes(self) -> Int[Array, " size"]:
        """The units of each harvest, as far as they fit."""
        return self.filled[0]


def battery_of(channel: Any) -> Battery:
    """The parts of a single channel, without the receiver's side information."""
    modes, feasible = channel._modes, channel._affordable
    advice = "; use fewer modes, or measure energy in larger units"
    for what, shape in (
        ("the table of harvests", (modes, max(modes, len(feasible)), channel._largest_harvest + 1)),
        ("the table of symbols", (modes, len(feasible), channel.alphabet, channel._outputs)),
    ):
        within_limit(shape, _MAX_PART_ENTRIES, what, advice)
    harvests, sizes = arrivals(channel)
    levels = np.arange(len(feasible))
    return Battery._make(
        (
            jnp.asarray(np.eye(channel.alphabet) if channel.noise is None else channel.noise),
            feasible,
            np.minimum(levels[:, None] - feasible * channel.costs, channel.battery),
            None if channel.discharge is None else retention(channel.discharge, channel.battery),
            harvests,
            np.minimum(np.arange(channel.battery + 1)[:, None] + sizes, levels[-1]),
        )
    )


def arrivals(channel: Any) -> tuple[Float[Array, "mode mode size"], Int[np.ndarray, " size"]]:
    """P(next mode, size captured | mode) of a single channel, and the units of each size."""
    process = channel.harvest
    sizes = (
        np.array([0, channel.harvest_size])
        if process is None
        else np.arange(np.shape(process.units)[-1])
    )
    return _harvests(channel), sizes


@jit_brief()
def _harvests(channel: Any) -> Float[Array, "mode mode size"]:
    missed, q, process = opened(1 - channel.q), opened(channel.q), channel.harvest
    if process is not None:
        units = jnp.atleast_2d(process.units)
        captured = (q * units).at[:, 0].add(missed)
        moves = jnp.ones((1, 1)) if process.transitions is None else process.transitions
        return moves[..., None] * captured
    toss = jnp.stack([missed, q])
    if channel.burstiness is None:
        return toss[None, None]
    moves = (1 - channel.burstiness) * toss + channel.burstiness * jnp.eye(2)
    return moves[..., None] * np.eye(2)


@jit_brief(1)
def retention(discharge: Float[Array, ""] | None, battery: int) -> Float[Array, "level level"]:
    """P(units kept | units stored), when each unit leaks away independently."""
    if discharge is None:
        return jnp.eye(battery + 1)
    stored, kept = np.indices((battery + 1, battery + 1))
    ways = np.vectorize(lambda n, k: float(math.comb(n, k)))(stored, kept)
    lost = np.maximum(stored - kept, 0)
    staying, leaking = _powers(opened(1 - discharge), battery), _powers(opened(discharge), battery)
    return ways * staying[kept] * leaking[lost]


def seen_moves(channel: Any) -> Float[Array, "stored mode seen s"]:
    """The joint distribution of the next state, level × modes + mode, and what the receiver sees.

    It follows from the energy stored after sending and from the harvest mode.
    """
    (harvests, sizes), levels = arrivals(channel), channel._levels
    kept = retention(channel.discharge, channel.battery)
    after_harvest = np.minimum(np.arange(len(kept))[:, None] + sizes, levels - 1)
    reached = (jnp.asarray(after_harvest)[..., None] == jnp.arange(levels)).astype(kept.dtype)
    seen = "h" if channel.receiver_sees == "harvest" else ""
    joint = jnp.einsum(f"rk,mnh,khl->rm{seen}ln", kept, harvests, reached)
    if channel.receiver_sees == "battery":
        joint = joint[:, :, None] * jnp.eye(levels)[..., None]
    return joint.reshape(len(kept), len(harvests), channel._seen_count, -1)


def _powers(base: Float[Array, ""], highest: int) -> Float[Array, " power"]:
    # A running product has the right gradient at base 0, where `base ** 0` gives NaN.
    return jnp.cumprod(jnp.full(highest + 1, base).at[0].set(1.0))
