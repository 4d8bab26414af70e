"""`ehjax throughput`: from watts and joules to the units of the throughputs, and back."""

import argparse
import contextlib
import dataclasses
import logging
import re
import sys
import warnings
from collections.abc import Iterator
from decimal import ROUND_CEILING, Context
from typing import Any

import numpy as np

import ehjax
from ehjax.channels._strategies import MAX_MODES
from ehjax.channels.harvests._readings import clock_of, starting_slot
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
from ehjax.throughput._online import MAX_CHOICES
from ehjax.throughput._sizing import battery_for_share
from ehjax.traces._reading import Trace

MAX_BATTERIES = 1000

_DAY = 86_400
# The fit's unit is this share of the mean harvest, unless the largest would then be too many.
_UNIT_SHARE, _MOST_UNITS = 0.5, 16
# The policy is judged by what it earns on the trace, so it need only be as exact as the fit.
_POLICY_AIM, _POLICY_TOL = 1e-3, 2e-2
# The price of an outage bends the value function sharply, which takes more cells.
_CELLS, _CELLS_WITH_LOAD = 256, 1024
_GAPS = "; nothing is harvested in its gaps"
_KEYWORDS = "column|time|seconds|timezone|decimal|missing|sheet|cumulative|encoding"
_FLAGS = {
    r"dayfirst=True or dayfirst=False": "--dayfirst yes or --dayfirst no",
    r"\b(sort|cumulative)=True": r"--\1",
    r"cumulative=False": "--no-cumulative",
    r"time=False": "--time none",
    r"date_format=": "--date-format",
    rf"\b({_KEYWORDS})=(?=['\"\d])": r"--\1 ",
    rf"\b({_KEYWORDS})=": r"--\1",
}

_log, _progress = logging.getLogger("ehjax"), logging.getLogger("ehjax.progress")


def run(options: argparse.Namespace) -> int:
    format = choose_format(options.out, options.format)
    batteries, scales = _checked_grids(options)
    _check_options(options)
    rows, notes = [], []
    metadata: dict[str, Any] = {"packages": {"ehjax": ehjax.__version__}}
    with _warnings_as_lines():
        traces = _read_traces(options)
        configure()
        within_limit((len(batteries), len(traces[-1])), MAX_ENTRIES, "the batteries × rows")
        panels = [_Panel(traces, scale, batteries, options) for scale in scales]
        for scale, panel in zip(scales, panels, strict=True):
            rows += [row | ({"scale": scale} if scales[1:] else {}) for row in panel.rows()]
    for scale, panel in zip(scales, panels, strict=True):
        # What holds at every scale is said once.
        for note in panel.notes:
            is_common = all(note in other.notes for other in panels)
            notes.append(note if is_common else f"scale {scale:g}, {note}")
    for goal in panels[0].least:
        sizes = [panel.least[goal] for panel in panels] if scales[1:] else panels[0].least[goal]
        metadata[goal] = {"share": getattr(options, goal), "battery": sizes}
    metadata["notes"] = notes = list(dict.fromkeys(notes))
    table = Sweep({name: np.array([row[name] for row in rows]) for name in rows[0]}, None, metadata)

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
        plot_throughput(table, options.plot, batteries)
    if out_of_reach := any(None in panel.least.values() for panel in panels):
        _log.warning("no battery meets --outage" + ", so no C is written" * bool(options.policy))
    elif options.policy:
        with replacing(options.policy) as file:
            file.write(panels[0].policy_in_c().encode())
    if failed := int((~table["converged"]).sum()):
        _log.warning("%d of %d rows did not converge; more --cells may help", failed, len(table))
    return int(failed > 0 or out_of_reach)


class _Panel:
    """A node with one scale, in units where 1 spent in an interval is the power of the noise.

    The process is fitted to the first of the traces, and every figure is for the last.
    """

    def __init__(
        self, traces: list[Trace], scale: float, batteries: list[float], options: argparse.Namespace
    ) -> None:
        self.options, self.seconds = options, traces[0].seconds or 0.0
        watts = [dataclasses.replace(t, values=np.nan_to_num(t.values) * scale) for t in traces]
        self.fitted, self.scored = watts[0] / options.noise, watts[-1] / options.noise
        self.energy = amounts(self.scored.values, "the power over --noise")
        self.joules = options.noise * self.seconds
        leak = 1 - (1 - options.leak) ** (self.seconds / _DAY)
        self.storage = {"harvest_first": True, "efficiency": options.efficiency, "leak": leak}
        needs = {name: getattr(options, name) for name in ("load", "circuit", "peak")}
        self.model = self.storage | {name: w / options.noise for name, w in needs.items() if w}
        self.notes = [
            f"{role}: {trace.column}, {len(trace):,} intervals of {self.seconds:g} s, mean power "
            f"{power.values.mean():.4g} W" + _GAPS * bool(np.isnan(trace.values).any())
            for role, trace, power in zip(["trace", "test"], traces, watts, strict=False)
        ]
        self.goal, self.fewest_outages = np.inf, 1.0  # those of --target
        # For each goal the least battery, or None if none is enough; and what is said of it.
        self.least: dict[str, float | None] = {}
        self.sizing_notes: list[str] = []
        if options.outage is not None:
            self._size_for_outage(options.outage)
        if options.target:
            self._size_for_target(options.target)
        self.batteries = sorted({*(batteries or [0.0]), *filter(None, self.least.values())})

    def rows(self) -> list[dict[str, Any]]:
        _progress.info("fitting a process")
        options, modes, past = self.options, self.options.modes, self.fitted.values
        period = options.period or _day(self.seconds, len(past), modes)
        unit = float(max(_UNIT_SHARE * past.mean(), past.max() / _MOST_UNITS)) or 1.0
        process = ehjax.HarvestProcess.fit(self.fitted, modes, period, unit=unit)
        phase = starting_slot(clock_of(self.fitted), self.scored) % period
        greedy = ehjax.replay(self.energy, self.energy, 0.0, **self.model)
        usual = min(_CELLS_WITH_LOAD, MAX_CHOICES // process.units.size) if options.load else _CELLS
        cells = usual if options.cells is None else options.cells
        search = {"tol": _POLICY_AIM, "cells": cells, "outage_price": options.outage_price}
        rows, widths, reaching = [], [], []
        # One at a time, so that any number of batteries runs the same compiled programs.
        for done, battery in enumerate(self.batteries):
            if done % max(len(self.batteries) // 10, 1) == 0:
                _progress.info("battery %d of %d", done + 1, len(self.batteries))
            # A battery that holds all the energy of a trace is as good as any larger one.
            size = min(battery / self.joules, float(max(past.sum(), self.energy.sum())))
            best = ehjax.online_throughput(process, size, unit, **search, **self.model)
            self.policy = best.params["policy"]
            widths.append(float(best.upper - best.lower))
            online = ehjax.replay(self.policy, self.energy, size, phase=phase, **self.model)
            converged = online.converged & (0 <= widths[-1] <= _POLICY_TOL)
            online = dataclasses.replace(online, converged=converged)
            results = {"offline": self._offline(battery), "online": online, "greedy": greedy}
            rows += [self._row(battery, rate, result) for rate, result in results.items()]
            if self._counted(online).lower >= self.goal:
                reaching.append(battery)

        if options.test:
            why = (
                "by its clock"
                if self.fitted.start and self.scored.start
                else "for want of two clocks"
            )
            self.notes[-1] += "; every figure is for this trace, which the fit has not seen"
            self.notes[-1] += f"; it starts in phase {phase}, {why}" * (period > 1)
        cycle = f"a cycle of {period} intervals" if period > 1 else "no cycle"
        rival = " that serves as much of the load" * bool(options.load)
        self.notes += [
            f"offline: proved for this trace; no policy{rival} earns more, even knowing all "
            "harvests ahead",
            "online: rests on the fit; exactly what the fitted process's best policy earns on this "
            "trace, inferring the mode from past harvests; another policy may earn more",
            f"fit: made on {'the first' if options.test else 'this same'} trace, with {modes} "
            f"mode{'s' * (modes > 1)}, {cycle} and a unit of {unit * self.joules:.4g} J; "
            f"BIC {process.bic:.1f} (lower is better); on that process, with its mode known, the "
            f"policy is within {np.ceil(1e4 * max(0, *widths)) / 1e4:.4f} bits of the best",
            "greedy: proved for this trace; every harvest is spent at once",
            *self.sizing_notes,
        ]
        if options.target:
            self.notes.append(
                "target, online: of these batteries the policy first reaches it at "
                f"{reaching[0]:g} J"
                if reaching
                else "target, online: the policy reaches it with none of these batteries"
            )
        return rows

    def policy_in_c(self) -> str:
        """That of the last battery in `rows`."""
        note = f"In joules, for a battery of {self.batteries[-1]:g} J; {self.notes[0]}"
        return self.policy.to_c(note=note, scale=self.joules)

    def _offline(self, battery: float) -> Result:
        return ehjax.offline_throughput(self.energy, battery / self.joules, **self.model)

    def _counted(self, result: Result) -> Result:
        """Energy that is freed by more outages than an unlimited battery has earns no target."""
        if result.params["outage"] > self.fewest_outages:
            return dataclasses.replace(result, lower=0.0, upper=0.0)
        return result

    def _size_for_outage(self, outage: float) -> None:
        least = ehjax.least_battery(self.energy, self.model["load"], outage, **self.storage)
        size = float(Context(6, ROUND_CEILING).create_decimal(float(least.upper) * self.joules))
        self.least["outage"] = size if np.isfinite(size) else None
        self.sizing_notes.append(
            f"outage: {size:g} J is the least battery with which a node that sends nothing is out "
            f"in at most {outage:g} of the intervals (proved)"
            if np.isfinite(size)
            else f"outage: no battery reaches {outage:g}; from an empty start, even a node that "
            f"sends nothing is out in {float(least.params['outage']):.4g} of the intervals"
        )

    def _size_for_target(self, share: float) -> None:
        _progress.info("sizing the battery")
        unlimited, ample = self._offline(np.inf), float(self.energy.sum()) * self.joules
        self.goal, self.fewest_outages = share * unlimited.upper, unlimited.params["outage"]
        sizing = battery_for_share(lambda size: self._counted(self._offline(size)), share, ample)
        self.least["target"] = sizing.enough
        below = "" if sizing.too_small is None else f", and {sizing.too_small:g} J does not"
        self.sizing_notes.append(
            f"target: {sizing.enough:g} J is the least battery that reaches {share:g} of an "
            f"unlimited one's {float(unlimited.upper):.6f} bits offline"
            f"{' with no more outages' * bool(self.options.load)}{below} (proved)"
        )

    def _row(self, battery: float, rate: str, result: Result) -> dict[str, Any]:
        figures = {name: np.asarray(getattr(result, name)) for name in FIGURES}
        outage = {"outage_share": float(result.params["outage"])} if self.options.load else {}
        return {"battery": battery, "rate": rate, **figures, "feedback": False, **outage}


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


def _checked_grids(options: argparse.Namespace) -> tuple[list[float], list[float]]:
    """The batteries and the scales."""
    is_sized = options.target is not None or options.outage is not None
    if options.battery is None and not is_sized:
        raise ValueError(
            "give --battery, --target or both, or --outage (see ehjax throughput --help)"
        )
    batteries, scales = (
        [] if words is None else sorted(set(parse_grid(" ".join(words), flag, probabilities=False)))
        for flag, words in [("--battery", options.battery), ("--scale", [options.scale])]
    )
    within_limit((len(batteries),), MAX_BATTERIES, "--battery")
    within_limit((len(scales), max(len(batteries), 1)), MAX_BATTERIES, "--scale × --battery")
    for battery in batteries:
        amounts(battery, "--battery")
    for scale in scales:
        finite_reals(scale, "--scale", positive=True)
    if options.policy and (scales[1:] or len(batteries) + is_sized > 1):
        raise ValueError(
            "--policy is for one node; give one --scale, and either one --battery or what sizes it"
        )
    return batteries, scales


def _check_options(options: argparse.Namespace) -> None:
    for name in ("noise", "peak", "outage_price"):
        if (value := getattr(options, name)) is not None:
            finite_reals(value, f"--{name.replace('_', '-')}", positive=True)
    for name in ("load", "circuit"):
        amounts(getattr(options, name), f"--{name}")
    for name in ("efficiency", "leak", "outage"):
        probability(getattr(options, name) or 0, f"--{name}")
    if not options.load and (options.outage is not None or options.outage_price):
        raise ValueError("--outage and --outage-price need a --load, in watts")
    whole_number(options.modes, "--modes", 1, MAX_MODES)
    if options.period is not None:
        whole_number(options.period, "--period", 1, MAX_MODES)
    if options.target is not None and not 0 < options.target < 1:
        raise ValueError(f"--target must be a share above 0 and below 1, got {options.target:g}")
    if options.plot:
        figure_format(options.plot)
    if options.policy and options.policy.suffix.lower() not in (".c", ".h"):
        raise ValueError(f"--policy writes C, so its file must end in .c, got {options.policy}")
    traces = [path for path in (options.file, options.test) if path and path.exists()]
    for path in filter(None, [options.out, options.plot, options.policy]):
        check_writable(path)
        if path.exists() and any(map(path.samefile, traces)):
            raise ValueError(f"{path} is the trace itself; name another file to write")
    if options.test and len(traces) == 2 and options.test.samefile(options.file):
        _log.warning("--test is the fitted trace itself, so the policy has seen it")


def _read_traces(options: argparse.Namespace) -> list[Trace]:
    """FILE, and then --test if it is given."""
    same = {*_KEYWORDS.split("|"), "date_format", "sort"}
    keywords = {keyword: getattr(options, keyword) for keyword in same}
    keywords["time"] = False if options.time == ["none"] else options.time
    keywords["dayfirst"] = options.dayfirst and options.dayfirst == "yes"
    traces, seconds = [], []
    for path in filter(None, [options.file, options.test]):
        try:
            traces.append(ehjax.read_trace(path, **keywords))
        except ValueError as error:
            raise ValueError(_in_flags(str(error))) from None
        if traces[-1].seconds is None:
            raise ValueError(f"{path} does not tell how long a row lasts; pass --seconds with that")
        seconds.append(traces[-1].seconds)
    if max(seconds) > 1.01 * min(seconds):
        raise ValueError(
            f"the rows of {options.file} last {seconds[0]:g} s, and those of {options.test} "
            f"{seconds[1]:g} s; pass --seconds {max(seconds):g}"
        )
    return traces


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
