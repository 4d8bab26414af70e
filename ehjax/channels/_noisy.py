"""Any channel's outputs through further noise."""

from collections.abc import Hashable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ehjax.channels._batching import check_channel
from ehjax.channels._battery import seen_count
from ehjax.channels._causal_state import CausalStateChannel
from ehjax.channels._channel import MAX_KERNEL_ENTRIES, Channel, refuse_real_output
from ehjax.channels._energy_harvesting import EnergyHarvestingChannel
from ehjax.channels._finite_state import KernelChannel
from ehjax.channels._memoryless import MemorylessChannel
from ehjax.channels._parameters import Shape, short_repr
from ehjax.channels.noise._gaussian import GaussianNoise
from ehjax.channels.noise._matrices import checked_noise
from ehjax.core._checks import is_traced, within_limit


class NoisyChannel(Channel):
    """A channel with a kernel, whose outputs then pass through a `GaussianNoise`.

    Attributes:
        clean: The channel before the noise.
        noise: The noise.
        seen: A clean output is z × seen + a digit. Only z passes through the noise.
    """

    clean: KernelChannel
    noise: GaussianNoise
    seen: int = eqx.field(static=True)

    def __init__(self, clean: KernelChannel, noise: GaussianNoise, seen: int = 1) -> None:
        self.clean, self.noise, self.seen = clean, noise, seen
        self.clean, self.noise = self._constructed_fields().values()

    def __repr__(self) -> str:
        return short_repr(self, **self._arguments | {"seen": self.seen if self.seen > 1 else None})

    @property
    def states(self) -> tuple[Hashable, ...]:
        """The label of each state."""
        return self.clean.states

    @property
    def inputs(self) -> tuple[Hashable, ...]:
        """The label of each symbol."""
        return self.clean.inputs

    @property
    def feasible(self) -> Bool[np.ndarray, "s x"]:
        """Whether each symbol can be sent in each state."""
        return self.clean.feasible

    @property
    def strategies(self) -> Int[np.ndarray, "u s"]:
        """For a transmitter that sees the state, the symbol that each input sends in each."""
        seeing: Any = self.clean
        return seeing.strategies

    @property
    def kernel(self) -> Any:
        """There is none for a real output, so this raises."""
        refuse_real_output()

    @property
    def input_kernel(self) -> Any:
        """There is none for a real output, so this raises."""
        refuse_real_output()

    @property
    def _symbol_shape(self) -> Shape:
        refuse_real_output()

    @property
    def _sees_state(self) -> bool:
        return self.clean._sees_state

    @property
    def _first_states(self) -> tuple[int, ...] | None:
        return self.clean._first_states

    @property
    def _listed_strategies(self) -> Int[np.ndarray, "u s"] | None:
        return self.clean._listed_strategies

    @property
    def _gaussian(self) -> GaussianNoise:
        return self.noise

    @property
    def _seen_count(self) -> int:
        return self.seen

    def _through(self, matrix: Float[ArrayLike, "*batch z y"]) -> KernelChannel:
        return _kernel_through(self.clean, matrix, self.seen)

    @property
    def _arguments(self) -> dict[str, Any]:
        return {"clean": self.clean, "noise": self.noise, "seen": self.seen}

    def _batch_shapes(self) -> dict[str, Shape]:
        return {"clean": self.clean._grid, "noise": self.noise._grid}

    def _checked_fields(self) -> dict[str, Any]:
        clean = self.clean._checked()
        outputs = clean._symbol_shape[2] // self.seen
        return {"clean": clean, "noise": checked_noise(self.noise, outputs, "outputs")}


def with_noise(
    channel: Channel, noise: Float[ArrayLike, "*batch z y"] | list | GaussianNoise
) -> Any:
    """The channel whose receiver gets each output only through further, memoryless noise.

    Who knows the state stays as it was, and so do a budget and the first state.

    Args:
        channel: Any channel with finitely many outputs.
        noise: A matrix `noise[z, y]` = p(y | z), or a `GaussianNoise`, with a row or a point for
            each output z. For a channel from a rule, they are in the order of `channel.outputs`.
    """
    given, checked = channel, check_channel(channel)
    if checked._gaussian is not None:
        raise ValueError(
            "this channel's output is a real number already, so it takes no further noise. Add "
            "variances in one GaussianNoise, which also has erasure= and before="
        )
    if isinstance(checked, MemorylessChannel):
        matrix = _chained(checked._finite_matrix, noise)
        return MemorylessChannel(matrix, checked.costs, checked.budget)
    if isinstance(given, EnergyHarvestingChannel) and not given.receiver_sees:
        arguments = given._checked()._arguments
        first = arguments["noise"]
        arguments["noise"] = noise if first is None else _chained(first, noise)
        return EnergyHarvestingChannel(**arguments)
    outputs = "outputs"
    if isinstance(checked, EnergyHarvestingChannel):
        outputs += ", which include what the receiver sees (for noise on the symbol alone, pass it "
        outputs += "to EnergyHarvestingChannel)"
        checked = CausalStateChannel(*with_all_it_knows(checked))
    clean: Any = checked
    further = checked_noise(noise, clean._symbol_shape[2], outputs)
    if isinstance(further, GaussianNoise):
        return NoisyChannel(clean, further)
    return _kernel_through(clean, further, 1)


def with_all_it_knows(channel: Channel) -> tuple[Any, np.ndarray, tuple[int, ...] | None]:
    """The kernel, the feasible symbols and the first states, with nothing known beside the state.

    A harvest that the receiver sees joins the state, which would not show one that is lost.
    """
    kernel, feasible = channel.input_kernel, channel.feasible
    if getattr(channel, "receiver_sees", None) != "harvest":
        return kernel, feasible, channel._first_states
    *grid, states, inputs, outputs, _ = kernel.shape
    count = seen_count(channel)
    seen = np.eye(count)[np.arange(outputs) % count]
    joint = (kernel[..., None] * seen[:, None]).reshape(*grid, states, inputs, outputs, -1)
    return joint.repeat(count, axis=-4), feasible.repeat(count, axis=0), None


def before_the_noise(channel: Channel) -> Channel:
    """For a channel with a real output, the one whose outputs pick the points."""
    if isinstance(channel, NoisyChannel):
        return channel.clean
    return channel._through(np.eye(channel.feasible.shape[1]))


def _chained(first: Float[Array, "*batch x z"], noise: Any) -> Any:
    further = checked_noise(noise, first.shape[-1], "outputs")
    if not isinstance(further, GaussianNoise):
        return _product("...xz,...zy->...xy", first, further)
    if further.before is not None:
        first = _product("...xz,...zy->...xy", first, further.before)
    arguments: dict[str, Any] = further._arguments | {"before": first}
    return GaussianNoise(**arguments)


def _kernel_through(clean: KernelChannel, matrix: Any, seen: int) -> KernelChannel:
    *grid, states, inputs, _, _ = clean.kernel.shape
    shape = states, inputs, matrix.shape[-1] * seen, states
    grid = _common_batch(tuple(grid), matrix.shape[:-2])
    within_limit((*grid, *shape), MAX_KERNEL_ENTRIES, "the kernel")
    split = clean.kernel.reshape(*clean.kernel.shape[:-2], -1, seen, states)
    kernel = _product("...sxzdt,...zy->...sxydt", split, matrix).reshape(*grid, *shape)
    labels = clean._labels and clean._labels._replace(outputs=tuple(range(shape[2])))
    return clean._with(kernel=kernel, _labels=labels)


def _product(subscripts: str, left: Any, right: Any) -> Any:
    """NumPy keeps a concrete value concrete under jit, and in float64 with x64 off."""
    own = len(subscripts.split(",")[0]) - len("...")
    _common_batch(left.shape[:-own], right.shape[:-2])
    if is_traced(left) or is_traced(right):
        return jnp.einsum(subscripts, left, right, precision="highest")
    return np.einsum(subscripts, np.asarray(left), np.asarray(right), optimize=True)


def _common_batch(channel: Shape, noise: Shape) -> Shape:
    try:
        return np.broadcast_shapes(channel, noise)
    except ValueError:
        raise ValueError(
            f"the batch axes do not fit together: the channel has {channel}, the noise has {noise}"
        ) from None
