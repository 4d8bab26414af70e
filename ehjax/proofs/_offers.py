"""Runs the searches of `capacity`, and offers what they find as evidence for either end."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ehjax.channels._batching import Channel
from ehjax.channels._energy_harvesting import EnergyHarvestingChannel
from ehjax.channels._unit_battery import unit_battery_obstacle
from ehjax.core._entropy import LN2
from ehjax.exact._evidence import unit_battery_tables
from ehjax.finite_state.memoryless._judge import Budget
from ehjax.finite_state.memoryless._search import search_memoryless
from ehjax.methods._candidate import Candidate
from ehjax.methods._genie import genie_tables
from ehjax.methods._known_ends import known_bounds, known_rates
from ehjax.methods._ladder import best_candidates
from ehjax.methods._storage import infinite_storage_tables
from ehjax.proofs._packing import evidence
from ehjax.proofs.checker import _channel as checked
from ehjax.proofs.checker._harvesting import Harvesting
from ehjax.proofs.checker._reading import Unproved

# Anything less would drown in the radius of a ball, and its whole mixture would not surely fit.
_LEAST_BELIEF, _LEAST_WEIGHT = 1e-110, 1e-15

_search_memoryless = jax.jit(search_memoryless)


class Offer(NamedTuple):
    """Evidence is written only if it is wanted. `bits` is what it should prove; NaN if unknown."""

    bits: float
    write: Callable[[], dict[str, Any]]


def offers(
    channel: Channel, read: checked.Channel, feedback: bool, effort: int, tol: float
) -> dict[str, list[Offer]]:
    """For each end. `read` is the checker's reading of the same single, checked channel."""
    if closing := _memoryless(read) or _unit_battery(channel, tol):
        return {end: [Offer(math.nan, lambda one=one: one)] for end, one in closing.items()}
    found = best_candidates(channel, feedback, effort, tol)
    rates, bounds = (
        [Offer(float(one.nats) / LN2, lambda one=one: written(one)) for one in end.values()]
        for end in found
    )
    known = {
        name: float(bits) for name, bits in (known_rates(channel) | known_bounds(channel)).items()
    }
    bounds.append(Offer(known["genie"], lambda: _genie(channel)))
    if isinstance(channel, EnergyHarvestingChannel) and isinstance(read, Harvesting):
        bounds.append(Offer(known["infinite_storage"], lambda: _infinite_storage(channel, read)))
        if "modulo" in known:  # the unit battery's best policy does at least as well
            rates.append(Offer(known["modulo"], lambda: _unit_battery_ends(channel, tol)["lower"]))
    return {"lower": rates, "upper": bounds}


def written(candidate: Candidate) -> dict[str, Any]:
    name, _, view, found, sizes = candidate
    tables: dict[str, Any] = {key: np.asarray(table) for key, table in found._asdict().items()}
    if name == "revealed":
        return evidence(name, {"policy": tables["policy"], "values": tables["values"]})
    if "beliefs" in tables:
        beliefs = np.where(tables["beliefs"] < _LEAST_BELIEF, 0, tables["beliefs"])
        beliefs[: beliefs.shape[1]] = np.eye(beliefs.shape[1])
        weights = np.where(tables["weights"] < _LEAST_WEIGHT, 0, tables["weights"])
        tables |= {"beliefs": beliefs, "weights": weights}
    if name in ("window", "plans"):
        return evidence(name, tables, past=sizes.past, noise_slots=sizes.noise)
    if name == "dual":
        return evidence(name, tables)
    tables["strategies"] = view.strategies
    if name == "source":
        return evidence(name, tables, output_slots=sizes.outputs, noise_slots=sizes.noise)
    if name == "blind_controller":
        # Nodes of one phase have the same live states, and share a policy.
        _, first, clock = np.unique(tables["live"], return_index=True, return_inverse=True, axis=0)
        blind = {"policy": tables["policy"][first], "update": tables["update"][:, :, 0]}
        tables |= blind | {"clock": clock.ravel()}
    return evidence(name, tables)


def _memoryless(read: checked.Channel) -> dict[str, dict[str, Any]] | None:
    try:
        rows = read.rows().mid
    except Unproved:
        return None
    overspent = None if isinstance(read, Harvesting) else read.overspent
    budget = (
        None if overspent is None else Budget(jnp.array(overspent.astype(float)), jnp.zeros(()))
    )
    law, test_law, multiplier = _search_memoryless(rows, budget)
    return {
        "lower": evidence("memoryless", {"law": law}),
        "upper": evidence("memoryless", {"test_law": test_law, "multiplier": abs(multiplier)}),
    }


def _unit_battery(channel: Channel, tol: float) -> dict[str, dict[str, Any]] | None:
    if isinstance(channel, EnergyHarvestingChannel) and not unit_battery_obstacle(channel):
        return _unit_battery_ends(channel, tol)
    return None


def _unit_battery_ends(channel: EnergyHarvestingChannel, tol: float) -> dict[str, dict[str, Any]]:
    tables = unit_battery_tables(float(channel.q), channel.alphabet, tol)
    return {
        "lower": evidence("unit_battery", {}, policy=tables["policy"]),
        "upper": evidence("unit_battery", {}, rho=tables["rho"]),
    }


def _genie(channel: Channel) -> dict[str, Any]:
    _, test_law, values = genie_tables(channel)
    return evidence("genie", {"test_law": test_law, "values": values})


def _infinite_storage(channel: EnergyHarvestingChannel, read: Harvesting) -> dict[str, Any]:
    _, test_law, multiplier = infinite_storage_tables(channel)
    # The values make the mean harvest, counted with their change, the same in every mode.
    arrivals = read.arrivals.astype(float)
    equations = np.column_stack([np.eye(read.modes) - arrivals.sum(2), np.ones(read.modes)])
    values = np.linalg.lstsq(equations, arrivals.sum(1) @ np.arange(arrivals.shape[2]))[0][:-1]
    tables = {"test_law": test_law, "multiplier": abs(multiplier), "values": values}
    return evidence("infinite_storage", tables)
