"""Writes a proof of a bracket on the capacity, for the package `checker` to check.

Both ends come from the checker's own evaluation, so a solver's rounding plays no part in them.
"""

import math
import warnings
from decimal import Decimal, InvalidOperation
from typing import Any

import jax
import numpy as np
from flint import fmpq

from ehjax.channels._batching import Channel, check_channel, grid_shape, require_channel
from ehjax.channels._description import describe
from ehjax.channels._energy_harvesting import EnergyHarvestingChannel
from ehjax.channels.noise._real_output import default_width
from ehjax.core._checks import flag, tolerance, whole_number
from ehjax.exact._capacity import unit_battery_tables
from ehjax.finite_state._effort import EFFORTS
from ehjax.proofs._offers import Offer, offers
from ehjax.proofs._packing import rounded_outwards
from ehjax.proofs.checker import _channel as checked
from ehjax.proofs.checker._methods import proved_bits, read_evidence
from ehjax.proofs.checker._reading import Unproved
from ehjax.proofs.checker._verify import (
    FORMAT,
    UNIT_BATTERY_VERSION,
    ends_of,
    least_version,
    proved_ends,
)

_TRIVIAL = {"lower": {"method": "zero"}, "upper": {"method": "alphabet"}}
_NOTICEABLE = 1e-5  # bits by which a proof may fall short of a search without a warning


class _Default(float):
    """A released default, which can be told from the same number when a user gives it."""


_DEFAULT_TOL = _Default(1e-9)


def certify(
    q: Channel | str | float,
    *,
    alphabet: int = 2,
    tol: float | None = _DEFAULT_TOL,
    feedback: bool = False,
    effort: int = 1,
) -> dict[str, Any]:
    """A proof of the bracket that `capacity` gives, which `verify` checks without the solvers.

    Args:
        q: Any single channel. Or, for the noiseless unit battery, one harvest probability. Numbers
            are read as exact decimals: `"0.1"` and `0.1` are one tenth.
        alphabet: With a harvest probability, the number of input symbols.
        tol: The bracket width wanted, in bits. With a `GaussianNoise` the default is that of
            `capacity`. A proof that falls short of it still holds.
        feedback: Whether the transmitter sees the outputs.
        effort: The most to spend on a bracket that does not close, from 0 to 3, as for `capacity`.

    Returns:
        A dictionary for `json.dump`. `"lower"` and `"upper"` are decimal strings that enclose the
        capacity in bits per channel use. The rest names the channel and holds the evidence.
    """
    if isinstance(q, Channel) or np.ndim(np.array(q, object)) > 1:
        if alphabet != 2:
            raise ValueError("a channel has its own alphabet, so leave that argument out")
        return certify_channel(require_channel(q), None, feedback, effort, tol)  # type: ignore
    try:
        exact_q = Decimal(str(q))
    except InvalidOperation:
        raise ValueError(
            f"q must be a channel, or one decimal number such as '0.5', got {q!r:.60}"
        ) from None
    channel = EnergyHarvestingChannel(float(exact_q), alphabet=alphabet)
    return certify_channel(channel, str(exact_q), feedback, effort, tol)


def certify_channel(
    channel: Channel, exact_q: str | None, feedback: bool, effort: int, tol: float | None
) -> dict[str, Any]:
    """`exact_q` may give the channel's q to more digits than a float holds."""
    effort = whole_number(effort, "effort", 0, len(EFFORTS) - 1)
    feedback = flag(feedback, "feedback")
    with jax.enable_x64(True):
        if tol is None or tol is _DEFAULT_TOL:
            tol = 1e-9 if channel._gaussian is None else default_width(channel._gaussian)
        tol = float(tolerance(tol))
        if shape := grid_shape(channel):
            raise ValueError(f"a proof is about one channel, but this is a batch of shape {shape}")
        description = _claimed(describe(channel)) | ({} if exact_q is None else {"q": exact_q})
        if not feedback and _is_the_papers(description):
            return _unit_battery_proof(str(description["q"]), int(description["alphabet"]), tol)
        read = checked.read_channel(description)
        found = offers(check_channel(channel), read, feedback, effort, tol)
        lower, lower_evidence = _best("lower", found["lower"], read, feedback)
        upper, upper_evidence = _best("upper", found["upper"], read, feedback)
    fields = {
        "channel": description,
        "feedback": feedback,
        **rounded_outwards(lower, upper),
        "lower_evidence": lower_evidence,
        "upper_evidence": upper_evidence,
    }
    return {"format": FORMAT, "version": least_version(fields), **fields}


def _claimed(description: dict[str, Any]) -> dict[str, Any]:
    """Without what narrows the search, and changes no capacity."""
    return {
        name: _claimed(value) if isinstance(value, dict) else value
        for name, value in description.items()
        if name not in ("strategies", "bins")
    }


def _is_the_papers(description: dict[str, Any]) -> bool:
    paper = describe(EnergyHarvestingChannel(0.5))
    keys = (paper.keys() | description.keys()) - {"q", "alphabet"}
    return all(description.get(key) == paper.get(key) for key in keys)


def _unit_battery_proof(q: str, alphabet: int, tol: float) -> dict[str, Any]:
    claim, tables = {"q": q, "alphabet": alphabet}, unit_battery_tables(float(q), alphabet, tol)
    ends = rounded_outwards(*proved_ends(claim | tables))
    return {"format": FORMAT, "version": UNIT_BATTERY_VERSION, **claim, **ends, **tables}


def _best(
    end: str, found: list[Offer], channel: checked.Channel | checked.RealOutput, feedback: bool
) -> tuple[fmpq, dict[str, Any]]:
    """The best end that any offer proves, and its evidence. One that cannot win is not checked."""
    sign = 1 if end == "lower" else -1

    def claim(evidence: dict[str, Any]) -> fmpq:
        least, most = ends_of(proved_bits(end, channel, feedback, read_evidence(end, evidence)))
        # Another machine may add in another order, which moves a ball by less than its radius.
        return (least if end == "lower" else most) - sign * (most - least) / 2

    best, kept, cause = claim(_TRIVIAL[end]), _TRIVIAL[end], "its tables prove no more"
    for offer in sorted(found, key=lambda offer: -sign * offer.bits):
        if sign * offer.bits <= sign * float(best):
            continue
        try:
            evidence = offer.write()
            proved = claim(evidence)
        except (Unproved, ValueError) as error:
            if math.isnan(offer.bits):
                raise ValueError(f"this channel's {end} end cannot be proved: {error}") from None
            cause = str(error)
            continue
        if sign * proved > sign * best:
            best, kept = proved, evidence
    missed = max((sign * (offer.bits - float(best)) for offer in found), default=0)
    if missed > _NOTICEABLE:
        message = (
            f"the proof's {end} end is {missed:.2g} bits looser than that of capacity: {cause}"
        )
        warnings.warn(message, stacklevel=4)
    return best, kept
