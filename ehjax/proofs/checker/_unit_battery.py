"""Both ends for the noiseless unit battery, in bits. docs/capacity.md derives the two formulas."""

from functools import reduce
from typing import Any

from flint import arb, arb_poly, ctx, fmpq

from ehjax.proofs.checker._reading import rational, whole

MAX_TIME = 20_000  # of an attempt or an entry of ρ; the work grows as its square
_BISECTIONS = 64

Policy = list[list[tuple[int, fmpq]]]


def read_policy(rows: Any) -> Policy:
    return [_row(row, k) for k, row in enumerate(_list(rows, "policy"))]


def read_rho(entries: Any) -> list[fmpq]:
    return [rational(entry, "each entry of rho") for entry in _list(entries, "rho")]


def policy_bits(q: fmpq, alphabet: int, policy: Policy) -> arb:
    with _precision(q):
        if q in (0, 1):
            return q * arb(alphabet).log_base(2)
        return _rate(q, alphabet - 1, policy) / arb(2).log()


def rho_bits(q: fmpq, alphabet: int, rho: list[fmpq]) -> arb:
    with _precision(q):
        if q in (0, 1):
            return q * arb(alphabet).log_base(2)
        return _bound(q, alphabet - 1, rho) / arb(2).log()


def _precision(q: fmpq) -> Any:
    """The extra bits pay for the cancellation in differences of powers of 1 − q."""
    return ctx.workprec(128 + q.denom().bit_length())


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


def _row(row: Any, k: int) -> list[tuple[int, fmpq]]:
    """The waits from time k and their probabilities, which sum to exactly 1."""
    name = f"row {k} of the policy"
    if not all(isinstance(pair, list) and len(pair) == 2 for pair in _list(row, name)):
        raise ValueError(f"{name} must hold pairs [wait, weight]")
    waits = [whole(wait, f"a wait in {name}", 1, MAX_TIME - k) for wait, _ in row]
    weights = [rational(weight, f"a weight in {name}") for _, weight in row]
    total = sum(weights)
    if min(weights) < 0 or total == 0:
        raise ValueError(f"the weights in {name} must not be negative, nor all 0")
    return [(wait, weight / total) for wait, weight in zip(waits, weights, strict=True) if weight]


def _list(value: Any, name: str) -> list[Any]:
    if not (isinstance(value, list) and 1 <= len(value) <= MAX_TIME):
        raise ValueError(f"{name} must be a list of 1 to the limit of {MAX_TIME:,} entries")
    return value
