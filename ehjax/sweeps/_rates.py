"""The one table of named rates, and the columns that a sweep of them has.

Each rate names its function, whose module loads on first use. Help and the drawing of saved
results then need no JAX, and a program that was kept needs no solver.
"""

import difflib
import re
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from typing import Any

import ehjax
from ehjax.channels._variants import SETTINGS, Trait

FIGURES = ("value", "lower", "upper", "stderr", "converged")
# Every other column is a setting. Only `ehjax throughput` writes the last.
RESULT_COLUMNS = ("q", "rate", *FIGURES, "feedback", "quantised_only", "outage_share")
_MAX_NAMED_ORDER = 8


@dataclass(frozen=True)
class Rate:
    """A quantity that a sweep can compute.

    Attributes:
        label: Its name in a legend.
        public_name: That of the function of a channel that computes it.
        needs: If it covers only energy-harvesting channels, the traits that they must have.
        lanes: How many values of q one device takes at once. Iterative solvers get few, because
            all lanes wait for the slowest.
        searches: Whether it takes a key, and off the noiseless unit battery runs a search that
            must see the channel.
        order: The order of a Markov rate.
    """

    label: str
    public_name: str
    needs: Trait = Trait.NONE
    lanes: int = 64
    searches: bool = False
    order: int | None = None

    @property
    def function(self) -> Callable[..., Any]:
        return getattr(ehjax, self.public_name)


def _markov(label: str, order: int) -> Rate:
    return Rate(label, "markov_rate", lanes=1, searches=True, order=order)


RATES = {
    "genie": Rate("Genie bound", "genie_bound"),
    "leakage": Rate("Leakage bound", "leakage_bound", Trait.UNIT_BATTERY),
    "capacity": Rate("Capacity", "capacity", lanes=1, searches=True),
    "extended": Rate("Extended modulo", "extended_modulo_rate", Trait.UNIT_BATTERY, lanes=1),
    "modulo": Rate("Modulo", "modulo_rate", Trait.UNIT_BATTERY, lanes=8),
    "naive": Rate("Naive i.i.d.", "naive_rate", lanes=8),
    "iid": _markov("Optimal i.i.d.", 0),
    **{f"markov{k}": _markov(f"Markov, order {k}", k) for k in range(1, _MAX_NAMED_ORDER + 1)},
    "zero-storage": Rate(
        "Zero storage", "zero_storage_capacity", Trait.INDEPENDENT_HARVESTS | Trait.OUTPUTS_ALONE
    ),
    "infinite-storage": Rate("Infinite storage", "infinite_storage_capacity", Trait.HIDDEN_BATTERY),
}

# Those of these that cover the channel. They compile quickly enough for a first call.
DEFAULT_RATES = ("genie", "leakage", "capacity", "extended", "modulo")


def settings_in_use(given: Collection[str]) -> list[str]:
    """The columns of a sweep of the built-in channel, when these settings are given."""
    return [name for name, setting in SETTINGS.items() if setting.needs in (None, *given)]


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
