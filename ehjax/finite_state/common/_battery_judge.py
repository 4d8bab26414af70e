"""What the judges that read a battery's parts share.

Their tables start with the axes (phase, mode, level). Every slot moves on by one phase, and the
channel's mode is phase × modes + mode. Without a clock there is one phase.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ehjax.channels._battery import Battery


def clocked(battery: Battery, period: int) -> Battery:
    """With `harvests[phase, mode, next mode, size]`, which are NaN if the modes skip a phase."""
    harvests, modes = jnp.asarray(battery.harvests), jnp.arange(len(battery.harvests))
    now = modes.reshape(period, -1, 1)
    later = jnp.roll(now, -1, 0).swapaxes(1, 2)
    in_step = (harvests.at[now, later].set(0) == 0).all()
    return battery._replace(harvests=jnp.where(in_step, harvests[now, later], jnp.nan))


def before_harvest(
    battery: Battery, arriving: Float[Array, "phase mode stored size *rest"]
) -> Float[Array, "phase mode stored *rest"]:
    """The mean over the leak, the next mode and the harvest, of a table on how the slot ends."""
    mean = jnp.einsum("cmah,cakh...->cmk...", battery.harvests, jnp.roll(arriving, -1, 0))
    return mean if battery.kept is None else jnp.einsum("jk,cmk...->cmj...", battery.kept, mean)


def as_laws(weights: Float[Array, "*rest k"]) -> Float[Array, "*rest k"]:
    weights = jnp.maximum(weights, 0)
    return weights / weights.sum(-1, keepdims=True)


def harvest_rows(battery: Battery) -> dict[str, Int[np.ndarray, " level"]]:
    """For a proof, which entry of an axis of sizes serves each number of units."""
    units = np.arange(len(battery.feasible))
    return {"harvest_rows": np.abs(units[:, None] - battery.sizes).argmin(1)}
