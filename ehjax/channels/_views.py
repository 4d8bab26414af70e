"""The kernels of a single channel that a bound can be about.

A `View` picks the inputs (symbols or Shannon strategies) and the outputs (as they are, clean or
merged). If the harvest modes keep a clock, both sides know its phase, and a kernel can also be
*folded*: it then has the states of one phase, and its inputs are phase × inputs + input.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ehjax.channels._channel import Channel
from ehjax.channels._strategies import every_strategy, frozen
from ehjax.core._checks import numpy_unless_traced
from ehjax.core._compiling import jit_brief


class View(NamedTuple):
    """`strategies[u][state]` is the symbol that input u sends; None if the inputs are symbols.

    A `noiseless` view has the clean outputs of the channel's `NoiseSplit`. `merged` marks the one
    class that the receiver keeps of each output, which can only lower a rate.
    """

    strategies: tuple[tuple[int, ...], ...] | None = None
    noiseless: bool = False
    merged: Float[Array | np.ndarray, "y class"] | None = None


def viewed_kernel(channel: Channel, view: View) -> Float[Array, "s u y s"]:
    """Every scheme gets its kernel here, so none can read more than the transmitter observes."""
    split: Any = channel._split_noise() if view.noiseless else None
    kernel = split.kernel if view.noiseless else channel.input_kernel
    if view.merged is not None:
        kernel = jnp.einsum("sxyt,yc->sxct", kernel, view.merged)
    if view.strategies is None or not channel._sees_state:
        return jnp.asarray(kernel)
    symbols = np.array(view.strategies).T
    if (symbols != symbols[channel._observed]).any():
        raise ValueError("a strategy reads a part of the state that the transmitter does not see")
    return jnp.asarray(numpy_unless_traced(kernel)[np.arange(len(symbols))[:, None], symbols])


def every_action_shape(channel: Channel) -> tuple[int, ...]:
    """The shape of the kernel in the view `every_action`, without building either."""
    states, symbols, outputs, _ = channel._symbol_shape
    return states, channel._map_count if channel._sees_state else symbols, outputs, states


def every_action(channel: Channel) -> View:
    """All that the transmitter can do in a slot, over which an upper bound must range."""
    return View(frozen(every_strategy(channel.feasible))) if channel._sees_state else View()


def searched_actions(channel: Channel) -> View:
    """The actions among which a lower end is sought."""
    if (listed := channel._listed_strategies) is None:
        return View()
    modes = len(channel.feasible) // listed.shape[1]
    return View(frozen(np.repeat(listed[channel._searched_rows], modes, axis=1)))


def listed_inputs(channel: Channel) -> int:
    """Over how many inputs a scheme that was found is written down."""
    listed = channel._listed_strategies
    return channel._symbol_shape[1] if listed is None else len(listed)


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
