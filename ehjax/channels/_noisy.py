"""Any channel's outputs through further noise, perhaps with side information at the receiver."""

# Pyright does not see that `_of_clean` gives properties.
# pyright: reportIncompatibleMethodOverride=false

from collections.abc import Hashable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ehjax.channels._batching import check_channel
from ehjax.channels._causal_state import CausalStateChannel
from ehjax.channels._channel import MAX_KERNEL_ENTRIES, Channel, refuse_real_output
from ehjax.channels._energy_harvesting import EnergyHarvestingChannel
from ehjax.channels._finite_state import KernelChannel, numbered, unchecked_channel
from ehjax.channels._memoryless import MemorylessChannel
from ehjax.channels._parameters import Shape, short_repr
from ehjax.channels.noise._gaussian import GaussianNoise
from ehjax.channels.noise._matrices import checked_noise
from ehjax.core._checks import is_traced, within_limit


def _of_clean(name: str) -> Any:
    """A property on the transmitter's side, which the noise does not change."""
    return property(lambda self: getattr(self.clean, name))


class NoisyChannel(Channel):
    """A channel with a kernel, whose outputs then pass through a `GaussianNoise`.

    Attributes:
        clean: The channel before the noise.
        noise: The noise.
        seen: A clean output is z × seen + side information. Only z passes through the noise.
    """

    clean: KernelChannel
    noise: GaussianNoise
    seen: int = eqx.field(static=True)

    def __init__(self, clean: KernelChannel, noise: GaussianNoise, seen: int = 1) -> None:
        self.clean, self.noise, self.seen = clean, noise, seen
        self.clean, self.noise = self._constructed_fields().values()

    def __repr__(self) -> str:
        return short_repr(self, **self._arguments | {"seen": self.seen if self.seen > 1 else None})

    states = _of_clean("states")
    inputs = _of_clean("inputs")
    feasible = _of_clean("feasible")
    strategies = _of_clean("strategies")
    _sees_state = _of_clean("_sees_state")
    _observed = _of_clean("_observed")
    _first_states = _of_clean("_first_states")
    _listed_strategies = _of_clean("_listed_strategies")

    @property
    def input_kernel(self) -> Any:
        """There is none for a real output, so this raises."""
        refuse_real_output()

    kernel = input_kernel

    @property
    def _symbol_shape(self) -> Shape:
        refuse_real_output()

    @property
    def _informed(self) -> "NoisyChannel":
        return self if (clean := self.clean._informed) is self.clean else self._with(clean=clean)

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
    channel: Channel,
    noise: Float[ArrayLike, "*batch z y"] | list | GaussianNoise,
    side_information: Sequence[Hashable] | ArrayLike | None = None,
) -> Any:
    """The channel whose receiver gets each output only through further, memoryless noise.

    What the transmitter sees stays as it was, and so do a budget and the first state.

    Args:
        channel: Any channel with finitely many outputs.
        noise: A matrix `noise[z, y]` = p(y | z), or a `GaussianNoise`, with a row or a point for
            each output z. For a channel from a rule, they are in the order of `channel.outputs`.
        side_information: A label for each output z, which the receiver gets without noise, such
            as the fading gain. With k distinct labels, numbered in their order, a new output is
            y × k + the number of the label.
    """
    given, checked = channel, check_channel(channel)
    if checked._gaussian is not None:
        raise ValueError(
            "this channel's output is a real number already, so it takes no further noise. Add "
            "variances in one GaussianNoise, which also has erasure= and before="
        )
    name = "outputs"
    if getattr(checked, "receiver_sees", None):
        name += ", which include what the receiver sees (for noise on the symbol alone, pass it "
        name += "to EnergyHarvestingChannel)"
    memoryless = isinstance(checked, MemorylessChannel)
    outputs = checked._finite_matrix.shape[-1] if memoryless else checked._symbol_shape[2]
    further, labels = checked_noise(noise, outputs, name), np.zeros(outputs, int)
    if side_information is not None:
        labels = numbered(side_information, outputs, "side_information", "outputs")
    if not isinstance(further, GaussianNoise):
        further = _with_labels(further, labels)
    elif labels.any():
        if getattr(checked, "budget", None) is not None:
            raise ValueError(
                "side_information with a GaussianNoise does not take a budget; for a fading gain "
                "that the receiver knows, use GaussianNoise(points, sigma, gains=...)"
            )
        clean = _kernel_through(as_kernel_channel(checked), _with_labels(np.eye(outputs), labels))
        return NoisyChannel(clean, further, int(labels.max()) + 1)
    if memoryless:
        matrix = _chained(checked._finite_matrix, further)
        return MemorylessChannel(matrix, checked.costs, checked.budget)
    if isinstance(given, EnergyHarvestingChannel) and not given.receiver_sees:
        arguments = given._checked()._arguments
        first = arguments["noise"]
        arguments["noise"] = further if first is None else _chained(first, further)
        return EnergyHarvestingChannel(**arguments)
    if isinstance(further, GaussianNoise):
        return NoisyChannel(as_kernel_channel(checked), further)
    return _kernel_through(as_kernel_channel(checked), further)


def as_kernel_channel(channel: Channel) -> KernelChannel:
    """A checked channel as one whose transmitter knows nothing beside the state.

    A harvest that the receiver sees joins the state, which would not show one that is lost.
    """
    if isinstance(channel, KernelChannel):
        return channel
    kernel, feasible = channel.input_kernel, channel.feasible
    if not channel._sees_state:
        return unchecked_channel(kernel, None, None)
    if getattr(channel, "receiver_sees", None) == "harvest":
        (*grid, states, inputs, outputs, _), count = kernel.shape, channel._seen_count
        within_limit((*kernel.shape, count, count), MAX_KERNEL_ENTRIES, "the kernel")
        seen = np.eye(count)[np.arange(outputs) % count]
        joint = (kernel[..., None] * seen[:, None]).reshape(*grid, states, inputs, outputs, -1)
        kernel, feasible = joint.repeat(count, axis=-4), feasible.repeat(count, axis=0)
    return CausalStateChannel(kernel, feasible)


def before_the_noise(channel: Channel) -> Channel:
    """For a channel with a real output, the one whose outputs pick the points."""
    if isinstance(channel, NoisyChannel):
        return channel.clean
    return channel._through(np.eye(channel.feasible.shape[1]))


def product(subscripts: str, left: Any, right: Any) -> Any:
    """NumPy keeps a concrete value concrete under jit, and in float64 with x64 off."""
    if is_traced(left) or is_traced(right):
        return jnp.einsum(subscripts, left, right, precision="highest")
    return np.einsum(subscripts, np.asarray(left), np.asarray(right), optimize=True)


def common_batch(**batches: Shape) -> Shape:
    try:
        return np.broadcast_shapes(*batches.values())
    except ValueError:
        listed = ", ".join(f"the {name} has {shape}" for name, shape in batches.items())
        raise ValueError(f"the batch axes do not fit together: {listed}") from None


def _with_labels(matrix: Any, labels: Int[np.ndarray, " z"]) -> Float[Array, "*batch z y"]:
    count = labels.max() + 1
    within_limit((*matrix.shape, count), MAX_KERNEL_ENTRIES, "the noise matrix")
    return (matrix[..., None] * np.eye(count)[labels, None]).reshape(*matrix.shape[:-1], -1)


def _chained(first: Float[Array, "*batch x z"], further: Any) -> Any:
    if isinstance(further, GaussianNoise):
        before = first if further.before is None else _chained(first, further.before)
        arguments: dict[str, Any] = further._arguments | {"before": before}
        return GaussianNoise(**arguments)
    grid = common_batch(channel=first.shape[:-2], noise=further.shape[:-2])
    within_limit((*grid, first.shape[-2], further.shape[-1]), MAX_KERNEL_ENTRIES, "the noise")
    return product("...xz,...zy->...xy", first, further)


def _kernel_through(clean: KernelChannel, matrix: Any, seen: int = 1) -> KernelChannel:
    *grid, states, inputs, _, _ = clean.kernel.shape
    shape = states, inputs, matrix.shape[-1] * seen, states
    grid = common_batch(channel=tuple(grid), noise=matrix.shape[:-2])
    within_limit((*grid, *shape), MAX_KERNEL_ENTRIES, "the kernel")
    split = clean.kernel.reshape(*clean.kernel.shape[:-2], -1, seen, states)
    kernel = product("...sxzdt,...zy->...sxydt", split, matrix).reshape(*grid, *shape)
    labels = clean._labels and clean._labels._replace(outputs=tuple(range(shape[2])))
    return clean._with(kernel=kernel, _labels=labels)
