"""What a sweep will compute, checked and cut into batches before any work starts.

Batches follow from the grid alone. A device always runs the same program on the same batch, so no
result depends on how many devices, processes or chunks share the work.
"""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ehjax.channels._batching import Channel, kernel_shape
from ehjax.channels._source import source_shape
from ehjax.channels._unit_battery import DEFAULT_SHAPES_SERVE_FROM, unit_battery_obstacle
from ehjax.channels._variants import Scalar
from ehjax.channels.noise._gaussian import Binning
from ehjax.channels.noise._real_output import binned
from ehjax.sweeps._channels import built_in_channel, channel_at
from ehjax.sweeps._fingerprint import arguments_given, fingerprint, settings_given
from ehjax.sweeps._grid import check_size
from ehjax.sweeps._rates import DEFAULT_RATES, RATES

MAX_OWN_CHANNELS = 100_000
_BATCHES_PER_CHUNK = 16
_SMALL_Q_COST = 16  # roughly how much longer the horizon of a small q is


@dataclass(frozen=True)
class Request:
    """The checked arguments of a sweep. Its rows run over settings, then q, then rates.

    Attributes:
        q: None in a sweep over other settings alone.
        sizes_for_small_q: Whether a small q gets the larger arrays that it needs to converge.
    """

    q: np.ndarray | None
    settings: list[dict[str, Scalar]]
    make_channel: Callable[..., Any]
    rates: list[str]
    tol: float | None
    seed: int
    capacity_options: dict[str, Any]
    keep_params: bool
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
        return RATES[self.rate].searches and not self.is_sharded


@dataclass(frozen=True)
class Survey:
    """One channel of each kind that the sweep meets, and a digest of all of them."""

    kinds: list[Channel]
    digest: str


def survey(
    make: Callable[..., Any], q: np.ndarray | None, settings: list[dict[str, Scalar]]
) -> Survey:
    """Build every channel once, so that a bad one stops the sweep at the start."""
    points = [None] if q is None else q[:1] if make is built_in_channel else q
    check_size(len(points) * len(settings), "channels to build", MAX_OWN_CHANNELS)
    kinds = {}
    digest = hashlib.sha256(b"" if q is None else q.tobytes())
    if make is built_in_channel and "snr_db" in settings[0]:
        digest.update(b"real output")  # a checkpoint of rows for a quantiser is of another sweep
    for chosen in settings:
        for value in points:
            channel = channel_at(make, value, chosen)
            leaves, structure = jax.tree.flatten(channel)
            shapes = tuple(np.shape(leaf) for leaf in leaves)
            kinds.setdefault((structure, shapes, unit_battery_obstacle(channel)), channel)
            given = settings_given(chosen) if make is built_in_channel else arguments_given(channel)
            digest.update(fingerprint(given).encode())
    return Survey(list(kinds.values()), digest.hexdigest())


def is_long_search(rate: str, channel: Channel) -> bool:
    """Whether a row takes seconds rather than milliseconds."""
    memoryless = not channel._sees_state and len(channel.feasible) == 1
    return RATES[rate].searches and not memoryless and bool(unit_battery_obstacle(channel))


def covering_rates(names: list[str] | None, channels: list[Channel]) -> list[str]:
    """The default rates that cover all the channels, or the named ones if they all do."""

    def obstacle(name: str) -> str | None:
        return next(filter(None, map(RATES[name].obstacle_in, channels)), None)

    if names is None:
        return [name for name in DEFAULT_RATES if not obstacle(name)]
    for name in names:
        if reason := obstacle(name):
            others = [n for n in RATES if (RATES[n].order or 0) < 2 and not obstacle(n)]
            raise ValueError(f"{name} does not cover {reason}; these do: {', '.join(others)}")
        if (order := RATES[name].order) is not None:
            for channel in filter(unit_battery_obstacle, channels):
                finite = binned(channel._checked(), channel._gaussian and Binning(2, False))
                source_shape(kernel_shape(finite)[1], order)
    return names


def groups(request: Request) -> Iterator[Group]:
    """Group the grid by rate, setting and horizon, so that one small q does not slow the rest."""
    _, points, rates = request.shape
    for setting, chosen in enumerate(request.settings):
        shardable = _shardable_rates(request, chosen)
        for column, name in enumerate(request.rates):
            rows = (setting * points + np.arange(points)) * rates + column
            yield from _groups_of_rate(request, name, chosen, rows, name in shardable)


def _shardable_rates(request: Request, settings: dict[str, Scalar]) -> list[str]:
    """The rates that give the same result when the channel is traced."""
    if request.make_channel is not built_in_channel:
        return []
    channel = built_in_channel(0.5, **settings)
    if unit_battery_obstacle(channel):
        return [name for name in request.rates if not RATES[name].searches]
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
        keywords |= request.capacity_options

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
    sizer = rate.sizer(request.tol)
    if sizer is None:
        yield one_by_one(rows[small])
        return
    by_shapes = defaultdict(list)
    for row, q in zip(rows[small].tolist(), request.q[small].tolist(), strict=True):
        by_shapes[tuple(sizer(q).items())].append(row)
    for shapes, members in by_shapes.items():
        lanes = max(rate.lanes // _SMALL_Q_COST, 1)
        yield sharded(np.array(members), lanes, rate.lanes, dict(shapes))
