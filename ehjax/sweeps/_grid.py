"""Grids as people type them: lists, and ranges start:stop:step with the stop included."""

import decimal
import logging
import math
import re
from decimal import Decimal

MAX_ROWS = 2_000_000

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan|inf|infinity)", re.IGNORECASE)
# "0,5" and "0,05" but not "0,0.5", nor "0,1", which is the two ends of the range.
_DECIMAL_COMMA = re.compile(r"(?<![\w.-])0,(?!1(?![\d:]))(\d+)(?![\w.])")

_log = logging.getLogger("ehjax")


def parse_grid(text: str, name: str, *, probabilities: bool = True) -> list[float]:
    """The values of `0.1, 0.5`, `0.05:0.95:0.01` or `1:4`, or of several of these.

    Ranges are stepped in decimal, so that their points are the floats of the numbers meant.
    Among probabilities `0,5` is a slip of the decimal point, and a step of 1 is never meant.
    """
    text = re.sub(r"\s*:\s*", ":", text.strip()).replace("−", "-")
    if probabilities:
        refuse_decimal_comma(text, name)
        if text == "0,1":
            _log.warning("%s 0,1 is read as the two values 0 and 1; one tenth is 0.1", name)
    values: list[float] = []
    for item in re.findall(r"[^\s,;]+", text):
        if ":" in item:
            values += _range(item, name, len(values), needs_step=probabilities)
        else:
            values.append(float(parse_number(item, name)))
    if not values:
        raise ValueError(f"the grid of {name} is empty; it needs at least one value")
    return values


def parse_number(text: str, name: str) -> Decimal:
    if not _NUMBER.fullmatch(text):
        hint = "; write the decimal point as a point" if re.search(r"\d,\d", text) else ""
        raise ValueError(f"{name} must be a number, got {text!r:.60}{hint}")
    try:
        number = Decimal(text)
        in_range = not number.is_finite() or not number or 1e-308 < abs(float(number)) < math.inf
    except decimal.InvalidOperation:
        number, in_range = Decimal(), False
    if not in_range:
        raise ValueError(f"{name} = {text:.60} is outside the range of floats, 1e-308 to 1e308")
    return number


def refuse_decimal_comma(text: str, name: str) -> None:
    if found := _DECIMAL_COMMA.search(text):
        raise ValueError(
            f"{name} holds {found[0]:.60}, but a comma separates values; "
            f"write the decimal point as a point: 0.{found[1]:.60}"
        )


def check_size(count: int, what: str, limit: int = MAX_ROWS) -> None:
    if count > limit:
        size = f"{count:,}" if count < 10**15 else f"about 10^{math.log10(count):.0f}"
        raise ValueError(f"the grid would have {size} {what}, past the limit of {limit:,}")


def _range(text: str, name: str, before: int, *, needs_step: bool) -> list[float]:
    parts = text.split(":")
    if len(parts) == 2 and not needs_step:
        parts.append("1")
    if len(parts) != 3:
        raise ValueError(f"a range of {name} is written start:stop:step, got {text!r:.60}")
    start, stop, step = (parse_number(part, f"each part of a range of {name}") for part in parts)
    if not all(number.is_finite() for number in (start, stop, step)):
        raise ValueError(f"the range {text:.60} of {name} must hold finite numbers")
    count = _count(start, stop, step)
    if text.count(":") == 1:
        if (stop - start) != math.floor(stop - start):
            raise ValueError(
                f"steps of 1 miss the stop of the range {text:.60} of {name}; write start:stop:step"
            )
    elif _count(start, step, stop) > max(count, 1):
        # Read in MATLAB's order it has more points, so that is almost surely what was meant.
        raise ValueError(
            f"the range {text:.60} of {name} looks like MATLAB's start:step:stop, but the order "
            f"here is start:stop:step, in which it has {count} point{'s' * (count != 1)}; "
            f"write {start}:{step}:{stop}, or list the values"
        )
    if step == 0:
        raise ValueError(f"the range {text:.60} of {name} has step 0; the step must be above 0")
    if count == 0:
        raise ValueError(
            f"the range {text:.60} of {name} is empty: "
            f"steps of {step} never lead from {start} to {stop}"
        )
    check_size(before + count, f"values of {name}")
    return [float(start + index * step) for index in range(count)]


def _count(start: Decimal, stop: Decimal, step: Decimal) -> int:
    return max(math.floor((stop - start) / step) + 1, 0) if step else 0
