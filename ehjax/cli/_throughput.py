"""`ehjax throughput`."""

import argparse
import contextlib
import dataclasses
import logging
import re
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import ehjax
from ehjax.channels._strategies import MAX_MODES
from ehjax.cli._runtime import configure
from ehjax.core._checks import finite_reals, probability, whole_number, within_limit
from ehjax.core._result import Result
from ehjax.reports._formats import choose_format, figure_format
from ehjax.reports._throughput import LOADABLE, plot_throughput, render_throughput
from ehjax.sweeps._atomic import check_writable, replacing
from ehjax.sweeps._grid import parse_grid
from ehjax.sweeps._rates import FIGURES
from ehjax.sweeps._table import Sweep
from ehjax.throughput._arguments import MAX_ENTRIES, amounts
from ehjax.throughput._sizing import Sizing, battery_for_share
from ehjax.traces._trace import Trace

MAX_BATTERIES = 1000

_DAY = 86_400
# The fit's unit is this share of the mean harvest, unless the largest would then be too many.
_UNIT_SHARE, _MOST_UNITS = 0.5, 16
# The policy is judged by what it earns on the trace, so it need only be as exact as the fit.
_POLICY_AIM, _POLICY_TOL, _POLICY_CELLS = 1e-3, 2e-2, 256
_FLAGS = {
    r"dayfirst=True or dayfirst=False": "--dayfirst yes or --dayfirst no",
    r"sort=True": "--sort",
    r"time=False": "--time none",
    r"date_format=": "--date-format",
    r"\b(column|time|seconds|timezone|decimal|missing)=(?=['\"])": r"--\1 ",
    r"\b(column|time|seconds|timezone|decimal|missing)=": r"--\1",
}

_log, _progress = logging.getLogger("ehjax"), logging.getLogger("ehjax.progress")


def run(options: argparse.Namespace) -> int:
    format, batteries = choose_format(options.out, options.format), _checked_batteries(options)
    _check_options(options)
    with _warnings_as_lines():
        trace = _read(options)
        configure()
        study = _Study(trace, options)
        within_limit((len(batteries), len(trace)), MAX_ENTRIES, "the batteries × rows")
        sizing = None
        if options.target is not None:
            _progress.info("sizing the battery")
            sizing = battery_for_share(study.offline, options.target, study.joules_in_all)
            batteries = sorted({*(batteries or [0.0]), sizing.enough})
        table, notes = study.table(batteries)
    if sizing is not None:
        notes += _sizing_notes(sizing, table)
        table.metadata["target"] = {"share": sizing.share, "battery": sizing.enough}
    table.metadata["notes"] = notes

    text = render_throughput(table, format, notes)
    if options.out:
        with replacing(options.out) as file:
            file.writelines(part.encode() for part in text)
        sys.stdout.writelines(f"{note}\n" for note in notes)
    else:
        sys.stdout.writelines(text)
        for note in notes * (format in LOADABLE):
            _log.info("%s", note)
    if options.plot:
        plot_throughput(table, options.plot, sizing and (sizing.share, sizing.enough))
    if failed := int((~table["converged"]).sum()):
        _log.warning("%d of %d rows did not converge", failed, len(table))
    return int(failed > 0)


class _Study:
    """A trace in the units of the rate, where 1 spent in an interval is the power of the noise."""

    def __init__(self, trace: Trace, options: argparse.Namespace) -> None:
        if trace.seconds is None:
            raise ValueError(
                f"{options.file} does not tell how long a row lasts; pass --seconds with that"
            )
        watts = np.nan_to_num(trace.values) * options.scale
        self.energy = amounts(watts / options.noise, "the power over --noise")
        self.joules, self.joules_in_all = options.noise * trace.seconds, watts.sum() * trace.seconds
        self.model = {"harvest_first": True, "efficiency": options.efficiency}
        self.modes = options.modes
        self.period = options.period or _day(trace.seconds, len(trace), options.modes)
        self.summary = (
            f"trace: {trace.column}, {len(trace):,} intervals of {trace.seconds:g} s, mean power "
            f"{watts.mean():.4g} W"
        ) + "; nothing is harvested in its gaps" * bool(np.isnan(trace.values).any())

    def offline(self, battery: float) -> Result:
        return ehjax.offline_throughput(self.energy, battery / self.joules, **self.model)

    def table(self, batteries: list[float]) -> tuple[Sweep, list[str]]:
        _progress.info("fitting a process")
        energy = self.energy
        unit = float(max(_UNIT_SHARE * energy.mean(), energy.max() / _MOST_UNITS)) or 1.0
        process = ehjax.HarvestProcess.fit(energy, self.modes, self.period, unit=unit)
        greedy = ehjax.replay(energy, energy, 0.0, **self.model)
        rows, shortfall = [], 0.0
        # One at a time, so that any number of batteries runs the same compiled programs.
        for done, battery in enumerate(batteries):
            if done % max(len(batteries) // 10, 1) == 0:
                _progress.info("battery %d of %d", done + 1, len(batteries))
            online, width = self._online(process, unit, battery)
            shortfall = max(shortfall, width)
            results = {"offline": self.offline(battery), "online": online, "greedy": greedy}
            rows += [_row(battery, rate, result) for rate, result in results.items()]
        cycle = f"a cycle of {self.period} intervals" if self.period > 1 else "no cycle"
        notes = [
            self.summary,
            "offline: proved for this trace; no policy earns more, even knowing all harvests ahead",
            "online: rests on the fit; exactly what the fitted process's best policy earns on this "
            "trace, inferring the mode from past harvests; another policy may earn more",
            f"fit: made on this same trace, with {self.modes} mode{'s' * (self.modes > 1)}, "
            f"{cycle} and a unit of {unit * self.joules:.4g} J; "
            f"BIC {process.bic:.1f} (lower is better); on that process, with its mode known, the "
            f"policy is within {np.ceil(1e4 * shortfall) / 1e4:.4f} bits of the best",
            "greedy: proved for this trace; every harvest is spent at once",
        ]
        columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
        return Sweep(columns, None, {"packages": {"ehjax": ehjax.__version__}}), notes

    def _online(self, process: Any, unit: float, battery: float) -> tuple[Result, float]:
        """What the policy earns, and the most by which it misses the best for the process."""
        # A battery that holds all the energy of the trace is as good as any larger one.
        size = min(battery, self.joules_in_all) / self.joules
        best = ehjax.online_throughput(
            process, size, unit, tol=_POLICY_AIM, cells=_POLICY_CELLS, **self.model
        )
        earned = ehjax.replay(best.params["policy"], self.energy, size, **self.model)
        width = float(best.upper - best.lower)
        converged = earned.converged & (0 <= width <= _POLICY_TOL)
        return dataclasses.replace(earned, converged=converged), width


def _row(battery: float, rate: str, result: Result) -> dict[str, Any]:
    figures = {name: np.asarray(getattr(result, name)) for name in FIGURES}
    return {"battery": battery, "rate": rate, **figures, "feedback": False}


def _day(seconds: float, intervals: int, modes: int) -> int:
    """The intervals of a day, if the trace has two days and the fit can hold them; otherwise 1."""
    day = round(_DAY / seconds)
    if day < 2 or intervals < max(2, modes) * day:
        return 1
    drift = abs(day * seconds - _DAY) * intervals / day
    if drift > _DAY / 24 or day * modes > MAX_MODES:
        _log.warning(
            "no daily cycle is fitted to rows of %g s; --seconds 900 averages them", seconds
        )
        return 1
    return day


def _sizing_notes(sizing: Sizing, table: Sweep) -> list[str]:
    share, unlimited = sizing.share, float(sizing.unlimited.upper)
    below = "" if sizing.too_small is None else f", and {sizing.too_small:g} J does not"
    online = table.select(rate="online")
    reaching = online["battery"][online["lower"] >= share * unlimited]
    return [
        f"target: {sizing.enough:g} J is the least battery that reaches {share:g} of an unlimited "
        f"one's {unlimited:.6f} bits offline{below} (proved)",
        f"target, online: of these batteries the policy first reaches it at {reaching.min():g} J"
        if len(reaching)
        else "target, online: the policy reaches it with none of these batteries",
    ]


def _checked_batteries(options: argparse.Namespace) -> list[float]:
    if options.battery is None:
        if options.target is None:
            raise ValueError("give --battery, --target or both (see ehjax throughput --help)")
        return []
    batteries = sorted(set(parse_grid(" ".join(options.battery), "--battery", probabilities=False)))
    within_limit((len(batteries),), MAX_BATTERIES, "--battery")
    for battery in batteries:
        amounts(battery, "--battery")
    return batteries


def _check_options(options: argparse.Namespace) -> None:
    finite_reals(options.scale, "--scale", positive=True)
    finite_reals(options.noise, "--noise", positive=True)
    probability(options.efficiency, "--efficiency")
    whole_number(options.modes, "--modes", 1, MAX_MODES)
    if options.period is not None:
        whole_number(options.period, "--period", 1, MAX_MODES)
    if options.target is not None and not 0 < options.target < 1:
        raise ValueError(f"--target must be a share above 0 and below 1, got {options.target:g}")
    if options.plot:
        figure_format(options.plot)
    for path in filter(None, [options.out, options.plot]):
        check_writable(path)
        if path.exists() and options.file.exists() and path.samefile(options.file):
            raise ValueError(f"{path} is the trace itself; name another file to write")


def _read(options: argparse.Namespace) -> Trace:
    try:
        return ehjax.read_trace(
            options.file,
            options.column,
            time=False if options.time == ["none"] else options.time,
            seconds=options.seconds,
            dayfirst=options.dayfirst and options.dayfirst == "yes",
            date_format=options.date_format,
            timezone=options.timezone,
            sort=options.sort,
            decimal=options.decimal,
            missing=options.missing,
        )
    except ValueError as error:
        raise ValueError(_in_flags(str(error))) from None


def _in_flags(message: str) -> str:
    for keyword, flag in _FLAGS.items():
        message = re.sub(keyword, flag, message)
    return message


@contextlib.contextmanager
def _warnings_as_lines() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = lambda message, *_, **__: _log.warning("%s", _in_flags(str(message)))
        yield
