"""A channel whose modes keep a clock, as one small kernel for each phase.

Both sides know the phase. The *folded* kernel has the states of one phase, and its inputs are
phase × inputs + input.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ehjax.channels._channel import Channel
from ehjax.channels._strategies import every_strategy, frozen
from ehjax.channels._views import View
from ehjax.core._compiling import jit_brief

Members = Int[np.ndarray, "phase local"]


def members_of(channel: Channel, period: int) -> Members:
    """The states of each phase."""
    states = np.arange(len(channel.feasible)).reshape(-1, period, channel._modes // period)
    return states.swapaxes(0, 1).reshape(period, -1)


def every_local_action(channel: Channel, members: Members) -> View:
    """Maps that ignore the phase. Within one, they are all that a harvesting transmitter can do."""
    local = every_strategy(channel.feasible[members[0]])
    return View(frozen(np.tile(local, len(members))[:, members.argsort(None)]))


@jit_brief()
def folded(kernel: Float[Array, "s u y s"], members: Members) -> Float[Array, "local pu y local"]:
    """NaN unless every move goes on to the next phase."""
    now, later = members[:, :, None], jnp.roll(members, -1, 0)[:, None]
    in_step = (kernel.at[now, :, :, later].set(0) == 0).all()
    blocks = jnp.where(in_step, kernel[now, :, :, later], jnp.nan).transpose(1, 0, 3, 4, 2)
    return blocks.reshape(len(blocks), -1, *blocks.shape[3:])
