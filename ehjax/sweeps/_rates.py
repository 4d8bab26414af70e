"""The one table of named rates.

Each function stands behind a `lambda`, so that its module loads on first use. Help and the
drawing of saved results then need no JAX, and a program that was kept needs no solver.
"""

import difflib
import functools
import inspect
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import ehjax

_MAX_NAMED_ORDER = 8

Deferred = Callable[[], Callable[..., Any]]


@dataclass(frozen=True)
class Rate:
    """A quantity that a sweep can compute.

    Attributes:
        label: Its name in a legend.
        function: The public function of a channel that computes it.
        needs: A function that says what keeps it from covering a channel, if anything can.
        shapes: A function of q and tol that gives the keywords that serve a small q.
        lanes: How many values of q one device takes at once. Iterative solvers get few, because
            all lanes wait for the slowest.
        searches: Whether it takes a key, and off the noiseless unit battery runs a search that
            must see the channel.
        order: The order of a Markov rate.
    """

    label: str
    function: Deferred
    needs: Deferred | None = None
    shapes: Deferred | None = None
    lanes: int = 64
    searches: bool = False
    order: int | None = None

    def obstacle_in(self, channel: Any) -> str | None:
        return self.needs()(channel) if self.needs else None

    def sizer(self, tol: float | None) -> Callable[[float], dict[str, int]] | None:
        """The function from q to the shape keywords, if the solver has any."""
        if self.shapes is None:
            return None
        tol = tol or inspect.signature(self.function()).parameters["tol"].default or 1e-9
        return functools.partial(self.shapes(), tol=tol)


def _coverage():  # noqa: ANN202 (left to inference, so that the names below are checked)
    from ehjax.sweeps import _coverage

    return _coverage


def _shapes():  # noqa: ANN202
    from ehjax.sweeps import _shapes

    return _shapes


def _markov(label: str, order: int) -> Rate:
    return Rate(
        label,
        lambda: ehjax.markov_rate,
        lambda: _coverage().no_budget,
        lanes=1,
        searches=True,
        order=order,
    )


RATES = {
    "genie": Rate("Genie bound", lambda: ehjax.genie_bound, lambda: _coverage().no_budget),
    "leakage": Rate(
        "Leakage bound",
        lambda: ehjax.leakage_bound,
        lambda: _coverage().unit_battery,
        lambda: _shapes().leakage_shapes,
    ),
    "capacity": Rate(
        "Capacity",
        lambda: ehjax.capacity,
        shapes=lambda: _shapes().capacity_shapes,
        lanes=1,
        searches=True,
    ),
    "extended": Rate(
        "Extended modulo",
        lambda: ehjax.extended_modulo_rate,
        lambda: _coverage().unit_battery,
        lambda: _shapes().extended_modulo_shapes,
        lanes=1,
    ),
    "modulo": Rate(
        "Modulo",
        lambda: ehjax.modulo_rate,
        lambda: _coverage().unit_battery,
        lambda: _shapes().modulo_shapes,
        lanes=8,
    ),
    "naive": Rate(
        "Naive i.i.d.",
        lambda: ehjax.naive_rate,
        lambda: _coverage().no_budget,
        lanes=8,
    ),
    "iid": _markov("Optimal i.i.d.", 0),
    **{f"markov{k}": _markov(f"Markov, order {k}", k) for k in range(1, _MAX_NAMED_ORDER + 1)},
    "zero-storage": Rate(
        "Zero storage",
        lambda: ehjax.zero_storage_capacity,
        lambda: _coverage().zero_storage,
    ),
    "infinite-storage": Rate(
        "Infinite storage",
        lambda: ehjax.infinite_storage_capacity,
        lambda: _coverage().infinite_storage,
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
    # The name of a function begins with that of its rate, as in extended_modulo_rate.
    close = [known for known in RATES if name.replace("_", "-").startswith(known)]
    close = close or difflib.get_close_matches(name, RATES, n=1)
    close = close or [known for known in RATES if known.startswith(name)]
    hint = f"did you mean {close[0]!r}?" if close else f"the rates are {', '.join(RATES)}"
    raise ValueError(f"unknown rate {name!r:.60}; {hint}")
