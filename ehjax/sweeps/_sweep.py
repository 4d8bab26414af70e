"""Named rates and a user's own functions, over a grid of q and other settings."""

import logging
import math
import os
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

from ehjax.core._checks import flag, tolerance, whole_number
from ehjax.sweeps._channels import (
    built_in_channel,
    channel_takes,
    check_call,
    check_setting,
    combinations,
    q_grid,
    setting_values,
    survey,
)
from ehjax.sweeps._checkpoint import Checkpoint
from ehjax.sweeps._fingerprint import digest_of, fingerprint, package_versions
from ehjax.sweeps._grid import MAX_ROWS, check_size
from ehjax.sweeps._own_rates import OwnRate, split_rates, takes_channel
from ehjax.sweeps._plan import Request, covering_rates, is_long_search
from ehjax.sweeps._rates import FIGURES, RATES, rate_names
from ehjax.sweeps._rows import Collector
from ehjax.sweeps._run import run
from ehjax.sweeps._table import Sweep
from ehjax.sweeps._workers import default_count

POINTS_THAT_KEEP_PARAMS = 2_000
MAX_WORKERS = 256

_log = logging.getLogger("ehjax")


def sweep(
    q: Any = None,
    rates: str | Iterable[Any] | Mapping[str, Any] | Callable[..., Any] | None = None,
    *,
    channel: Callable[..., Any] | None = None,
    tol: float | None = None,
    seed: int = 0,
    feedback: bool = False,
    effort: int | None = None,
    keep_params: bool | None = None,
    chunk_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
    workers: int | None = None,
    executor: Executor | None = None,
    **settings: Any,
) -> Sweep:
    """Compute named rates, or functions of your own, at every combination of q and other settings.

    The work is shared between all local devices and cores, and between all processes if
    `jax.distributed` is running. The result depends on neither, nor on the chunk size.

    Args:
        q: A number, a list or array, or text such as `"0.05:0.95:0.01"` (stop included).
            Leave it out if no function of yours takes q.
        rates: Names such as `["capacity", "markov2"]` or `"genie,leakage"`. By default those of
            genie, leakage, capacity, extended and modulo that cover the channel. Your own functions
            go in the list, or in a dictionary by name. Each takes the channel, and then by name any
            of the settings, `q`, `tol`, `effort`, `feedback`, `seed` and `key`. It returns a
            `Result` or a number.
        channel: A function `channel(q, **settings)`, or `channel(**settings)` in a sweep without
            q, that builds one channel of any kind from plain numbers. By default an
            `EnergyHarvestingChannel` with the settings below.
        tol: The bracket width asked of every rate; by default each rate's own.
        seed: Every simulated row uses `jax.random.key(seed)`.
        feedback: Whether `capacity` is the capacity with feedback.
        effort: Passed to `capacity`, whose general bracket it tightens.
        keep_params: Whether to keep each row's optimiser. By default they are kept for up to
            2,000 points, since they are far larger than the rows.
        chunk_size: How many points are computed between saves, rounded up to whole batches.
        checkpoint: A directory for finished chunks, from which the same call resumes.
        progress: Whether to show progress on standard error.
        workers: How many searches, such as the capacity of a larger battery, run at once. By
            default one on each core, up to 8.
        executor: Any `concurrent.futures.Executor` to run the searches in place of those
            workers, such as `client.get_executor()` of a Dask cluster. It is left open.
        **settings: Each a value, or a list to sweep over. Those of the built-in channel, such as
            `battery`, `crossover` and `snr_db`, are the flags of `ehjax sweep --help`, and take
            text such as `"1:4"` too. Any other goes to those of your functions that take it.

    Returns:
        One row for each combination of settings, each q and each rate, in that order.

    Raises:
        Exception: That of a point that fails, with the point in its message. Its attribute
            `finished` is a `Sweep` of the rows that were done, or None.
    """
    names, functions = (None, {}) if rates is None else split_rates(rates)
    all_own = names is not None and len(names) == len(functions)
    needs_channel = not all_own or any(takes_channel(f, settings) for f in functions.values())
    make = _channel_function(channel, q is not None, needs_channel)
    spare = [name for name in settings if not channel_takes(make, name)] if functions else []
    of_channel = {name: given for name, given in settings.items() if name not in spare}
    if channel is not None:
        check_call(channel, "channel", ["q"] * (q is not None), of_channel)
    grid = None if q is None else q_grid(q)
    values = setting_values(of_channel, built_in=make is built_in_channel)
    channel_settings = combinations(values, make is built_in_channel)
    values |= setting_values({name: settings[name] for name in spare}, built_in=False)
    points = (1 if grid is None else len(grid)) * math.prod(map(len, values.values()))
    check_size(points, "points")
    options = _options(feedback, effort)
    given = [*settings, *options, "seed", *["q"] * (q is not None), *["tol"] * (tol is not None)]
    if chunk_size is not None:
        chunk_size = whole_number(chunk_size, "chunk_size", 1, MAX_ROWS)
    searchers = _searchers(workers, executor)
    with jax.enable_x64(True):
        kinds, digest = survey(make, grid, channel_settings, takes_anything=all_own)
        names = covering_rates(names, kinds)
    request = Request(
        q=grid,
        settings=combinations(values, make is built_in_channel),
        make_channel=make,
        rates=names,
        tol=None if tol is None else tolerance(tol),
        seed=whole_number(seed, "seed", 0, 2**32 - 1),
        options=options,
        keep_params=points <= POINTS_THAT_KEEP_PARAMS if keep_params is None else bool(keep_params),
        own={name: OwnRate(name, f, values, given, spare) for name, f in functions.items()},
        spare=tuple(spare),
    )
    _check_all_is_used(request)
    check_size(request.size, "rows")

    metadata = _metadata(request, values)
    description = {**metadata, "grid": digest, "optimisers": request.keep_params}
    metadata["fingerprint"] = identity = fingerprint(description)
    is_first = jax.process_index() == 0  # the others need no disk
    saved = None
    if checkpoint is not None and is_first:
        saved = Checkpoint(checkpoint, request, description)
    searches = len(functions) + sum(
        any(is_long_search(name, kind) for kind in kinds) for name in RATES.keys() & names
    )
    if executor is not None and not searches:
        _log.warning("no row of this sweep is a search, so all are computed in this process")
    if isinstance(searchers, int):
        searchers = min(searchers, max(searches * points, 1))
    collected = Collector(request.originals())
    try:
        run(request, collected, identity, saved, searchers, chunk_size, progress)
    except (Exception, KeyboardInterrupt) as error:
        finished = _table(request, collected, metadata) if collected.count else None
        vars(error)["finished"] = finished
        if finished and isinstance(error, Exception):
            error.add_note(f"the {len(finished):,} rows that were done are this error's `finished`")
        raise
    return _table(request, collected, metadata)


def rough_sweep(q: np.ndarray, rates: list[str], **settings: Any) -> Sweep:
    """A sweep of the built-in channel that compiles nothing new for a small q.

    Its brackets there still hold, but are wider than `tol`.
    """
    chosen = combinations(setting_values(settings, built_in=True))
    names = rate_names(rates)
    request = Request(
        q, chosen, built_in_channel, names, None, 0, {}, True, sizes_for_small_q=False
    )
    run(request, collected := Collector(request.originals()), "", None, 1, None, False)
    return _table(request, collected, {})


def _channel_function(channel: Any, has_q: bool, is_needed: bool) -> Callable[..., Any] | None:
    if channel is not None and not callable(channel):
        raise ValueError(
            "channel must be a function that builds a channel, such as "
            f"lambda q: EnergyHarvestingChannel(q, battery=2); got {type(channel).__name__}"
        )
    if channel is None and is_needed and not has_q:
        raise ValueError(
            "the built-in channel needs q; for any other, pass a function as channel=. A rate of "
            "your own takes no channel if its first parameter is named as a setting"
        )
    return built_in_channel if channel is None and is_needed else channel


def _searchers(workers: int | None, executor: Executor | None) -> Executor | int:
    if executor is None:
        count = default_count() if workers is None else workers
        return whole_number(count, "workers", 1, MAX_WORKERS)
    if not isinstance(executor, Executor):
        raise ValueError(
            "executor must be a concurrent.futures.Executor, such as client.get_executor() "
            f"of a Dask client; got {type(executor).__name__}"
        )
    if workers is not None:
        raise ValueError("workers has no effect beside an executor or scheduler, which has its own")
    return executor


def _options(feedback: bool, effort: int | None) -> dict[str, Any]:
    options: dict[str, Any] = {"feedback": True} if flag(feedback, "feedback") else {}
    if effort is not None:
        from ehjax.finite_state._effort import EFFORTS

        options["effort"] = whole_number(effort, "effort", 0, len(EFFORTS) - 1)
    return options


def _check_all_is_used(request: Request) -> None:
    """A keyword that reaches no rate would head a column of numbers that it has not changed."""
    if request.tol and not any(request.takes(rate, "tol") for rate in request.rates):
        raise ValueError("tol has no effect, since none of the functions takes it")
    for name in (*request.options, *request.settings[0]):
        if any(request.takes(rate, name) for rate in request.rates):
            continue
        if name in request.options:
            raise ValueError(
                f"{name} applies only to capacity, and to a function of yours that takes it"
            )
        if request.make_channel is built_in_channel:
            check_setting(name)
        raise ValueError(f"no rate takes the setting {name!r}, nor does a channel that it gets")


def _metadata(request: Request, values: dict[str, list[Any]]) -> dict[str, Any]:
    make = request.make_channel
    own = make is not built_in_channel
    # The order of the spare settings is that of the rows, and only this digest holds it.
    functions = {
        name: digest_of((rate.digest, rate.keywords, request.spare))
        for name, rate in request.own.items()
    }
    if not own and "constellation" in values:  # which decides the alphabet
        values = values | {"alphabet": list(dict.fromkeys(s["alphabet"] for s in request.settings))}
    return {
        "packages": dict(package_versions()),
        "settings": {
            "rates": request.rates,
            "tol": request.tol,
            "feedback": "feedback" in request.options,
            "effort": request.options.get("effort"),
            "channel": getattr(make, "__name__", "function" if make else "none") if own else None,
            **{name: listed[0] if len(listed) == 1 else listed for name, listed in values.items()},
        },
        "seed": request.seed,
        **({"functions": functions} if functions else {}),
    }


def _table(request: Request, collected: Collector, metadata: dict[str, Any]) -> Sweep:
    def along(axis: int, values: Any) -> np.ndarray:
        array = np.asarray(values)
        if (array == array[0]).all():
            return np.broadcast_to(array[0], request.size)  # a constant column takes no memory
        other_axes = tuple(other for other in range(3) if other != axis)
        return np.broadcast_to(np.expand_dims(array, other_axes), request.shape).flatten()

    with_feedback = "feedback" in request.options
    columns = {} if request.q is None else {"q": np.array(along(1, request.q))}
    columns["rate"] = along(2, request.rates)
    columns |= dict(zip(FIGURES, collected.figures[:, collected.originals], strict=True))
    columns["converged"] = columns["converged"] == 1
    has_feedback = [with_feedback and request.takes(name, "feedback") for name in request.rates]
    columns["feedback"] = along(2, has_feedback)
    if request.is_gaussian:
        columns["quantised_only"] = along(2, [False])  # true only in files of earlier releases
    for name in request.settings[0]:
        columns[name] = along(0, [chosen[name] for chosen in request.settings])
    params = None
    if request.keep_params:
        params = [dict(collected.params.get(row, {})) for row in collected.originals.tolist()]
    if collected.resumed_from:
        metadata = metadata | {"resumed_from": collected.resumed_from}
    table = Sweep(columns, params, metadata)
    done = collected.done[collected.originals]
    return table if done.all() else table._where(done)
