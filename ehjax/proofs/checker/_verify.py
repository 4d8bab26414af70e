"""Checks a proof in ball arithmetic, with no solver and no JAX.

This package is all that a reader has to trust. docs/proofs.md is the guide to it.
"""

import json
from decimal import Decimal
from itertools import takewhile
from typing import Any, NamedTuple

from flint import arb, ctx, fmpq

from ehjax.proofs.checker._reading import (
    Unproved,
    decimal,
    flag,
    parse,
    probability,
    rational,
    whole,
    with_keys,
)
from ehjax.proofs.checker._unit_battery import policy_bits, read_policy, read_rho, rho_bits

FORMAT = "ehjax-certificate"
UNIT_BATTERY_VERSION, _LATEST_VERSION = 1, 4
MAX_ALPHABET = 2**20
_KEYS = "format version channel feedback lower upper lower_evidence upper_evidence"
_UNIT_BATTERY_KEYS = "format version q alphabet lower upper policy rho"
# The keys, kinds of channel and methods that a reader of version 2 does not know.
_SINCE_3 = {"start", "receiver_sees", "CausalStateChannel", "delay", "heard", "clean", "merged"}
_SINCE_3 |= {"clocked_dual", "codeword", "throughput", "virtual_battery", "GaussianNoise"}
_SINCE_4 = {"observed", "imag", "lattice", "belief_delay", "hidden_source"}


class _Findings(NamedTuple):
    holds: bool
    reason: str
    q: Decimal | None
    alphabet: int
    lower: Decimal
    upper: Decimal
    digits: str


class Verdict(_Findings):
    """What `verify` found. It is true if the proof holds, and unpacks to its first seven fields.

    Attributes:
        holds: Whether lower ≤ capacity ≤ upper follows from the proof.
        reason: Why it does not; empty if it does.
        q: The harvest probability, an exact decimal; None if the channel has none.
        alphabet: The number of input symbols.
        lower: The claimed lower end, in bits per channel use.
        upper: The claimed upper end.
        digits: The leading digits of the capacity that are proved; empty if there are none.
        channel: The channel, in words.
        feedback: Whether the claim is about the capacity with feedback.
    """

    channel: str = ""
    feedback: bool = False

    def __bool__(self) -> bool:
        return self.holds

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, channel={self.channel!r}, feedback={self.feedback})"


def verify(proof: str | bytes | dict[str, Any]) -> Verdict:
    """Recompute both ends of a proof, with every rounding error enclosed.

    Args:
        proof: The JSON text of a proof, or the dictionary that `certify` returns.

    Returns:
        A verdict that is true if the proof holds. Its `channel`, `feedback`, `lower` and `upper`
        say what was claimed, and its `reason` why a false proof fails.

    Raises:
        ValueError: If the proof is malformed or too large. A false one is a `Verdict`.
    """
    fields = parse(json.dumps(proof, default=str) if isinstance(proof, dict) else proof)
    if not isinstance(fields, dict) or fields.get("format") != FORMAT:
        raise ValueError(f"this is not a proof: its format is not {FORMAT!r}")
    if "version" not in fields:
        raise ValueError("the proof has no 'version'")
    version = decimal(fields["version"], "version")
    if version not in range(UNIT_BATTERY_VERSION, _LATEST_VERSION + 1):
        raise ValueError(f"the proof has version {fields['version']!r:.30}; this reads 1 to 4")
    return _unit_battery(fields) if version == UNIT_BATTERY_VERSION else _any_channel(fields)


def proved_ends(fields: dict[str, Any]) -> tuple[fmpq, fmpq]:
    """Rationals below and above the unit battery's capacity, from q, alphabet, policy and rho."""
    q = probability(fields["q"], "q")
    alphabet = whole(fields["alphabet"], "alphabet", 2, MAX_ALPHABET)
    policy, rho = read_policy(fields["policy"]), read_rho(fields["rho"])
    return ends_of(policy_bits(q, alphabet, policy))[0], ends_of(rho_bits(q, alphabet, rho))[1]


def least_version(fields: dict[str, Any]) -> int:
    """The oldest version that can hold a well-formed proof about any channel."""
    words = _words(fields["channel"])
    for evidence in fields["lower_evidence"], fields["upper_evidence"]:
        words |= {*evidence, evidence["method"]}
    return 4 if words & _SINCE_4 else 3 if words & _SINCE_3 else 2


def _words(part: Any) -> set[str]:
    """The keys and kinds in the description of a channel, at any depth."""
    if not isinstance(part, dict):
        return set()
    return {*part, part.get("kind", "")}.union(*map(_words, part.values()))


def ends_of(bits: arb) -> tuple[fmpq, fmpq]:
    with ctx.workprec(256):
        return bits.lower().fmpq(), bits.upper().fmpq()


def _unit_battery(fields: dict[str, Any]) -> Verdict:
    with_keys(fields, "the proof", _UNIT_BATTERY_KEYS.split())
    lower, upper = rational(fields["lower"], "lower"), rational(fields["upper"], "upper")
    rate, bound = proved_ends(fields)
    faults = []
    if not lower <= rate:
        faults.append(
            f"the policy achieves {float(rate):.15g}, not the lower end {fields['lower']}"
        )
    if not upper >= bound:
        faults.append(
            f"rho gives the bound {float(bound):.15g}, not the upper end {fields['upper']}"
        )
    verdict = _verdict(fields, faults, fields["q"], int(decimal(fields["alphabet"], "alphabet")))
    verdict.channel = f"the unit battery, q = {verdict.q}, alphabet {verdict.alphabet}"
    return verdict


def _any_channel(fields: dict[str, Any]) -> Verdict:
    # A proof for the unit battery is checked without NumPy.
    from ehjax.proofs.checker._channel import in_words, read_channel
    from ehjax.proofs.checker._methods import proved_bits, read_evidence

    with_keys(fields, "the proof", _KEYS.split())
    feedback = flag(fields["feedback"], "feedback")
    claims = {end: rational(fields[end], end) for end in ("lower", "upper")}
    evidence = {end: read_evidence(end, fields[f"{end}_evidence"]) for end in claims}
    channel, faults = read_channel(fields["channel"]), []
    if (version := decimal(fields["version"], "version")) < (needed := least_version(fields)):
        raise ValueError(f"the proof says version {version}, but needs version {needed}")
    for end, claim in claims.items():
        subject = f"the {evidence[end].fields['method']!r} evidence"
        try:
            least, most = ends_of(proved_bits(end, channel, feedback, evidence[end]))
        except Unproved as cause:
            faults.append(f"{subject} proves no {end} end: {cause}")
            continue
        proved, follows = (least, claim <= least) if end == "lower" else (most, claim >= most)
        if not follows:
            faults.append(
                f"{subject} gives {float(arb(proved)):.15g}, not the {end} end {fields[end]}"
            )
    verdict = _verdict(fields, faults, fields["channel"].get("q"), channel.inputs)
    verdict.channel, verdict.feedback = in_words(fields["channel"]), feedback
    return verdict


def _verdict(fields: dict[str, Any], faults: list[str], q: Any, alphabet: int) -> Verdict:
    lower, upper = decimal(fields["lower"], "lower"), decimal(fields["upper"], "upper")
    pairs = zip(f"{lower:f}", f"{upper:f}", strict=False)
    shared = "".join(digit for digit, _ in takewhile(lambda pair: pair[0] == pair[1], pairs))
    digits = shared.rstrip(".") if not faults and ("." in shared or lower == upper) else ""
    q = None if q is None else decimal(q, "q")
    return Verdict(not faults, "; ".join(faults), q, alphabet, lower, upper, digits)
