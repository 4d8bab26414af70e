"""Reads the text and the numbers of a proof, and refuses what is malformed or too large."""

import json
from collections.abc import Iterable
from decimal import Decimal, InvalidOperation
from typing import Any

from flint import fmpq

MAX_BYTES = 2**28
MAX_ENTRIES = 2**25  # of any one table, stored or computed
MAX_STEPS = 2**34  # of the work on one end, each about an operation on one entry
_MAX_LISTED_BYTES, _MAX_ITEMS = 2**26, 2**22  # a longer file must be mostly packed tables
_MAX_DIGITS = 400  # of a number, and the size of its exponent


class Unproved(Exception):
    """The evidence is well formed, but says nothing about this channel."""


def require(condition: Any, otherwise: str) -> None:
    if not condition:
        raise Unproved(otherwise)


def afford(what: str, entries: int, steps: int = 0) -> None:
    """Refuse, before it starts, work on tables of this many entries that takes this many steps."""
    for amount, limit, unit in (entries, MAX_ENTRIES, "table entries"), (steps, MAX_STEPS, "steps"):
        if amount > limit:
            raise ValueError(f"{what} needs more than the limit of {limit:,} {unit}")


def parse(text: Any) -> Any:
    """JSON, with each fraction left as the text that was written."""
    if not isinstance(text, str | bytes):
        raise ValueError(f"expected the JSON text of a proof, got {type(text).__name__}")
    if len(text) > MAX_BYTES:
        raise ValueError(f"the proof is larger than the limit of {MAX_BYTES:,} bytes")
    if len(text) > _MAX_LISTED_BYTES:
        items = sum(map(text.count, ",[")) if isinstance(text, str) else sum(map(text.count, b",["))
        if items > _MAX_ITEMS:
            raise ValueError(f"the proof lists more than the limit of {_MAX_ITEMS:,} items")
    try:
        text = text.removeprefix("\ufeff") if isinstance(text, str) else text
        return json.loads(text, parse_float=str, object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"the proof is not valid JSON: {error}") from None


def with_keys(
    value: Any, name: str, keys: Iterable[str], optional: Iterable[str] = ()
) -> dict[str, Any]:
    """An object with just these keys. A reader could take any other for part of the claim."""
    if not isinstance(value, dict):
        raise ValueError(f"{name} must be a JSON object")
    for key in sorted((value.keys() ^ set(keys)) - set(optional)):
        raise ValueError(f"{name} has {'an unknown key' if key in value else 'no'} {key!r:.40}")
    return value


def one_of(value: Any, key: str, name: str, choices: Iterable[str]) -> str:
    choice = value.get(key) if isinstance(value, dict) else None
    if not isinstance(choice, str) or choice not in choices:
        raise ValueError(f"{name} needs a {key!r} among {', '.join(choices)}; got {choice!r:.40}")
    return choice


def decimal(value: Any, name: str) -> Decimal:
    try:
        number = Decimal(str(value))
    except InvalidOperation:
        number = Decimal("NaN")
    if not number.is_finite() or max(len(str(value)), abs(number.adjusted())) > _MAX_DIGITS:
        raise ValueError(f"{name} must be a finite decimal, not overlong; got {value!r:.40}")
    return number


def rational(value: Any, name: str) -> fmpq:
    return fmpq(*decimal(value, name).as_integer_ratio())


def probability(value: Any, name: str) -> fmpq:
    if not 0 <= (number := rational(value, name)) <= 1:
        raise ValueError(f"{name} must lie in [0, 1], got {value}")
    return number


def whole(value: Any, name: str, least: int, most: int) -> int:
    number = decimal(value, name)
    if not (least <= number <= most and number == int(number)):
        raise ValueError(f"{name} must be a whole number from {least} to {most}, got {number:.20}")
    return int(number)


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool):
        raise ValueError(f"{name} must be true or false, got {value!r:.40}")
    return value


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    # A reader could take the first of two claims for the one that was checked.
    if len(dict(pairs)) < len(pairs):
        raise ValueError("a key stands twice")
    return dict(pairs)
