"""The energy-harvesting channel and its variants."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ehjax.channels._battery import harvest_transitions, next_state_law, retention
from ehjax.channels._finite_state import MAX_KERNEL_ENTRIES
from ehjax.channels._noise import alphabet_size
from ehjax.channels._strategies import (
    MAX_BATTERY,
    checked_strategies,
    every_strategy,
    symbol_costs,
)
from ehjax.core._checks import (
    flag,
    is_traced,
    probability,
    probability_rows,
    size_of,
    whole_number,
    within_limit,
)
from ehjax.core._precision import prefer_float64

MAX_GRID = 2**24

_FEWER_STRATEGIES = "; pass strategies=threshold_strategies(battery), or --strategies threshold"


class EnergyHarvestingChannel(eqx.Module):
    """A transmitter that lives on harvested energy, which the receiver cannot see.

    In each slot it sends a symbol that it can pay for, the rest of its charge may leak, and then
    it harvests with probability q. Energy that does not fit in the battery is lost.

    The state is the energy level at the start of a slot. With bursty harvests it is
    2 × level + (1 if the previous slot harvested).

    Args:
        q: The harvest probability. An array of any shape gives results of that shape.
        battery: How many units can be stored.
        alphabet: The number of input symbols. Symbol 0 is free.
        noise: `noise[x, y]` = p(y | x); None for a noiseless channel.
        costs: The energy of each symbol; by default 1 for all but symbol 0.
        harvest_size: How many units one harvest brings.
        burstiness: The correlation in [0, 1) of successive harvests, which then form a Markov
            chain with mean q; None for independent harvests.
        discharge: The probability that each stored unit leaks away in a slot; None for no leak.
        harvest_first: Whether a harvest can be spent before it has to fit in the battery. Levels
            then reach `battery + harvest_size`, and `battery=0` is the zero-storage channel.
        strategies: `strategies[u, level]`, the symbol that input u sends at each energy level,
            with silence first. By default every feasible map; see `threshold_strategies`.
    """

    q: Float[Array, "*q"]
    noise: Float[Array, "x y"] | None
    burstiness: Float[Array, ""] | None
    discharge: Float[Array, ""] | None
    battery: int = eqx.field(static=True)
    alphabet: int = eqx.field(static=True)
    costs: tuple[int, ...] = eqx.field(static=True)
    harvest_size: int = eqx.field(static=True)
    harvest_first: bool = eqx.field(static=True)
    _chosen_strategies: tuple[tuple[int, ...], ...] | None = eqx.field(static=True, repr=False)

    def __init__(
        self,
        q: Float[ArrayLike, "*q"] | Sequence[float],
        battery: int = 1,
        alphabet: int = 2,
        noise: Float[ArrayLike, "x y"] | list | None = None,
        *,
        costs: Sequence[int] | None = None,
        harvest_size: int = 1,
        burstiness: Float[ArrayLike, ""] | None = None,
        discharge: Float[ArrayLike, ""] | None = None,
        harvest_first: bool = False,
        strategies: Int[ArrayLike, "u level"] | list | None = None,
    ) -> None:
        within_limit(size_of(q), MAX_GRID, "q", "; use sweep, which works in chunks")
        self.q = probability(q, "q")
        self.battery = whole_number(battery, "battery", 0, MAX_BATTERY)
        self.alphabet = alphabet_size(alphabet)
        self.noise = None if noise is None else _checked_noise(noise, self.alphabet)
        self.costs = symbol_costs(costs, self.alphabet)
        self.harvest_size = whole_number(harvest_size, "harvest_size", 1, MAX_BATTERY)
        self.burstiness = None if burstiness is None else _checked_burstiness(burstiness)
        self.discharge = (
            None if discharge is None else probability(discharge, "discharge", scalar=True)
        )
        self.harvest_first = flag(harvest_first, "harvest_first")
        self._chosen_strategies = (
            None if strategies is None else checked_strategies(strategies, self._affordable)
        )

    def __repr__(self) -> str:
        return eqx.tree_pformat(self, short_arrays=False)

    @property
    def feasible(self) -> Bool[np.ndarray, "s x"]:
        """Whether each state can pay for each symbol."""
        return np.repeat(self._affordable, self._modes, axis=0)

    @property
    def strategies(self) -> Int[np.ndarray, "u level"]:
        """The symbol that each input u sends at each energy level. Input 0 is silence."""
        if self._chosen_strategies is not None:
            return np.array(self._chosen_strategies)
        self._check_size(self._strategy_count, _FEWER_STRATEGIES)
        return every_strategy(self._affordable)

    @property
    @prefer_float64
    def kernel(self) -> Float[Array, "*q s u y s"]:
        """p(y, s′ | u, s) over the strategies u."""
        self._check_size(self._strategy_count, _FEWER_STRATEGIES)
        return _kernel(self, np.repeat(self.strategies.T, self._modes, axis=0))

    @property
    @prefer_float64
    def input_kernel(self) -> Float[Array, "*q s x y s"]:
        """p(y, s′ | x, s) over the symbols x. One that is not `feasible` acts as symbol 0."""
        self._check_size(self.alphabet)
        return _kernel(self, self.feasible * np.arange(self.alphabet))

    @property
    def _levels(self) -> int:
        return self.battery + self.harvest_first * self.harvest_size + 1

    @property
    def _modes(self) -> int:
        return 1 if self.burstiness is None else 2

    @property
    def _outputs(self) -> int:
        return self.alphabet if self.noise is None else self.noise.shape[-1]

    @property
    def _affordable(self) -> Bool[np.ndarray, "level x"]:
        return np.arange(self._levels)[:, None] >= self.costs

    @property
    def _strategy_count(self) -> int:
        if self._chosen_strategies is not None:
            return len(self._chosen_strategies)
        return math.prod(self._affordable.sum(1).tolist())

    def _check_size(self, inputs: int, advice: str = "") -> None:
        states = self._levels * self._modes
        shape = (states, inputs, self._outputs, states)
        within_limit(shape, MAX_KERNEL_ENTRIES, "the kernel", advice)


@jax.jit
def _kernel(
    channel: EnergyHarvestingChannel, symbols: Int[ArrayLike, "s u"]
) -> Float[Array, "*q s u y s"]:
    noise = jnp.eye(channel.alphabet) if channel.noise is None else channel.noise
    level, mode = np.divmod(np.arange(channel._levels * channel._modes)[:, None], channel._modes)
    stored = jnp.minimum(level - jnp.asarray(channel.costs)[symbols], channel.battery)
    kept = retention(channel.discharge, channel.battery)

    def at(q: Array) -> Array:
        harvests = harvest_transitions(q, channel.burstiness)
        moves = next_state_law(harvests, kept, channel.harvest_size, channel._levels)
        return noise[symbols][..., None] * moves[stored, mode][..., None, :]

    return jnp.vectorize(at, signature="()->(s,u,y,s)")(channel.q)


def _checked_noise(noise: Float[ArrayLike, "x y"] | list, alphabet: int) -> Float[Array, "x y"]:
    matrix = probability_rows(noise, "noise")
    if matrix.ndim != 2 or len(matrix) != alphabet:
        raise ValueError(
            f"noise must have one row for each of the {alphabet} input symbols, "
            f"got shape {matrix.shape}"
        )
    return matrix


def _checked_burstiness(burstiness: Float[ArrayLike, ""]) -> Float[Array, ""]:
    correlation = probability(burstiness, "burstiness", scalar=True)
    if is_traced(correlation):
        return jnp.where(correlation < 1, correlation, jnp.nan)
    if correlation == 1:
        raise ValueError("burstiness must lie in [0, 1); at 1 the harvests never change")
    return correlation
