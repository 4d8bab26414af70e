"""Runs the searches of `capacity`, and lists what they find as possible evidence for each end."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from flint import ctx

from ehjax.channels._batching import Channel
from ehjax.channels._unit_battery import as_unit_battery
from ehjax.channels.noise._gaussian import Binning
from ehjax.channels.noise._lattice import Lattice
from ehjax.channels.noise._real_output import binning_like, bins_for, lattice_like
from ehjax.core._entropy import LN2
from ehjax.exact._capacity import unit_battery_tables
from ehjax.finite_state._method import Candidate, Problem
from ehjax.finite_state.memoryless._judge import Budget
from ehjax.finite_state.memoryless._search import search_memoryless
from ehjax.methods._scheduler import best_candidates
from ehjax.methods._table import METHODS
from ehjax.proofs._packing import evidence
from ehjax.proofs.checker import _channel as checked
from ehjax.proofs.checker._evidence import Evidence
from ehjax.proofs.checker._methods import PRECISION
from ehjax.proofs.checker._reading import Unproved

_MOST_DENSITIES = 2**20  # each takes the checker some microseconds


class Offer(NamedTuple):
    """Evidence that is written only if it can win. It should prove `bits`; NaN if unknown."""

    bits: float
    write: Callable[[], dict[str, Any]]


def offers(
    channel: Channel,
    read: checked.Channel | checked.RealOutput,
    feedback: bool,
    effort: int,
    tol: float,
) -> dict[str, list[Offer]]:
    """For each end. `read` is the checker's reading of the same single, checked channel."""
    if isinstance(read, checked.RealOutput):
        closing = _memoryless_with_real_output(channel, read, tol)
    else:
        closing = _memoryless(read) or _unit_battery(channel, tol)
    if closing:
        return {end: [Offer(math.nan, lambda one=one: one)] for end, one in closing.items()}
    problem, found = Problem(channel, feedback, tol, channel._period), {"lower": [], "upper": []}
    for one in best_candidates(problem, effort):
        offer = Offer(float(one.nats) / LN2, functools.partial(written, problem, one))
        found[METHODS[one.name].end].append(offer)
    return found


def written(problem: Problem, candidate: Candidate) -> dict[str, Any]:
    method, tables, settings = METHODS[candidate.name].evidence(problem, candidate)
    return evidence(method, {**tables, **_cuts(problem.channel, candidate.binning)}, **settings)


def _cuts(channel: Channel, binning: Binning | Lattice | None) -> dict[str, Any]:
    """The tables that name the finite channel of some evidence."""
    if channel._gaussian is None or binning is None:
        return {}
    if isinstance(binning, Lattice):
        return {"lattice": [binning.spacing, binning.radius]}
    places, pairs = channel._gaussian._cuts(binning)
    return {"cuts": places} if pairs is None else {"cuts": places, "pairs": pairs}


def _memoryless_with_real_output(
    channel: Channel, read: checked.RealOutput, tol: float
) -> dict[str, dict[str, Any]] | None:
    try:
        rows = read.finite("lower", Evidence({}, [])).rows().shape[0]
    except Unproved:
        return None
    found, lattice = {}, lattice_like(channel, tol, rows * channel._seen_count)
    for end in ("lower", "upper"):
        # Twice the bins that should do, since nothing here tries again.
        binning = binning_like(channel, 2 * bins_for(tol), end == "upper", _MOST_DENSITIES)
        cuts = evidence("memoryless", _cuts(channel, lattice or binning))
        with ctx.workprec(PRECISION):
            finite = read.finite(end, Evidence(cuts, cuts.keys() - {"method"}))
        ends: Any = _memoryless(finite)
        found[end] = ends[end] | cuts
    return found


def _memoryless(read: checked.Channel) -> dict[str, dict[str, Any]] | None:
    try:
        rows = read.rows().mid
    except Unproved:
        return None
    overspent = read.overspent
    budget = (
        None if overspent is None else Budget(jnp.array(overspent.astype(float)), jnp.zeros(()))
    )
    p, r, multiplier = search_memoryless(rows, budget)
    return {
        "lower": evidence("memoryless", {"law": p}),
        "upper": evidence("memoryless", {"test_law": r, "multiplier": abs(multiplier)}),
    }


def _unit_battery(channel: Channel, tol: float) -> dict[str, dict[str, Any]] | None:
    if (unit := as_unit_battery(channel)) is None:
        return None
    tables = unit_battery_tables(float(unit.q), unit.alphabet, tol)
    return {
        "lower": evidence("unit_battery", {}, policy=tables["policy"]),
        "upper": evidence("unit_battery", {}, rho=tables["rho"]),
    }
