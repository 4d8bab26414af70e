"""The channels of a sweep: every combination of its settings, at every q."""

import difflib
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ehjax.channels._actions import with_threshold_strategies
from ehjax.channels._batching import Channel
from ehjax.channels._energy_harvesting import EnergyHarvestingChannel
from ehjax.channels._noise import erasure_noise, symmetric_noise, z_noise
from ehjax.core._checks import is_whole, probability, size_of
from ehjax.sweeps._grid import check_size, parse_grid
from ehjax.sweeps._settings import RESULT_COLUMNS, SETTINGS, Scalar

MAX_COMBINATIONS = 10_000


def q_grid(q: Any) -> np.ndarray:
    """Check the values of q, and look at their number before they are copied."""
    if isinstance(q, str):
        q = parse_grid(q, "q")
    check_size(math.prod(size_of(q)), "values of q")
    grid = np.atleast_1d(probability(q, "q"))
    if grid.ndim != 1:
        raise ValueError(f"q must be a number or a flat list of numbers, got shape {grid.shape}")
    return grid + 0.0  # turns −0 into 0


def setting_values(settings: dict[str, Any], *, built_in: bool) -> dict[str, list[Scalar]]:
    """The values that each setting takes; for the built-in channel, with its defaults."""
    for name in settings:
        if built_in and name not in SETTINGS:
            close = difflib.get_close_matches(name, SETTINGS, n=1)
            hint = f"did you mean {close[0]!r}?" if close else f"it has {', '.join(SETTINGS)}"
            raise ValueError(
                f"the channel has no setting {name!r}; {hint} "
                "(for any other channel, pass a function as channel=)"
            )
        if name.lower() in (*RESULT_COLUMNS, "params", "format_version"):
            raise ValueError(f"a setting cannot be called {name!r}, which is a result's column")
    if built_in:
        settings = {name: setting.default for name, setting in SETTINGS.items()} | settings
        settings["costs"] = _costs_as_text(settings["costs"])
    values = {name: _listed(name, given, built_in) for name, given in settings.items()}
    check_size(math.prod(map(len, values.values())), "combinations of settings", MAX_COMBINATIONS)
    return values


def combinations(values: dict[str, list[Scalar]]) -> list[dict[str, Scalar]]:
    return [
        dict(zip(values, chosen, strict=True)) for chosen in itertools.product(*values.values())
    ]


def built_in_channel(q: float, **settings: Any) -> EnergyHarvestingChannel:
    """The channel that the settings of `SETTINGS` describe."""
    alphabet, costs = settings["alphabet"], settings["costs"]
    channel = EnergyHarvestingChannel(
        q,
        settings["battery"],
        alphabet,
        _noise(alphabet, settings["miss"], settings["crossover"], settings["erasure"]),
        costs=None if costs == "unit" else [int(cost) for cost in costs.split()],
        harvest_size=settings["harvest_size"],
        # None rather than 0 keeps the state small, and tells the exact methods that they apply.
        burstiness=settings["burstiness"] or None,
        discharge=settings["discharge"] or None,
        harvest_first=settings["harvest_first"],
    )
    if settings["strategies"] == "all":
        return channel
    if settings["strategies"] != "threshold":
        raise ValueError(f"strategies must be 'all' or 'threshold', got {settings['strategies']!r}")
    return with_threshold_strategies(channel)


def channel_at(make: Callable[..., Any], q: float, settings: dict[str, Scalar]) -> Channel:
    channel = make(float(q), **settings)
    if not isinstance(channel, Channel) or np.ndim(getattr(channel, "q", 0)):
        raise ValueError(
            "the channel function must return one EnergyHarvestingChannel or FiniteStateChannel, "
            f"got {type(channel).__name__} at q = {q}"
        )
    return channel


def _noise(alphabet: int, miss: float, crossover: float, erasure: float) -> np.ndarray | None:
    stages = [(z_noise, miss), (symmetric_noise, crossover), (erasure_noise, erasure)]
    noise = None
    for stage, level in stages:
        if level:
            matrix = np.asarray(stage(level, alphabet))
            noise = matrix if noise is None else noise @ matrix
    return noise


def _costs_as_text(costs: Any) -> str:
    if costs is None or (isinstance(costs, str) and costs == "unit"):
        return "unit"
    listed = parse_grid(costs, "costs", probabilities=False) if isinstance(costs, str) else costs
    if np.ndim(listed) != 1 or not all(is_whole(cost) for cost in np.asarray(listed).tolist()):
        raise ValueError(f"costs must be one whole number for each symbol, got {costs!r:.60}")
    return " ".join(str(int(cost)) for cost in listed)


def _listed(name: str, given: Any, built_in: bool) -> list[Scalar]:
    kind = type(SETTINGS[name].default) if built_in else None
    if isinstance(given, str) and kind in (int, float):
        given = parse_grid(given, name, probabilities=kind is float)
    check_size(math.prod(size_of(given)), f"values of {name}", MAX_COMBINATIONS)
    values = np.atleast_1d(np.asarray(given, dtype=object)).tolist()
    values = [value.item() if getattr(value, "ndim", None) == 0 else value for value in values]
    if not values:
        raise ValueError(f"the grid of {name} is empty; it needs at least one value")
    for value in values:
        if not isinstance(value, int | float if kind in (int, float) else Scalar):
            raise ValueError(f"{name} must be one value or a flat list, got {given!r:.60}")
    if kind is float:
        return [float(value) for value in values]
    # A value that is not whole stays as it is, for the channel to refuse by name.
    return [int(value) if kind is int and is_whole(value) else value for value in values]
