"""The channels of a sweep: every combination of its settings, at every q.

Their digest leaves out whatever is at its default, so that a release which adds a setting or an
argument still knows the checkpoints of earlier ones.
"""

import difflib
import hashlib
import inspect
import itertools
import math
from collections.abc import Callable, Collection
from typing import Any

import jax
import numpy as np

from ehjax.channels._batching import Channel, grid_shape
from ehjax.channels._description import describe
from ehjax.channels._energy_harvesting import channel_from_settings
from ehjax.channels._unit_battery import unit_battery_obstacle
from ehjax.channels._variants import SETTINGS, Scalar, with_alphabet
from ehjax.core._checks import is_whole, probability, size_of
from ehjax.sweeps._fingerprint import digest_of, fingerprint
from ehjax.sweeps._grid import check_size, parse_grid
from ehjax.sweeps._layout import point_label
from ehjax.sweeps._progress import naming
from ehjax.sweeps._rates import RESULT_COLUMNS, settings_in_use

built_in_channel = channel_from_settings

MAX_COMBINATIONS = 10_000
MAX_OWN_CHANNELS = 100_000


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
        if built_in:
            check_setting(name)
        if name.lower() in (*RESULT_COLUMNS, "params", "format_version"):
            raise ValueError(f"a setting cannot be called {name!r}, which is a result's column")
    if built_in:
        settings = {
            name: _words(given) if name in ("receiver_sees", "constellation") else given
            for name, given in settings.items()
            if given is not None
        }
        used = settings_in_use(settings)
        for name in settings.keys() - used:
            raise ValueError(f"{name} has no effect without {SETTINGS[name].needs}")
        settings = {name: settings.get(name, SETTINGS[name].default) for name in used}
        settings["costs"] = costs_as_text(settings["costs"])
    return {name: _listed(name, given, built_in) for name, given in settings.items()}


def check_setting(name: str) -> None:
    if name not in SETTINGS:
        close = difflib.get_close_matches(name, SETTINGS, n=1)
        hint = f"did you mean {close[0]!r}?" if close else f"it has {', '.join(SETTINGS)}"
        raise ValueError(
            f"the channel has no setting {name!r}; {hint} "
            "(for any other channel, pass a function as channel=)"
        )


def combinations(values: dict[str, list[Scalar]], built_in: bool = True) -> list[dict[str, Scalar]]:
    check_size(math.prod(map(len, values.values())), "combinations of settings", MAX_COMBINATIONS)
    each = [dict(zip(values, one, strict=True)) for one in itertools.product(*values.values())]
    return list(map(with_alphabet, each)) if built_in else each


def check_call(function: Any, name: str, first: list[str], keywords: Collection[str]) -> None:
    """Refuse a function that cannot be called as the sweep will call it."""
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except ValueError:  # some compiled functions have none
        return
    try:
        signature.bind(*first, **dict.fromkeys(keywords))
    except TypeError as error:
        call = ", ".join(first + [f"{keyword}=..." for keyword in keywords])
        raise ValueError(
            f"the sweep calls {name}({call}), but the function takes "
            f"({', '.join(signature.parameters)}): {error}"
        ) from None


def channel_takes(make: Callable[..., Any] | None, setting: str) -> bool:
    if make is None or make is built_in_channel:
        return make is not None and setting in SETTINGS
    parameters = inspect.signature(make).parameters.values()
    return any(one.name == setting or one.kind == one.VAR_KEYWORD for one in parameters)


def channel_at(make: Callable[..., Any], q: Any, settings: dict[str, Scalar]) -> Any:
    return make(**settings) if q is None else make(float(q), **settings)


def survey(
    make: Callable[..., Any] | None,
    q: np.ndarray | None,
    settings: list[dict[str, Scalar]],
    takes_anything: bool = False,
) -> tuple[list[Channel], str]:
    """One channel of each kind that the sweep meets, and a digest of all of them.

    Every channel is built, so that a bad one stops the sweep at the start. A user's own rates may
    take anything in a channel's place, such as a `HarvestProcess`.
    """
    digest = hashlib.sha256(b"" if q is None else q.tobytes())
    if make is None:
        return [], digest.hexdigest()
    points = [None] if q is None else q[:1] if make is built_in_channel else q
    check_size(len(points) * len(settings), "channels to build", MAX_OWN_CHANNELS)
    kinds = {}
    if make is built_in_channel and "snr_db" in settings[0]:
        digest.update(b"real output")  # a checkpoint of rows for a quantiser is of another sweep
    for chosen in settings:
        for value in points:
            with naming("" if make is built_in_channel else point_label({"q": value} | chosen)):
                channel = channel_at(make, value, chosen)
            if not isinstance(channel, Channel) or grid_shape(channel):
                if not takes_anything:
                    found = "a batch" if isinstance(channel, Channel) else type(channel).__name__
                    raise ValueError(
                        "the channel function must return one EnergyHarvestingChannel, "
                        f"FiniteStateChannel, CausalStateChannel or MemorylessChannel, got {found}"
                    )
                digest.update(digest_of(channel).encode())
                continue
            leaves, structure = jax.tree.flatten(channel)
            shapes = tuple(np.shape(leaf) for leaf in leaves)
            kinds.setdefault((structure, shapes, unit_battery_obstacle(channel)), channel)
            given = settings_given(chosen) if make is built_in_channel else arguments_given(channel)
            digest.update(fingerprint(given).encode())
    return list(kinds.values()), digest.hexdigest()


def settings_given(settings: dict[str, Any]) -> dict[str, Any]:
    """The settings of the built-in channel that depart from their defaults."""
    return {
        name: value
        for name, value in settings.items()
        if name not in SETTINGS or value != SETTINGS[name].default
    }


def arguments_given(channel: Channel) -> dict[str, Any]:
    """The channel's kind, and the arguments of its constructor that depart from their defaults."""
    parameters = inspect.signature(type(channel).__init__).parameters
    return {
        name: value
        for name, value in describe(channel).items()
        if value is not None and (name not in parameters or value != parameters[name].default)
    }


def costs_as_text(costs: Any) -> str:
    if costs is None or (isinstance(costs, str) and costs == "unit"):
        return "unit"
    listed = parse_grid(costs, "costs", probabilities=False) if isinstance(costs, str) else costs
    if np.ndim(listed) != 1 or not all(is_whole(cost) for cost in np.asarray(listed).tolist()):
        raise ValueError(f"costs must be one whole number for each symbol, got {costs!r:.60}")
    return " ".join(str(int(cost)) for cost in listed)


def _words(given: Any) -> list[str]:
    """Text or a list, in which None stands for "nothing"."""
    listed = [given] if isinstance(given, str) else np.ravel(np.asarray(given, object)).tolist()
    text = " ".join("nothing" if word is None else str(word) for word in listed)
    return text.lower().replace(",", " ").split()


def _listed(name: str, given: Any, built_in: bool) -> list[Scalar]:
    kind = SETTINGS[name].kind if built_in else None
    if isinstance(given, str) and kind in (int, float):
        given = parse_grid(given, name, probabilities=SETTINGS[name].metavar == "P")
    check_size(math.prod(size_of(given)), f"values of {name}", MAX_COMBINATIONS)
    values = np.atleast_1d(np.asarray(given, dtype=object)).tolist()
    values = [value.item() if getattr(value, "ndim", None) == 0 else value for value in values]
    if not values:
        raise ValueError(f"the grid of {name} is empty; it needs at least one value")
    for value in values:
        if not isinstance(value, int | float if kind in (int, float) else Scalar):
            hint = "" if built_in else "; to sweep over objects, give names and look them up"
            raise ValueError(f"{name} must be one value or a flat list, got {given!r:.60}{hint}")
        if value != value:
            raise ValueError(f"{name} must be a number, got nan")
    if kind is float:
        return [value + 0.0 for value in values]
    # A value that is not whole stays as it is, for the channel to refuse by name.
    return [int(value) if kind is int and is_whole(value) else value for value in values]
