"""Checks a proof of the unit-battery capacity in ball arithmetic, with no solver and no JAX.

This file is all that a reader has to trust. docs/capacity.md derives the two formulas.
"""

import json
from decimal import Decimal, InvalidOperation
from functools import reduce
from itertools import takewhile
from typing import Any, NamedTuple

from flint import arb, arb_poly, ctx, fmpq

FORMAT, VERSION = "ehjax-certificate", 1
MAX_BYTES = 2**26
MAX_TIME = 20_000  # of an attempt or an entry of ρ; the work grows as its square
MAX_ALPHABET = 2**20
_MAX_DIGITS = 400  # of a number, and the size of its exponent
_BISECTIONS = 64

Policy = list[list[tuple[int, fmpq]]]


class Verdict(NamedTuple):
    """What `verify` found.

    Attributes:
        holds: Whether lower ≤ capacity ≤ upper follows from the proof.
        reason: Why it does not; empty if it does.
        q: The harvest probability, an exact decimal.
        alphabet: The number of input symbols.
        lower: The claimed lower end, in bits per channel use.
        upper: The claimed upper end.
        digits: The leading digits of the capacity that are proved; empty if there are none.
    """

    holds: bool
    reason: str
    q: Decimal
    alphabet: int
    lower: Decimal
    upper: Decimal
    digits: str


def verify(proof: str | bytes | dict[str, Any]) -> Verdict:
    """Recompute both ends of a proof, with every rounding error enclosed.

    Args:
        proof: The JSON text of a proof, or the dictionary that `certify` returns.

    Raises:
        ValueError: If the proof is malformed or too large. A false one is a `Verdict`.
    """
    fields = _parse(json.dumps(proof) if isinstance(proof, dict) else proof)
    lower, upper = _decimal(fields["lower"], "lower"), _decimal(fields["upper"], "upper")
    rate, bound = proved_ends(fields)
    faults = []
    if not _exact(lower) <= rate:
        faults.append(f"the policy achieves {float(rate):.15g}, not the lower end {lower}")
    if not _exact(upper) >= bound:
        faults.append(f"rho gives the bound {float(bound):.15g}, not the upper end {upper}")
    pairs = zip(f"{lower:f}", f"{upper:f}", strict=False)
    shared = "".join(digit for digit, _ in takewhile(lambda pair: pair[0] == pair[1], pairs))
    digits = shared.rstrip(".") if not faults and ("." in shared or lower == upper) else ""
    q, alphabet = _decimal(fields["q"], "q"), int(_decimal(fields["alphabet"], "alphabet"))
    return Verdict(not faults, "; ".join(faults), q, alphabet, lower, upper, digits)


def proved_ends(fields: dict[str, Any]) -> tuple[fmpq, fmpq]:
    """Rationals below and above the capacity in bits, from q, alphabet, policy and rho."""
    q = _exact(_decimal(fields["q"], "q"))
    if not 0 <= q <= 1:
        raise ValueError(f"q must lie in [0, 1], got {fields['q']}")
    m = _whole(fields["alphabet"], "alphabet", 2, MAX_ALPHABET) - 1
    policy = [_row(row, k) for k, row in enumerate(_list(fields["policy"], "policy"))]
    rho = [_exact(_decimal(entry, "each entry of rho")) for entry in _list(fields["rho"], "rho")]
    # The extra bits pay for the cancellation in differences of powers of 1 − q.
    with ctx.workprec(128 + q.denom().bit_length()):
        if q in (0, 1):
            rate = bound = q * arb(m + 1).log_base(2)
        else:
            rate, bound = _rate(q, m, policy) / arb(2).log(), _bound(q, m, rho) / arb(2).log()
        return rate.lower().fmpq(), bound.upper().fmpq()


def _rate(q: fmpq, m: int, policy: Policy) -> arb:
    """(I(U;T) + log m) / E[T] in nats. Past the policy's rows every slot is an attempt."""
    end = max(k + wait for k, row in enumerate(policy) for wait, _ in row)
    empty = [arb(1 - q) ** k for k in range(end + 1)]
    attempts, output = [arb(1)] + [arb(0)] * end, {}
    information, duration = arb(0), empty[end] / q
    for k, row in enumerate(policy + [[(1, fmpq(1))]] * (end - len(policy))):
        if attempts[k].is_zero():
            continue
        for wait, chance in row:
            t, flow = k + wait, attempts[k] * chance
            w = empty[k] - empty[t]
            attempts[t] += flow
            output[t] = output.get(t, 0) + flow * w
            information += flow * w * w.log()
            duration += flow * empty[k] * wait
    information -= sum(p * p.log() for p in output.values())
    return (information + arb(m).log()) / duration


def _bound(q: fmpq, m: int, rho: list[fmpq]) -> arb:
    """A λ in nats with m Σ exp(ρ_t + M − λt) ≤ 1, where M is the longest path."""
    *head, tail = map(arb, rho)  # ρ_t is head[t − 1] up to the horizon, and `tail` after it
    horizon, log_miss = len(head), arb(1 - q).log()
    hits = [1 - arb(1 - q) ** wait for wait in range(1, horizon + 1)]
    log_hits = [hit.log() for hit in hits]
    longest: list[arb] = []  # from each of the times k + 1 … horizon
    for k in range(horizon, -1, -1):
        empty, log_empty = arb(1 - q) ** k, k * log_miss
        paths = (
            empty * hit * (log_empty + log_hit - rho_t) + onward
            for hit, log_hit, rho_t, onward in zip(hits, log_hits, head[k:], longest, strict=False)
        )
        longest.insert(0, reduce(arb.max, paths, empty * (log_empty - tail)))
    series = arb_poly([0] + [(rho_t + longest[0]).exp() for rho_t in head])

    def is_bound(rate: arb) -> bool:
        x = (-rate).exp()
        return m * (series(x) + (tail + longest[0]).exp() * x ** (horizon + 1) / (1 - x)) <= 1

    low, high = arb(0), arb(m + 1).log()  # no channel carries more than log(alphabet)
    for _ in range(_BISECTIONS):
        middle = ((low + high) / 2).mid()
        low, high = (low, middle) if is_bound(middle) else (middle, high)
    return high


def _parse(text: str | bytes) -> dict[str, Any]:
    if not isinstance(text, str | bytes):
        raise ValueError(f"expected the JSON text of a proof, got {type(text).__name__}")
    if len(text) > MAX_BYTES:
        raise ValueError(f"the proof is larger than the limit of {MAX_BYTES:,} bytes")
    try:
        text = text.removeprefix("\ufeff") if isinstance(text, str) else text
        fields = json.loads(text, parse_float=str, object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"the proof is not valid JSON: {error}") from None
    if not isinstance(fields, dict) or fields.get("format") != FORMAT:
        raise ValueError(f"this is not a proof: its format is not {FORMAT!r}")
    for name in ("version", "q", "alphabet", "lower", "upper", "policy", "rho"):
        if name not in fields:
            raise ValueError(f"the proof has no {name!r}")
    if _decimal(fields["version"], "version") != VERSION:
        raise ValueError(f"the proof has version {fields['version']!r:.30}; this reads {VERSION}")
    return fields


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    # A reader could take the first of two claims for the one that was checked.
    if len(dict(pairs)) < len(pairs):
        raise ValueError("a key stands twice")
    return dict(pairs)


def _row(row: Any, k: int) -> list[tuple[int, fmpq]]:
    """The waits from time k and their probabilities, which sum to exactly 1."""
    name = f"row {k} of the policy"
    if not all(isinstance(pair, list) and len(pair) == 2 for pair in _list(row, name)):
        raise ValueError(f"{name} must hold pairs [wait, weight]")
    waits = [_whole(wait, f"a wait in {name}", 1, MAX_TIME - k) for wait, _ in row]
    weights = [_exact(_decimal(weight, f"a weight in {name}")) for _, weight in row]
    total = sum(weights)
    if min(weights) < 0 or total == 0:
        raise ValueError(f"the weights in {name} must not be negative, nor all 0")
    return [(wait, weight / total) for wait, weight in zip(waits, weights, strict=True) if weight]


def _list(value: Any, name: str) -> list[Any]:
    if not (isinstance(value, list) and 1 <= len(value) <= MAX_TIME):
        raise ValueError(f"{name} must be a list of 1 to the limit of {MAX_TIME:,} entries")
    return value


def _whole(value: Any, name: str, least: int, most: int) -> int:
    number = _decimal(value, name)
    if not (least <= number <= most and number == int(number)):
        raise ValueError(f"{name} must be a whole number from {least} to {most}, got {number:.20}")
    return int(number)


def _decimal(value: Any, name: str) -> Decimal:
    try:
        number = Decimal(str(value))
    except InvalidOperation:
        number = Decimal("NaN")
    if not number.is_finite() or max(len(str(value)), abs(number.adjusted())) > _MAX_DIGITS:
        raise ValueError(f"{name} must be a finite decimal, not overlong; got {value!r:.40}")
    return number


def _exact(number: Decimal) -> fmpq:
    return fmpq(*number.as_integer_ratio())
