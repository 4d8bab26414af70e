"""The energy-harvesting channel: a battery is its state, and its keywords are the variants."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ehjax.channels._battery import Battery, battery_of, seen_moves
from ehjax.channels._channel import (
    MAX_KERNEL_ENTRIES,
    Channel,
    NoiseSplit,
    refuse_real_output,
    static_table,
)
from ehjax.channels._parameters import (
    Shape,
    all_at_once,
    batch_shapes,
    map_grid,
    short_repr,
)
from ehjax.channels._strategies import (
    MAX_BATTERY,
    checked_strategies,
    every_strategy,
    frozen,
    sparse_thresholds,
    symbol_costs,
    threshold_strategies,
)
from ehjax.channels._variants import SETTINGS, VARIANTS, Trait, obstacle, with_alphabet
from ehjax.channels.harvests._process import HarvestProcess, phase_moves
from ehjax.channels.noise._gaussian import GaussianNoise
from ehjax.channels.noise._matrices import alphabet_size, checked_noise
from ehjax.core._checks import (
    flag,
    is_traced,
    known_value,
    numpy_unless_traced,
    probability,
    size_of,
    whole_number,
    within_limit,
)
from ehjax.core._derivatives import warn_of_ambiguous_gradient
from ehjax.core._precision import prefer_float64

MAX_GRID = 2**24

_USE_SWEEP = "; use sweep, which works in chunks"
_FEWER_STRATEGIES = "; pass strategies=threshold_strategies(battery), or --strategies threshold"
# Sweeps and commands have these settings, where the class takes the noise itself.
_NOISE_FOR_SETTING = {
    "crossover": ". For a BSC write noise=symmetric_noise(crossover)",
    "erasure": ". For erasures write noise=erasure_noise(erasure)",
    "miss": ". For a Z channel write noise=z_noise(miss)",
    "snr_db": ". For AWGN write noise=GaussianNoise(points, sigma)",
}
# With more maps than this, schemes are written over the threshold strategies.
_MOST_LISTED = 9


class EnergyHarvestingChannel(Channel):
    """A transmitter that lives on harvested energy, which the receiver cannot see.

    In each slot it sends a symbol that it can pay for, the rest of its charge may leak, and then
    it harvests with probability q. Energy that does not fit in the battery is lost.

    The state is the energy level at the start of a slot. If harvests have modes it is
    level × modes + mode; with `burstiness` the mode is 1 if the previous slot harvested.

    Every real parameter may have batch axes in front. They broadcast together as in NumPy, and
    give results of that shape.

    Args:
        q: The harvest probability. With `harvest`, the probability that a harvest is captured.
        battery: How many units can be stored.
        alphabet: The number of input symbols. Symbol 0 is free.
        noise: `noise[x, y]` = p(y | x), or a `GaussianNoise` (AWGN); None for no noise.
        costs: The energy of each symbol; by default 1 for all but symbol 0.
        harvest_size: How many units one harvest brings.
        burstiness: The correlation in [0, 1) of successive harvests, which then form a Markov
            chain with mean q; None for independent harvests.
        discharge: The probability that each stored unit leaks away in a slot; None for no leak.
        harvest_first: Whether a harvest can be spent before it has to fit in the battery. Levels
            then reach `battery + harvest_size`, and `battery=0` is the zero-storage channel.
        strategies: Shannon strategies: `strategies[u, level]` is the symbol that input u sends,
            with silence first. By default every feasible map; see `threshold_strategies`.
            A table with a column for each state lets the symbol depend on the mode as well.
        harvest: Any `HarvestProcess`, in place of `harvest_size` and `burstiness`.
        receiver_sees: `"harvest"` if the receiver also learns each harvest, or `"battery"` if it
            learns the energy level. An output is then y × count + what is seen at the end of the
            slot: whether a harvest came, its units with `harvest`, or the next level.
    """

    q: Float[Array, "*q"]
    noise: Float[Array, "*q x y"] | GaussianNoise | None
    burstiness: Float[Array, "*q"] | None
    discharge: Float[Array, "*q"] | None
    harvest: HarvestProcess | None
    battery: int = eqx.field(static=True)
    alphabet: int = eqx.field(static=True)
    costs: tuple[int, ...] = eqx.field(static=True)
    harvest_size: int = eqx.field(static=True)
    harvest_first: bool = eqx.field(static=True)
    receiver_sees: str | None = eqx.field(static=True)
    _chosen_strategies: tuple[tuple[int, ...], ...] | None = eqx.field(static=True, repr=False)

    def __init__(
        self,
        q: Float[ArrayLike, "*q"] | Sequence[float],
        battery: int = 1,
        alphabet: int = 2,
        noise: Float[ArrayLike, "*q x y"] | list | GaussianNoise | None = None,
        *,
        costs: Sequence[int] | None = None,
        harvest_size: int = 1,
        burstiness: Float[ArrayLike, "*q"] | Sequence[float] | None = None,
        discharge: Float[ArrayLike, "*q"] | Sequence[float] | None = None,
        harvest_first: bool = False,
        strategies: Int[ArrayLike, "u level"] | list | None = None,
        harvest: HarvestProcess | None = None,
        receiver_sees: Literal["harvest", "battery"] | None = None,
        **copied: Any,
    ) -> None:
        if not (receiver_sees is None or str(receiver_sees) in ("harvest", "battery")):
            raise ValueError(
                f"receiver_sees must be 'harvest', 'battery' or None, got {receiver_sees!r:.60}"
            )
        self.receiver_sees = receiver_sees and str(receiver_sees)
        self.battery = whole_number(battery, "battery", 0, MAX_BATTERY)
        self.alphabet = alphabet_size(alphabet)
        self.costs = symbol_costs(costs, self.alphabet)
        self.harvest_size = whole_number(harvest_size, "harvest_size", 1, MAX_BATTERY)
        self.harvest_first = flag(harvest_first, "harvest_first")
        self._chosen_strategies = None
        given: Any = q, noise, burstiness, discharge, harvest
        self.q, self.noise, self.burstiness, self.discharge, self.harvest = given
        if copied:
            strategies = self._copied_strategies(strategies, copied)
        checked = self._constructed_fields().values()
        self.q, self.noise, self.burstiness, self.discharge, self.harvest = checked
        within_limit(self._grid, MAX_GRID, "the grid", _USE_SWEEP)
        warn_of_ambiguous_gradient(self.noise, "noise")
        if strategies is not None:
            self._chosen_strategies = self._checked_strategies(strategies)

    def __repr__(self) -> str:
        changed = {
            name: value
            for name, value in self._arguments.items()
            if not (isinstance(value, int) and name in SETTINGS and value == SETTINGS[name].default)
        }
        return short_repr(self, **changed)

    @property
    def feasible(self) -> Bool[np.ndarray, "s x"]:
        """Whether each state can pay for each symbol."""
        return np.repeat(self._affordable, self._modes, axis=0)

    @property
    def strategies(self) -> Int[np.ndarray, "u level"]:
        """The symbol that each input u sends at each energy level. Input 0 is silence."""
        if self._chosen_strategies is not None:
            return np.array(self._chosen_strategies)
        finite = self if self._gaussian is None else self._with(noise=None)
        finite._check_size(self._strategy_count)
        return every_strategy(self._affordable)

    @property
    @prefer_float64
    def kernel(self) -> Float[Array, "*q s u y s"]:
        """p(y, s′ | u, s) over the strategies u."""
        channel = self._checked()
        states = channel._kernel_shape[0]
        table = channel.strategies.T
        return _kernel(channel, np.repeat(table, states // len(table), axis=0))

    @property
    @prefer_float64
    def input_kernel(self) -> Float[Array, "*q s x y s"]:
        """p(y, s′ | x, s) over the symbols x. One that is not `feasible` acts as symbol 0."""
        channel = self._checked()
        channel._check_size(self.alphabet)
        return _kernel(channel, channel.feasible * np.arange(self.alphabet))

    @property
    @prefer_float64
    def mean_harvest(self) -> Float[Array, "*q"]:
        """The units captured per slot in the long run, before any is lost to a full battery."""
        channel = self._checked()
        each = self.harvest_size if channel.harvest is None else channel.harvest.mean
        return jnp.asarray(numpy_unless_traced(channel.q) * numpy_unless_traced(each))

    @property
    def _largest_harvest(self) -> int:
        return self.harvest_size if self.harvest is None else np.shape(self.harvest.units)[-1] - 1

    @property
    def _levels(self) -> int:
        return self.battery + self.harvest_first * self._largest_harvest + 1

    @property
    def _modes(self) -> int:
        if self.harvest is not None:
            return self.harvest.modes
        return 1 if self.burstiness is None else 2

    @property
    def _outputs(self) -> int:
        if isinstance(self.noise, GaussianNoise):
            refuse_real_output()
        received = self.alphabet if self.noise is None else np.shape(self.noise)[-1]
        return received * self._seen_count

    @property
    def _gaussian(self) -> GaussianNoise | None:
        return self.noise if isinstance(self.noise, GaussianNoise) else None

    @property
    def _seen_count(self) -> int:
        if self.receiver_sees == "harvest":
            return 2 if self.harvest is None else self._largest_harvest + 1
        return self._levels if self.receiver_sees == "battery" else 1

    def _through(self, matrix: Float[ArrayLike, "*q x y"]) -> "EnergyHarvestingChannel":
        return self._with(noise=matrix)

    @property
    def _affordable(self) -> Bool[np.ndarray, "level x"]:
        return np.arange(self._levels)[:, None] >= self.costs

    @property
    def _strategy_count(self) -> int:
        if self._chosen_strategies is not None:
            return len(self._chosen_strategies)
        return math.prod(self._affordable.sum(1).tolist())

    @property
    def _kernel_shape(self) -> Shape:
        return self._check_size(self._strategy_count)

    @property
    def _symbol_shape(self) -> Shape:
        states = self._levels * self._modes
        return states, self.alphabet, self._outputs, states

    @property
    def _sees_state(self) -> bool:
        return True

    @property
    def _driven_kernel(self) -> Float[Array, "*q s u y s"]:
        return self.kernel

    @property
    def _listed_strategies(self) -> Int[np.ndarray, "u level"]:
        if self._chosen_strategies is not None:
            return self.strategies
        if self._strategy_count <= _MOST_LISTED:
            return every_strategy(self._affordable)  # even if their kernel would be too large
        return threshold_strategies(self._levels - 1, self.alphabet, self.costs)

    @property
    def _searched_rows(self) -> Int[np.ndarray, " u"]:
        table = self._listed_strategies
        if self._chosen_strategies is not None or (
            self.alphabet > 2 and len(table) <= _MOST_LISTED
        ):
            return np.arange(len(table))
        # Keep the strategies that send from some level up, for a few levels above the cost.
        spare = (table > 0).argmax(1) - np.array(self.costs)[table.max(1)]
        kept = sparse_thresholds(max(self._levels - 1, 1))
        return np.flatnonzero((np.diff(table) >= 0).all(1) & np.isin(spare, kept))

    @property
    def _heard(self) -> Int[np.ndarray, " y"]:
        outputs = np.arange(self._outputs)
        return outputs % self._seen_count if obstacle(self, Trait.NOISELESS) else outputs

    def _split_noise(self) -> NoiseSplit:
        noise: Any = np.eye(self.alphabet) if self.noise is None else self.noise
        beside = (jnp if is_traced(noise) else np).kron(noise, np.eye(self._seen_count))
        return NoiseSplit(self._with(noise=None).input_kernel, jnp.asarray(beside))

    @property
    def _mean_energy(self) -> Float[Array, "*q"]:
        return self.mean_harvest

    @property
    def _has_battery(self) -> bool:
        return self.receiver_sees != "battery"

    def _battery(self) -> Battery:
        return battery_of(self)

    @property
    def _period(self) -> int:
        moves = None if self.harvest is None else self.harvest.transitions
        return 1 if moves is None else phase_moves(moves).shape[-3]

    @property
    def _is_mute(self) -> Bool[Array, "*q"]:
        return is_starved(jax.lax.stop_gradient(self.q)) & (0 not in self.costs[1:])

    def _inside_edges(self, margin: float) -> "EnergyHarvestingChannel":
        return self._with(
            q=jnp.where(self.q == 0, margin, jnp.where(self.q == 1, 1 - margin, self.q))
        )

    @property
    def _arguments(self) -> dict[str, Any]:
        """The constructor's arguments, with None for costs and strategies left to their default."""
        stored = {
            "costs": None if self.costs == symbol_costs(None, self.alphabet) else self.costs,
            "strategies": self._chosen_strategies,
        }
        names = ["q", *(variant.argument for variant in VARIANTS)]
        return {name: stored[name] if name in stored else getattr(self, name) for name in names}

    def _check_size(self, inputs: int) -> Shape:
        states, _, outputs, _ = self._symbol_shape
        shape = (states, inputs, outputs, states)
        if math.prod(shape) > MAX_KERNEL_ENTRIES:
            within_limit(shape, MAX_KERNEL_ENTRIES, "the kernel", self._size_advice(inputs))
        return shape

    def _size_advice(self, inputs: int) -> str:
        states, _, outputs, _ = self._symbol_shape
        thresholds = 1 + int(self._affordable[:, 1:].sum())
        if thresholds < inputs and states**2 * thresholds * outputs <= MAX_KERNEL_ENTRIES:
            return _FEWER_STRATEGIES
        modes = f" ({self._levels} energy levels × {self._modes} modes)" * (self._modes > 1)
        return (
            f". It grows with the square of the {states:,} states{modes}, and with the "
            f"{outputs:,} outputs; use fewer, or measure energy in larger units"
        )

    def _copied_strategies(self, strategies: Any, copied: dict[str, Any]) -> Any:
        """`dataclasses.replace` passes every field to the constructor, the private one too."""
        for name in copied.keys() - {"_chosen_strategies"}:
            raise TypeError(
                f"EnergyHarvestingChannel got an unexpected keyword argument {name!r}; it takes "
                + ", ".join(self._arguments)
                + _NOISE_FOR_SETTING.get(name, "")
            )
        shapes = self._with(**self._checked_fields())._batch_shapes()
        if len({len(shape) for shape in shapes.values() if shape}) > 1:
            raise ValueError(
                "in a copy it is unclear how batch axes of different number line up; "
                f"give each batched parameter all the axes, got {shapes}"
            )
        return copied["_chosen_strategies"] if strategies is None else strategies

    def _checked_strategies(self, strategies: Any) -> tuple[tuple[int, ...], ...]:
        width = static_table(strategies, "strategies").shape[1:]
        by_state = self._modes > 1 and width == (len(self.feasible),)
        columns = (self.feasible, "state") if by_state else (self._affordable, "energy level")
        symbols = checked_strategies(strategies, *columns)
        if symbols[0].any():
            raise ValueError("strategy 0 must be silence, a row of zeros")
        return frozen(symbols)

    def _batch_shapes(self) -> dict[str, Shape]:
        shapes = batch_shapes(self, q=0, noise=2, burstiness=0, discharge=0)
        return shapes if self.harvest is None else shapes | {"harvest": self.harvest._grid}

    def _checked_fields(self) -> dict[str, Any]:
        for name in ("q", "burstiness", "discharge"):
            within_limit(size_of(getattr(self, name)), MAX_GRID, name, _USE_SWEEP)
        noise, burstiness, discharge = self.noise, self.burstiness, self.discharge
        return {
            "q": probability(self.q, "q"),
            "noise": None if noise is None else checked_noise(noise, self.alphabet),
            "burstiness": None if burstiness is None else _checked_burstiness(burstiness),
            "discharge": None if discharge is None else probability(discharge, "discharge"),
            "harvest": self._checked_harvest(),
        }

    def _checked_harvest(self) -> HarvestProcess | None:
        if self.harvest is None:
            return None
        if not isinstance(self.harvest, HarvestProcess):
            raise ValueError(
                f"harvest must be a HarvestProcess, got {type(self.harvest).__name__}; write "
                "HarvestProcess(units), or HarvestProcess.fit(trace) for measurements"
            )
        if self.harvest_size != 1 or self.burstiness is not None:
            raise ValueError(
                "harvest describes the harvests in full, so leave out harvest_size and burstiness"
            )
        return self.harvest._checked()

    def _checked(self) -> "EnergyHarvestingChannel":
        channel = super()._checked()._spread("q")
        if channel._chosen_strategies is not None and channel.harvest is not None:
            # An edit can change the number of levels or modes under the strategies.
            channel._checked_strategies(channel._chosen_strategies)
        # A method may ignore some parameter but never q, so q carries the NaN of a bad one.
        q = channel.q
        for name, batch in channel._batch_shapes().items():
            for leaf in jax.tree.leaves(getattr(channel, name)):
                if name != "q" and is_traced(leaf) and known_value(leaf) is None:
                    q = q * jnp.where(jnp.isnan(leaf).reshape(*batch, -1).any(-1), jnp.nan, 1.0)
        return channel._with(q=q)

    def _simplified(self) -> "EnergyHarvestingChannel":
        """The same kernel, with the empty slots of concrete independent harvests moved into q.

        The exact methods then recognise the channels that they cover.
        """
        process = self.harvest
        if process is None or process.transitions is not None or is_traced(process.units):
            return self
        units = np.array(process.units)
        units[..., 0] = 0
        arriving = units.sum(-1)
        if not arriving.all():
            return self
        q = self.q * np.minimum(arriving, 1)
        # A receiver that sees the harvests must go on getting their units, and not a yes or a no.
        renumbers = self.receiver_sees == "harvest" and self._largest_harvest > 1
        if not (units[..., :-1].any() or renumbers):
            return self._with(q=q, harvest=None, harvest_size=self._largest_harvest)
        return self._with(q=q, harvest=process._with(units=units / arriving[..., None]))


def is_starved(q: Float[Array, "*q"]) -> Bool[Array, "*q"]:
    # XLA treats subnormal numbers as zero.
    return jnp.abs(q) < jnp.finfo(q.dtype).tiny


@jax.jit
@jax.default_matmul_precision("highest")
def _kernel(
    channel: EnergyHarvestingChannel, symbols: Int[ArrayLike, "s u"]
) -> Float[Array, "*q s u y s"]:
    level, mode = np.divmod(np.arange(channel._levels * channel._modes)[:, None], channel._modes)
    stored = jnp.minimum(level - jnp.asarray(channel.costs)[symbols], channel.battery)

    def at(single: EnergyHarvestingChannel) -> Array:
        noise: Any = jnp.eye(single.alphabet) if single.noise is None else single.noise
        moves = seen_moves(single)[stored, mode]  # state, input, what is seen, next state
        joint = noise[symbols][..., None, None] * moves[:, :, None]
        return joint.reshape(*stored.shape, -1, len(stored))

    return map_grid(all_at_once, at, channel)


def _checked_burstiness(burstiness: Any) -> Float[Array, "*q"]:
    correlation = probability(burstiness, "burstiness")
    known = known_value(correlation)
    if known is None:
        return correlation * jnp.where(correlation < 1, 1.0, jnp.nan)
    if (known == 1).any():
        raise ValueError("burstiness must lie in [0, 1); at 1 the harvests never change")
    return correlation


def channel_from_settings(q: Any, **settings: Any) -> EnergyHarvestingChannel:
    """Those of `SETTINGS` that are left out have their default."""
    for name in settings.keys() - SETTINGS.keys():
        raise ValueError(f"the channel has no setting {name!r}; it has {', '.join(SETTINGS)}")
    settings = {name: setting.default for name, setting in SETTINGS.items()} | settings
    for name, setting in SETTINGS.items():
        if setting.needs and settings[setting.needs] is None and settings[name] != setting.default:
            raise ValueError(f"{name} has no effect without {setting.needs}")
    settings = with_alphabet(settings)
    plain = {v.argument: settings[v.argument] for v in VARIANTS if v.build is None}
    # These come first, so that a bad size is refused by name before anything is built on it.
    EnergyHarvestingChannel(q, **plain)
    built = {v.argument: v.build(settings) for v in VARIANTS if v.build is not None}
    return EnergyHarvestingChannel(q, **plain, **built)
