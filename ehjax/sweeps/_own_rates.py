"""A user's own function as a rate: its name, its arguments, and its way to a worker."""

import functools
import inspect
import pickle
import uuid
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import cloudpickle
import numpy as np

from ehjax.core._result import Result
from ehjax.sweeps._channels import check_call
from ehjax.sweeps._fingerprint import digest_of
from ehjax.sweeps._rates import FIGURES, RATES, rate_names

# What a function may ask for by name, beside the settings.
_OPTIONS = ("q", "tol", "effort", "feedback", "seed", "key")


def split_rates(rates: Any) -> tuple[list[str], dict[str, Callable[..., Any]]]:
    """The names of all the rates in their order, and the user's functions by name."""
    if not isinstance(rates, Mapping):
        listed = [rates] if isinstance(rates, str) or not isinstance(rates, Iterable) else [*rates]
        if not any(map(callable, listed)):
            return rate_names(listed), {}
        rates = {getattr(one, "__name__", one): one for one in listed}
        if len(rates) < len(listed) or "<lambda>" in rates:
            raise ValueError("each function needs a name of its own; pass rates={name: function}")
    names, functions = [], {}
    for name, rate in rates.items():
        if not (isinstance(name, str) and name.isprintable() and 0 < len(name.strip()) <= 200):
            raise ValueError(f"a rate's name must be a short text, got {name!r:.60}; use a dict")
        name = " ".join(name.split())
        named = RATES.get(name.lower())
        if (isinstance(rate, str) and rate == name) or (named and rate is named.function):
            names += rate_names(name)
        elif named or not callable(rate):
            raise ValueError(
                f"rates[{name!r}] must be a function under a name that no built-in rate has, "
                "or else a built-in rate under its own name, as in 'capacity': 'capacity'"
            )
        else:
            names.append(name)
            functions[name] = rate
    return list(dict.fromkeys(names or rate_names([]))), functions


def takes_channel(function: Callable[..., Any], settings: Collection[str]) -> bool:
    """It does unless its first parameter is named as one of the sweep's keywords."""
    first = next(iter(inspect.signature(function).parameters.values()), None)
    keywords = (*settings, *_OPTIONS)
    return first is not None and first.kind < first.KEYWORD_ONLY and first.name not in keywords


class NotPortableError(Exception):
    """Another process cannot have the function as it is in the sweep's own."""


class OwnRate:
    """A function of the channel, if it wants one, and of the sweep's keywords that it names.

    Args:
        columns: The settings of the sweep, with those that the channel has by default.
        given: The keywords that the user gave. Only they override a default of the function's.
        spare: The settings that are not the channel's. Only they go to its `**keywords`.
    """

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        columns: Collection[str],
        given: Collection[str],
        spare: Collection[str],
    ) -> None:
        parameters = inspect.signature(function).parameters
        takes_any = any(one.kind == one.VAR_KEYWORD for one in parameters.values())

        def takes(keyword: str) -> bool:
            if (parameter := parameters.get(keyword)) is None:
                return takes_any and keyword in spare
            is_needed = parameter.default is parameter.empty and keyword != "q"
            return is_needed or keyword in given or (keyword == "key" and parameter.default is None)

        self.takes_channel = takes_channel(function, columns)
        self.keywords = [one for one in dict.fromkeys([*columns, *_OPTIONS]) if takes(one)]
        check_call(function, name, ["channel"] * self.takes_channel, self.keywords)
        self.digest = digest_of(function)
        self._sweep = uuid.uuid4()
        self._function: Callable[..., Any] | None = function
        try:
            self._pickled = cloudpickle.dumps(function)
        except Exception:  # whatever it holds, it can still run in this process
            self._pickled = b""

    def __getstate__(self) -> dict[str, Any]:
        """A worker unpickles the function as it runs it: in float64, and free to fail."""
        return vars(self) | {"_function": None}

    def __call__(self, channel: Any, /, **keywords: Any) -> Result:
        function = self._function or _received(self._pickled, self.digest, self._sweep)
        found = function(*[channel] * self.takes_channel, **keywords)
        value = np.asarray(found.value if isinstance(found, Result) else found)
        if value.shape or value.dtype.kind not in "biuf":
            got = f"shape {value.shape}" if value.shape else type(found).__name__
            raise ValueError(f"the function must return one Result or one real number, got {got}")
        if isinstance(found, Result):
            return found
        figures: Any = value, value, value, 0.0, np.isfinite(value)
        return Result(**dict(zip(FIGURES, figures, strict=True)), params={})


@functools.lru_cache(maxsize=16)
def _received(pickled: bytes, digest: str, sweep: uuid.UUID) -> Callable[..., Any]:
    """A worker keeps a function, and what it has compiled, for the rows of one sweep alone."""
    try:
        function = pickle.loads(pickled)
    except Exception as error:
        raise NotPortableError("a worker cannot unpickle or import the function") from error
    # Of an imported module only the name travels, and not what the user has since changed in it.
    if digest_of(function) != digest:
        raise NotPortableError("a worker's copy of the function, or of a module it reads, differs")
    return function
