"""What a sweep will compute, checked and cut into batches before any work starts.

Batches follow from the grid alone. A device always runs the same program on the same batch, so no
result depends on how many devices, processes or chunks share the work.
"""

import inspect
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ehjax.channels._batching import Channel, kernel_shape
from ehjax.channels._energy_harvesting import EnergyHarvestingChannel
from ehjax.channels._memoryless import MemorylessChannel
from ehjax.channels._source import source_shape
from ehjax.channels._unit_battery import DEFAULT_SHAPES_SERVE_FROM, unit_battery_obstacle
from ehjax.channels._variants import Scalar, obstacle
from ehjax.channels.noise._gaussian import Binning
from ehjax.channels.noise._real_output import binned
from ehjax.sweeps._channels import built_in_channel
from ehjax.sweeps._own_rates import OwnRate
from ehjax.sweeps._rates import DEFAULT_RATES, RATES

_BATCHES_PER_CHUNK = 16
_SMALL_Q_COST = 16  # roughly how much longer the arrays are that a small q needs


@dataclass(frozen=True)
class Request:
    """The checked arguments of a sweep. Its rows run over settings, then q, then rates.

    Attributes:
        q: None in a sweep over other settings alone.
        make_channel: None if no rate takes a channel.
        options: `feedback` and `effort`, if they were given.
        own: The user's own functions among the rates.
        spare: The settings that only those take, and the channel does not.
        sizes_for_small_q: Whether a small q gets the larger arrays that it needs to converge.
    """

    q: np.ndarray | None
    settings: list[dict[str, Scalar]]
    make_channel: Callable[..., Any] | None
    rates: list[str]
    tol: float | None
    seed: int
    options: dict[str, Any]
    keep_params: bool
    own: dict[str, OwnRate] = field(default_factory=dict)
    spare: tuple[str, ...] = ()
    sizes_for_small_q: bool = True

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.settings), 1 if self.q is None else len(self.q), len(self.rates)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def is_gaussian(self) -> bool:
        return self.make_channel is built_in_channel and "snr_db" in self.settings[0]

    def q_of(self, rows: Any) -> Any:
        return None if self.q is None else self.q[rows // len(self.rates) % len(self.q)]

    def of_channel(self, settings: dict[str, Scalar]) -> dict[str, Scalar]:
        return {name: value for name, value in settings.items() if name not in self.spare}

    def takes(self, rate: str, keyword: str) -> bool:
        """Whether a rate depends on a setting or an option, itself or through its channel."""
        own, is_channels = self.own.get(rate), keyword in self.of_channel(self.settings[0])
        if own is None:
            is_option = keyword == "tol" or (rate == "capacity" and keyword in self.options)
            return is_channels or is_option
        return keyword in own.keywords or (is_channels and own.takes_channel)

    def originals(self) -> np.ndarray:
        """For each row, the first that differs from it only in settings that its rate ignores."""
        rows = np.arange(self.size).reshape(self.shape)
        for column, rate in enumerate(self.rates if self.own else ()):
            taken, first = [name for name in self.settings[0] if self.takes(rate, name)], {}
            for index, chosen in enumerate(self.settings):
                same = first.setdefault(repr([chosen[name] for name in taken]), index)
                rows[index, :, column] = rows[same, :, column]
        return rows.ravel()


@dataclass(frozen=True)
class Group:
    """Rows that one program serves.

    Attributes:
        is_sharded: Whether one compiled program takes batches of q on all devices. Otherwise each
            point is built and computed by itself.
        rows: `rows[batch, lane]`, the last batch filled up with its last row.
        chunk: How many batches a device takes between saves, unless the user says.
    """

    rate: str
    keywords: dict[str, Any]
    settings: dict[str, Scalar]
    is_sharded: bool
    rows: np.ndarray
    chunk: int

    @property
    def may_search(self) -> bool:
        return self.rate not in RATES or (RATES[self.rate].searches and not self.is_sharded)


def is_long_search(rate: str, channel: Channel) -> bool:
    """Whether a row takes seconds rather than milliseconds. A user's own function may."""
    if rate not in RATES:
        return True
    memoryless = not channel._sees_state and len(channel.feasible) == 1
    return RATES[rate].searches and not memoryless and bool(unit_battery_obstacle(channel))


def covering_rates(names: list[str] | None, channels: list[Channel]) -> list[str]:
    """The default rates that cover all the channels, or the named ones if they all do."""

    def uncovered(name: str) -> str | None:
        return next(filter(None, (_obstacle(name, channel) for channel in channels)), None)

    if names is None:
        return [name for name in DEFAULT_RATES if not uncovered(name)]
    for name in filter(RATES.__contains__, names):
        if reason := uncovered(name):
            others = [n for n in RATES if (RATES[n].order or 0) < 2 and not uncovered(n)]
            raise ValueError(f"{name} does not cover {reason}; these do: {', '.join(others)}")
        if (order := RATES[name].order) is not None:
            for channel in filter(unit_battery_obstacle, channels):
                finite = binned(channel._checked(), channel._gaussian and Binning(2, False))
                source_shape(kernel_shape(finite)[1], order)
    return names


def _obstacle(name: str, channel: Channel) -> str | None:
    """What keeps a rate from covering a channel, in the words of a refusal."""
    if not (needs := RATES[name].needs):
        has_budget = isinstance(channel, MemorylessChannel) and channel.budget is not None
        return "a cost budget" if has_budget and name != "capacity" else None
    if isinstance(channel, EnergyHarvestingChannel):
        return obstacle(channel._checked(), needs)
    return unit_battery_obstacle(channel)


def groups(request: Request) -> Iterator[Group]:
    """Group the grid by rate, setting and horizon, so that one small q does not slow the rest."""
    _, points, rates = request.shape
    for setting, chosen in enumerate(request.settings):
        of_channel = request.of_channel(chosen)
        shardable = _shardable_rates(request, of_channel)
        for column, name in enumerate(request.rates):
            rows = (setting * points + np.arange(points)) * rates + column
            if name in request.own:
                yield Group(name, {}, chosen, False, rows[:, None], 1)
            else:
                yield from _groups_of_rate(request, name, of_channel, rows, name in shardable)


def _shardable_rates(request: Request, settings: dict[str, Scalar]) -> list[str]:
    """The rates that give the same result when the channel is traced."""
    # A constellation has so many quantised outputs that a full batch would cost too much.
    if request.make_channel is not built_in_channel or "constellation" in settings:
        return []
    channel = built_in_channel(0.5, **settings)
    if unit_battery_obstacle(channel):
        return [name for name, rate in RATES.items() if not rate.searches]
    # Noise so weak that it rounds to none would be taken for noise once it is traced.
    return request.rates if channel.noise is None else []


def _groups_of_rate(
    request: Request, name: str, settings: dict[str, Scalar], rows: np.ndarray, shardable: bool
) -> Iterator[Group]:
    rate = RATES[name]
    keywords: dict[str, Any] = {} if request.tol is None else {"tol": request.tol}
    if rate.order is not None:
        keywords["order"] = rate.order
    if name == "capacity":
        keywords |= request.options

    def one_by_one(rows: np.ndarray) -> Group:
        return Group(name, keywords, settings, False, rows[:, None], 1)

    def sharded(rows: np.ndarray, lanes: int, chunk: int, shapes: dict[str, int]) -> Group:
        batches = np.pad(rows, (0, -len(rows) % lanes), mode="edge").reshape(-1, lanes)
        return Group(name, keywords | shapes, settings, True, batches, chunk)

    if request.q is None or not shardable:
        yield one_by_one(rows)
        return
    small = (request.q > 0) & (request.q < DEFAULT_SHAPES_SERVE_FROM) & request.sizes_for_small_q
    yield sharded(rows[~small], rate.lanes, _BATCHES_PER_CHUNK, {})
    if not small.any():
        return
    if (sizer := _sizer(name)) is None:
        yield one_by_one(rows[small])
        return
    tol = request.tol or inspect.signature(rate.function).parameters["tol"].default or 1e-9
    by_shapes = defaultdict(list)
    for row, q in zip(rows[small].tolist(), request.q[small].tolist(), strict=True):
        by_shapes[tuple(sizer(q, tol).items())].append(row)
    for shapes, members in by_shapes.items():
        lanes = max(rate.lanes // _SMALL_Q_COST, 1)
        yield sharded(np.array(members), lanes, rate.lanes, dict(shapes))


def _sizer(name: str) -> Callable[[float, float], dict[str, int]] | None:
    """The function of q and tol by which a solver sizes its arrays, if it has one."""
    from ehjax.exact._capacity import capacity_shapes
    from ehjax.timing._leakage import leakage_shapes
    from ehjax.timing._modulo import extended_modulo_shapes, modulo_shapes

    return {
        "capacity": capacity_shapes,
        "extended": extended_modulo_shapes,
        "leakage": leakage_shapes,
        "modulo": modulo_shapes,
    }.get(name)
