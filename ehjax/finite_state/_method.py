"""What a method of the general bracket is. `methods/_table.py` lists them all."""

import abc
import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ehjax.channels._battery import Battery
from ehjax.channels._channel import Channel, NoiseSplit
from ehjax.channels._parameters import known_copy
from ehjax.channels._transmitter import Transmitter
from ehjax.channels._views import View, viewed_kernel
from ehjax.channels.noise._gaussian import Binning
from ehjax.channels.noise._real_output import CLOSING_TOL, binned, binning_like, bins_for
from ehjax.core._checks import at_hand, known_value
from ehjax.core._compiling import jit_brief
from ehjax.core._entropy import binary_entropy_nats
from ehjax.finite_state._effort import PowerLaw
from ehjax.finite_state._traced_effort import Effort
from ehjax.finite_state.upper.genie._judge import GenieTables
from ehjax.finite_state.upper.genie._search import search_genie

# In nats, per unit of the values: far above the rounding of a sweep, and far below an open bracket.
ROUNDING = 1e-11
# For a real output: the entries of a kernel that are comfortable, and how many times its bins for
# two points a method may get for more points.
_COMFORTABLE_ENTRIES, _MOST_MORE_BINS = 2**20, 8
# With more states or maps than these the dual bound starves, and a battery's own methods join in.
_FEW_STATES, _FEW_MAPS = 8, 64
# Past this many states, those methods do as well as the ones that build the kernel.
MOST_DENSE_STATES = 256

Nats = Float[Array, ""]

_search_genie = jit_brief()(search_genie)


class Candidate(NamedTuple):
    """What a search proposes for one end."""

    name: str
    nats: Any  # the search's own estimate, until `Method.judged` replaces it
    view: View = View()
    tables: Any = None
    sizes: Any = None
    binning: Binning | None = None  # the finite channel that it is about, if the output is real


class Evidence(NamedTuple):
    """A candidate in the terms of the checker's method of this name."""

    method: str
    tables: Mapping[str, Any]
    settings: Mapping[str, Any] = {}


@dataclass
class Problem:
    """A single checked channel, and what one search hands to the next."""

    channel: Channel
    feedback: bool
    tol: float | None = None
    period: int = 1  # `Channel._period`, which `jit` would hide
    report: Callable[[float], None] = lambda _: None  # takes the share of a search that is done
    latest: dict[str, Candidate] = field(default_factory=dict)
    dual_step: float = 1.0
    binning: Binning | None = None  # by which `channel` stands in for one with a real output
    _stand_ins: dict[Binning, "Problem"] = field(default_factory=dict)

    def on(self, binning: Binning | None) -> "Problem":
        """The problem of a finite channel beside this one. It knows only of its own candidates."""
        if binning is None or binning == self.binning:
            return self
        if binning not in self._stand_ins:
            finite = binned(self.channel, binning)
            finite = known_copy(finite) or finite
            self._stand_ins[binning] = Problem(
                finite, self.feedback, self.tol, self.period, binning=binning
            )
        problem = self._stand_ins[binning]
        problem.latest = {
            name: one for name, one in self.latest.copy().items() if one.binning == binning
        }
        problem.report = self.report
        return problem

    @property
    def states(self) -> int:
        return self.channel._symbol_shape[0]

    @property
    def outputs(self) -> int:
        return self.channel._symbol_shape[2]

    @functools.cached_property
    def heard(self) -> Any:
        """For each output, the first that the transmitter cannot tell from it."""
        return np.arange(self.outputs) if self.feedback else self.channel._heard

    @functools.cached_property
    def knows_outputs(self) -> bool | None:
        """None if that depends on traced values."""
        heard = known_value(self.heard)
        return None if heard is None else bool((heard == np.arange(self.outputs)).all())

    @functools.cached_property
    def split(self) -> NoiseSplit | None:
        return self.channel._split_noise()

    @functools.cached_property
    def battery(self) -> Battery | None:
        """The parts of a harvesting channel that is large enough to need them."""
        channel = self.channel
        is_large = self.states > _FEW_STATES or channel._map_count > _FEW_MAPS
        return channel._battery() if channel._has_battery and is_large else None

    @functools.cached_property
    def genie_tables(self) -> GenieTables:
        return _search_genie(self.channel.input_kernel, jnp.asarray(self.channel.feasible))

    def kernel(self, view: View) -> Float[np.ndarray, "s u y s"]:
        """For a search on the host."""
        return np.asarray(viewed_kernel(self.channel, view))


class Method(abc.ABC):
    """One route to one end. It proposes candidates in up to three ways, and judges them all alike.

    Only `judge` has to be right, and it tests every condition of its inequality itself. A
    method sees only finite channels. For a real output, `proposals`, `searched`, `searched_traced`
    and `judged` hand it a quantiser if its end is the lower, and otherwise a better channel.
    """

    name: str
    end: Literal["lower", "upper"]
    # In nats: by how much a rate must win before the bracket takes its slope.
    handicap: float = 0.0
    # Whether it builds the kernel, which grows with the square of the states.
    needs_kernel: bool = True
    # Whether its proposals take seconds. They are then made beside the first searches.
    proposes_slowly: bool = False
    # Whether it divides a stage with the other searches of its end, or has a whole one beside them.
    shares_time: bool = True
    # A search is left out unless it gets this many times the seconds of the last.
    least_growth: float = 0.0
    # For a real output, the bins that a search of so many seconds wants for two points.
    bins: PowerLaw = PowerLaw(24, 0.15)
    # For a lower end, what makes its scheme legal. It completes "the scheme needs …".
    needs: str = "a channel like its own"

    def at_once(self, problem: Problem) -> list[Candidate]:
        """Candidates that cost next to nothing, for a concrete or a traced channel."""
        return []

    def is_searched(self, problem: Problem) -> bool:
        """Whether `search` deserves a share of the next stage."""
        return False

    def leeway(self, problem: Problem, rival: "Method") -> float:
        """While it leads, a rival goes on if it trails by this share of the usual distance."""
        return 1.0

    def search(self, problem: Problem, seconds: float) -> Candidate | None:
        """On the host, for a concrete channel. None if it is too large for the time."""
        return None

    def search_traced(self, problem: Problem, effort: Effort) -> Candidate | None:
        """In JAX, on arrays of fixed size."""
        return None

    @abc.abstractmethod
    def judge(self, problem: Problem, candidate: Candidate) -> Float[ArrayLike, ""]:
        """The nats that the tables prove, rounding included. NaN if they prove nothing."""

    @abc.abstractmethod
    def evidence(self, problem: Problem, candidate: Candidate) -> Evidence:
        """What `certify` writes down."""

    def slope(self, channel: Channel, candidate: Candidate) -> Nats:
        """For a lower end, a number that has its slope in the channel."""
        raise NotImplementedError

    def scheme(self, channel: Channel, candidate: Candidate) -> Any:
        """For a lower end, `params[name]`: a dictionary of arrays, or a source."""
        return None

    def params(self, channel: Channel, candidate: Candidate) -> dict[str, Any]:
        """All that a candidate adds to `params`. Over a grid, `of_one_shape` pads each entry."""
        scheme = self.scheme(channel, candidate)
        if scheme is None:
            return {}
        # The length of an array is known even under `jit`, so it holds the quantiser's size.
        bins = candidate.binning and {f"{self.name}_bins": np.ones(candidate.binning.bins, bool)}
        return {self.name: scheme} | (bins or {})

    def rebuilt(self, problem: Problem, params: dict[str, Any]) -> Candidate:
        """For a lower end, the scheme in `params` as a candidate on this channel, with no search.

        Both may be traced. `judge` and `slope` come next, so what they need beside the scheme is
        fitted to this channel here. A scheme is refused where the judge proves nothing, or by a
        ValueError from here, as `check_fit` raises. It counts as converged if the judge comes close
        to the candidate's `nats`, so put 0 if nothing is iterated.
        """
        raise ValueError(f"the lower end {self.name!r} has no scheme that can be rebuilt")

    def transmitter(self, problem: Problem, candidate: Candidate, key: PRNGKeyArray) -> Transmitter:
        """A `rebuilt` candidate that the judge accepts, at work on a harvesting channel."""
        raise ValueError(f"the lower end {self.name!r} has no transmitter")

    def proposals(self, problem: Problem) -> list[Candidate]:
        finite = self.stand_in(problem)
        return [one._replace(binning=finite.binning) for one in self.at_once(finite)]

    def searched(self, problem: Problem, seconds: float) -> Candidate | None:
        found = self.search(finite := self.stand_in(problem, seconds), seconds)
        return found and found._replace(binning=finite.binning)

    def searched_traced(self, problem: Problem, effort: Effort) -> Candidate | None:
        found = self.search_traced(finite := self.stand_in(problem, effort.source_seconds), effort)
        return found and found._replace(binning=finite.binning)

    def stand_in(self, problem: Problem, seconds: float | None = None) -> Problem:
        """The problem that this method is given, at once or for a search of so many seconds."""
        if problem.channel._gaussian is None:
            return problem
        bins = bins_for(min(problem.tol or CLOSING_TOL, CLOSING_TOL))
        if seconds is not None:
            # Few distinct sizes, so that stages and methods share their programs and results.
            bins = 2 ** round(math.log2(self.bins.at(seconds)))
        better, most = self.end == "upper", _MOST_MORE_BINS * bins
        sizes = bins, better, _COMFORTABLE_ENTRIES, most
        return problem.on(binning_like(problem.channel, *sizes, needs_kernel=self.needs_kernel))

    def judged(self, problem: Problem, candidate: Candidate) -> Candidate:
        on_its_side = candidate.binning is None or candidate.binning.better == (self.end == "upper")
        finite = problem.on(candidate.binning)
        nats = self.judge(finite, candidate) if on_its_side else np.nan
        return candidate._replace(nats=_finite_or(nats, np.inf if self.end == "upper" else -np.inf))


@jit_brief()
def _finite_or(nats: Nats, nothing: float) -> Nats:
    return jnp.where(jnp.isfinite(nats), nats, nothing).astype(float)


def check_fit(what: str, own: Any, other: Any) -> None:
    """Refuse a scheme whose own channel differs from the other in the number of `what`."""
    if own != other:
        raise ValueError(
            f"the scheme was made for a channel of another shape: its {what} number {own}, and "
            f"this channel's {other}"
        )


def refusal(name: str, needs: str) -> ValueError:
    return ValueError(f"the scheme {name!r} is not legal on this channel: it needs {needs}")


def searched_part(
    laws: Float[Array, "a u *b"], channel: Channel, params: dict[str, Any]
) -> Float[Array, "a searched *b"]:
    """Laws on the inputs that `params` lists, cut to those that this channel's searches use.

    They are refused, or NaN if traced, unless that leaves what they send unchanged.
    """
    own, other, rows = params.get("strategies"), channel._listed_strategies, channel._searched_rows
    fits = getattr(own, "shape", None) == getattr(other, "shape", None)
    if fits and own is not None:
        fits = (own == other).all() & ~laws[:, np.setdiff1d(range(len(own)), rows)].any()
    if (known := known_value(fits)) is not None and not known:
        raise ValueError(
            "the scheme was made for other strategies than this channel's; both transmitters must "
            "see the state or neither, and have the same feasible symbols and strategies"
        )
    return laws[:, rows] * jnp.where(fits, 1, jnp.nan)


def rounding(values: Float[ArrayLike, "..."]) -> Nats:
    """What covers the rounding of Tv − v."""
    return ROUNDING * (10 + abs(at_hand(values).astype(float)).max())


def misfit_cost(split: NoiseSplit) -> Nats | float:
    """Fano's inequality: the most information that the split's misfit can be worth in a slot."""
    if not split.misfit:
        return 0.0
    misfit = jnp.asarray(split.misfit)
    return binary_entropy_nats(misfit) + misfit * np.log(split.noise.shape[1])


def is_unifilar(kernel: Float[np.ndarray, "s u y s"]) -> bool:
    """Whether the state, the input and the output fix the next state."""
    return bool(((kernel > 0).sum(3) <= 1).all())


def clean_table(split: NoiseSplit | None) -> dict[str, Any]:
    """For a proof, the clean output of each move, unless the channel's settings say what it is."""
    return {} if split is None or split.labels is None else {"clean": split.labels}
