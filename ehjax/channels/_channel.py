"""What every channel has. Methods ask for these, and never for a channel's class."""

import math
from typing import Any, NamedTuple, NoReturn, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ehjax.channels._battery import Battery
from ehjax.channels._parameters import Batched, Shape
from ehjax.channels.noise._gaussian import GaussianNoise
from ehjax.core._checks import float_array, known_value, size_of, within_limit

MAX_KERNEL_ENTRIES = 2**24


class NoiseSplit(NamedTuple):
    """A single channel as a clean output z, which its transmitter knows, and noise after that.

    Attributes:
        kernel: p(z, s′ | x, s).
        noise: p(y | z).
        misfit: The largest total variation between that and the true distribution of y.
        labels: The z of each transition (s, x, s′), if it was read off the kernel.
    """

    kernel: Float[Array, "s x z s"]
    noise: Float[Array, "z y"]
    misfit: float = 0.0
    labels: Int[np.ndarray, "s x s"] | None = None


class Channel(Batched):
    """Symbols x go in and outputs y come out, while a state s moves.

    With causal state information (CSI) at the transmitter, the inputs u of a source are Shannon
    strategies, each a map from the state to a symbol. Without it they are the symbols. The
    defaults here are those of a channel that has nothing but its kernel.
    """

    @property
    def input_kernel(self) -> Float[Array, "*batch s x y s"]:
        """p(y, s′ | x, s). A symbol that is not `feasible` acts as the first that is."""
        raise NotImplementedError

    @property
    def feasible(self) -> Bool[np.ndarray, "s x"]:
        """Whether each symbol can be sent in each state."""
        return np.ones(self._symbol_shape[:2], bool)

    @property
    def _symbol_shape(self) -> Shape:
        """The shape of one `input_kernel`, without building it."""
        raise NotImplementedError

    @property
    def _sees_state(self) -> bool:
        """Whether the transmitter sees each slot's state, or a part of it, before it sends."""
        return False

    @property
    def _observed(self) -> Int[np.ndarray, " s"]:
        """For each state, the first that the transmitter cannot tell from it.

        A transmitter can use a table over the states only if `table == table[_observed]`.
        """
        return np.arange(len(self.feasible)) * self._sees_state

    @property
    def _sees_whole_state(self) -> bool:
        return bool((self._observed == np.arange(len(self.feasible))).all())

    @property
    def _informed(self) -> Self:
        """The channel on which to bound the capacity from above: partial CSI becomes full CSI.

        A bound over the strategies that read only the observed part would be false, because
        earlier observations can tell the transmitter about the hidden part.
        """
        return self

    @property
    def _first_states(self) -> tuple[int, ...] | None:
        """Where the channel may start; None for anywhere."""
        return None

    @property
    def _driven_kernel(self) -> Float[Array, "*batch s u y s"]:
        """p(y, s′ | u, s) over the inputs that a source chooses."""
        return self.input_kernel

    @property
    def _kernel_shape(self) -> Shape:
        """The shape of one `_driven_kernel`, without building it."""
        return self._symbol_shape

    @property
    def _driven_strategies(self) -> Int[np.ndarray, "u s"] | None:
        """The inputs of `_driven_kernel`, if they are strategies."""
        return getattr(self, "strategies", None)

    @property
    def _listed_strategies(self) -> Int[np.ndarray, "u s"] | None:
        """The strategies in which a scheme that `capacity` found is written down."""
        return None

    @property
    def _searched_rows(self) -> Int[np.ndarray, " u"]:
        """Which of the listed inputs the search for a lower end uses."""
        listed = self._listed_strategies
        return np.arange(self._symbol_shape[1] if listed is None else len(listed))

    @property
    def _map_count(self) -> int:
        """The number of maps from the state to a feasible symbol."""
        return math.prod(self.feasible.sum(1).tolist())

    @property
    def _heard(self) -> Int[Array | np.ndarray, " y"]:
        """For each output, the first that a transmitter without feedback cannot tell from it."""
        return np.zeros(self._symbol_shape[2], int)

    def _split_noise(self) -> NoiseSplit | None:
        """None unless the transmitter sees the whole state and the clean outputs are few."""
        return None

    @property
    def _mean_energy(self) -> Float[Array, "*batch"] | None:
        """The units that arrive per slot, if symbol 0 is silence and the others need energy."""
        return None

    @property
    def _has_battery(self) -> bool:
        """Whether `_battery` describes it, and the receiver sees at most the harvests besides."""
        return False

    def _battery(self) -> Battery:
        raise NotImplementedError

    @property
    def _modes(self) -> int:
        """How many modes of harvest there are. The mode is the lowest digit of the state."""
        return 1

    @property
    def _period(self) -> int:
        """The length of a clock that the modes are known to keep, as phase × modes + mode."""
        return 1

    @property
    def _is_mute(self) -> Bool[Array, "*batch"]:
        """Whether only one symbol can ever be sent in the long run."""
        return jnp.asarray(False)

    def _inside_edges(self, margin: float) -> Self:
        """A copy whose own parameters are this far from where the derivative is one-sided."""
        return self

    @property
    def _gaussian(self) -> GaussianNoise | None:
        """The noise, if the output is a real number. Whatever needs a kernel then raises."""
        return None

    @property
    def _seen_count(self) -> int:
        """How many values there are of what the receiver sees beside that number."""
        return 1

    def _through(self, matrix: Float[ArrayLike, "*batch z y"]) -> "Channel":
        """The channel that has this matrix in place of `_gaussian`."""
        raise NotImplementedError


def static_table(values: Any, name: str) -> np.ndarray:
    """A table that is part of a channel's structure, and so must be concrete."""
    within_limit(size_of(values), MAX_KERNEL_ENTRIES, name)
    table = known_value(float_array(values, name))
    if table is None:
        raise ValueError(f"{name} sets the channel's structure, so it cannot be traced")
    return table


def refuse_real_output() -> NoReturn:
    raise ValueError(
        "this needs finitely many outputs, but with a GaussianNoise the output is a real number. "
        "For a receiver that quantises it, use the matrix gaussian_noise(points, sigma, "
        "thresholds=...) as the noise; results are then about that receiver"
    )
