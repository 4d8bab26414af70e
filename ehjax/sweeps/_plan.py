"""What a sweep will compute, checked and cut into batches before any work starts.

Batches follow from the grid alone. A device always runs the same program on the same batch, so no
result depends on how many devices, processes or chunks share the work.
"""

import hashlib
import json
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ehjax.channels._batching import Channel, kernel_shape
from ehjax.channels._source import source_shape
from ehjax.channels._unit_battery import DEFAULT_SHAPES_SERVE_FROM, unit_battery_obstacle
from ehjax.sweeps._channels import built_in_channel, channel_at
from ehjax.sweeps._grid import check_size
from ehjax.sweeps._rates import DEFAULT_RATES, RATES, Rate
from ehjax.sweeps._settings import Scalar

MAX_OWN_CHANNELS = 100_000
_BATCHES_PER_CHUNK = 16
_SMALL_Q_COST = 16  # roughly how much longer the horizon of a small q is


@dataclass(frozen=True)
class Request:
    """The checked arguments of a sweep. Its rows run over settings, then q, then rates."""

    q: np.ndarray
    settings: list[dict[str, Scalar]]
    make_channel: Callable[..., Any]
    rates: list[str]
    tol: float | None
    seed: int
    capacity_options: dict[str, Any]
    keep_params: bool

    @property
    def size(self) -> int:
        return len(self.settings) * len(self.q) * len(self.rates)


@dataclass(frozen=True)
class Group:
    """Rows that one program serves.

    Attributes:
        channel: The channel whose q is replaced in a sharded call; None if each point is built
            and computed by itself.
        rows: `rows[batch, lane]`, the last batch filled up with its last row.
        chunk: How many batches a device takes between saves, unless the user says.
    """

    rate: Rate
    keywords: dict[str, Any]
    settings: dict[str, Scalar]
    channel: Channel | None
    rows: np.ndarray
    chunk: int


@dataclass(frozen=True)
class Survey:
    """One channel of each kind that the sweep meets, and a digest of all of them."""

    kinds: list[Channel]
    digest: str


def survey(make: Callable[..., Any], q: np.ndarray, settings: list[dict[str, Scalar]]) -> Survey:
    """Build every channel once, so that a bad one stops the sweep at the start."""
    points = q[:1] if make is built_in_channel else q
    check_size(len(points) * len(settings), "channels to build", MAX_OWN_CHANNELS)
    kinds = {}
    digest = hashlib.sha256(q.tobytes())
    for chosen in settings:
        for value in points:
            channel = channel_at(make, value, chosen)
            leaves, structure = jax.tree.flatten(channel)
            kind = repr(
                (structure, [leaf.shape for leaf in leaves], unit_battery_obstacle(channel))
            )
            kinds.setdefault(kind, channel)
            digest.update(kind.encode() + b"".join(np.asarray(leaf).tobytes() for leaf in leaves))
    return Survey(list(kinds.values()), digest.hexdigest())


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
                source_shape(kernel_shape(channel)[1], order)
    return names


def groups(request: Request) -> Iterator[Group]:
    """Group the grid by rate, setting and horizon, so that one small q does not slow the rest."""
    for setting, chosen in enumerate(request.settings):
        built_in = request.make_channel is built_in_channel
        channel = built_in_channel(DEFAULT_SHAPES_SERVE_FROM, **chosen) if built_in else None
        for column, name in enumerate(request.rates):
            points = setting * len(request.q) + np.arange(len(request.q))
            rows = points * len(request.rates) + column
            yield from _groups_of_rate(request, name, chosen, channel, rows)


def fingerprint(description: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(description, sort_keys=True).encode()).hexdigest()[:16]


def _groups_of_rate(
    request: Request,
    name: str,
    settings: dict[str, Scalar],
    channel: Channel | None,
    rows: np.ndarray,
) -> Iterator[Group]:
    rate = RATES[name]
    keywords: dict[str, Any] = {} if request.tol is None else {"tol": request.tol}
    if rate.order is not None:
        keywords["order"] = rate.order
    if name == "capacity":
        keywords |= request.capacity_options

    def one_by_one(rows: np.ndarray) -> Group:
        return Group(rate, keywords, settings, None, rows[:, None], 1)

    def sharded(rows: np.ndarray, lanes: int, chunk: int, shapes: dict[str, int]) -> Group:
        batches = np.pad(rows, (0, -len(rows) % lanes), mode="edge").reshape(-1, lanes)
        return Group(rate, keywords | shapes, settings, channel, batches, chunk)

    # A simulation sizes its burn-in by the channel itself, which it must therefore see.
    if channel is None or (rate.simulates and unit_battery_obstacle(channel)):
        yield one_by_one(rows)
        return
    small = (request.q > 0) & (request.q < DEFAULT_SHAPES_SERVE_FROM)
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
