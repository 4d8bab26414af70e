"""The one table of named rates.

Functions stand here by name and load on first use, so that help, the checking of arguments and
the drawing of saved results need no JAX.
"""

import difflib
import functools
import inspect
import pkgutil
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

_UNIT_BATTERY_ONLY = "ehjax.channels._unit_battery:unit_battery_obstacle"
_MAX_NAMED_ORDER = 8


@dataclass(frozen=True)
class Rate:
    """A quantity that a sweep can compute.

    Attributes:
        label: Its name in a legend.
        function: The public function of a channel that computes it.
        obstacle: A function that says what keeps it from covering a channel, if anything can.
        shapes: A function of q and tol that gives the keywords that serve a small q.
        lanes: How many values of q one device takes at once. Iterative solvers get few, because
            all lanes wait for the slowest.
        simulates: Whether it takes a key, and simulates off the noiseless unit battery.
        order: The order of a Markov rate.
    """

    label: str
    function: str
    obstacle: str | None = None
    shapes: str | None = None
    lanes: int = 64
    simulates: bool = False
    order: int | None = None

    def load(self) -> Callable[..., Any]:
        return pkgutil.resolve_name(f"ehjax:{self.function}")

    def obstacle_in(self, channel: Any) -> str | None:
        return pkgutil.resolve_name(self.obstacle)(channel) if self.obstacle else None

    def sizer(self, tol: float | None) -> Callable[[float], dict[str, int]] | None:
        """The function from q to the shape keywords, if the solver has any."""
        if self.shapes is None:
            return None
        tol = tol or inspect.signature(self.load()).parameters["tol"].default or 1e-9
        return functools.partial(pkgutil.resolve_name(self.shapes), tol=tol)


def _markov(label: str, order: int) -> Rate:
    return Rate(label, "markov_rate", lanes=1, simulates=True, order=order)


RATES = {
    "genie": Rate("Genie bound", "genie_bound"),
    "leakage": Rate(
        "Leakage bound", "leakage_bound", _UNIT_BATTERY_ONLY, "ehjax.timing._leakage:leakage_shapes"
    ),
    "capacity": Rate(
        "Capacity",
        "capacity",
        shapes="ehjax.exact._capacity:capacity_shapes",
        lanes=1,
        simulates=True,
    ),
    "extended": Rate(
        "Extended modulo",
        "extended_modulo_rate",
        _UNIT_BATTERY_ONLY,
        "ehjax.timing._extended_modulo:extended_modulo_shapes",
        lanes=1,
    ),
    "modulo": Rate(
        "Modulo", "modulo_rate", _UNIT_BATTERY_ONLY, "ehjax.timing._modulo:modulo_shapes", lanes=8
    ),
    "naive": Rate("Naive i.i.d.", "naive_rate", lanes=8),
    "iid": _markov("Optimal i.i.d.", 0),
    **{f"markov{k}": _markov(f"Markov, order {k}", k) for k in range(1, _MAX_NAMED_ORDER + 1)},
    "zero-storage": Rate(
        "Zero storage", "zero_storage_capacity", "ehjax.sweeps._coverage:zero_storage_obstacle"
    ),
    "infinite-storage": Rate(
        "Infinite storage",
        "infinite_storage_capacity",
        "ehjax.sweeps._coverage:infinite_storage_obstacle",
    ),
}

# Those of these that cover the channel. They compile quickly enough for a first call.
DEFAULT_RATES = ("genie", "leakage", "capacity", "extended", "modulo")


def rate_names(rates: str | Iterable[str]) -> list[str]:
    """The table's names for rates typed in any letter case, apart by commas or spaces."""
    listed = [rates] if isinstance(rates, str) or not isinstance(rates, Iterable) else list(rates)
    if not all(isinstance(name, str) for name in listed):
        raise ValueError(f"rates must be names such as 'capacity' or 'leakage', got {rates!r:.80}")
    text = ",".join(listed).lower()
    text = re.sub(r"markov[\s_-]+(?=\d)", "markov", text)
    text = re.sub(r"[\s_]+storage", "-storage", text)
    names = [_known(word) for word in re.findall(r"[^\s,;]+", text)]
    if not names:
        raise ValueError(f"no rate was named; the rates are {', '.join(RATES)}")
    return list(dict.fromkeys(names))


def _known(name: str) -> str:
    if name in RATES:
        return name
    if order := re.fullmatch(r"markov(\d+)", name):
        if order[1] == "0":
            return "iid"
        raise ValueError(
            f"the Markov order must be from 0 to the limit of {_MAX_NAMED_ORDER}, got {order[1]}"
        )
    if name == "markov":
        raise ValueError("unknown rate 'markov'; did you mean 'markov1'? The digit is the order")
    close = [known for known, rate in RATES.items() if rate.function == name.replace("-", "_")]
    close = close or difflib.get_close_matches(name, RATES, n=1)
    close = close or [known for known in RATES if known.startswith(name)]
    hint = f"did you mean {close[0]!r}?" if close else f"the rates are {', '.join(RATES)}"
    raise ValueError(f"unknown rate {name!r:.60}; {hint}")
