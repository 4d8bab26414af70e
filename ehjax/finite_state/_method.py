"""What a method of the general bracket is made of. `methods/_table.py` lists them all.

A `Search` proposes tables, and a `Certificate` says what they prove. A lower bound also has a
`Scheme`, which is the code behind it. Only the certificate has to be right: a fault in a search
can widen the bracket, but cannot falsify it. `methods/_scheduler.py` says when each runs.
"""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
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
from ehjax.core._checks import known_value
from ehjax.core._compiling import jit_brief
from ehjax.core._entropy import binary_entropy_nats
from ehjax.finite_state._effort import Effort, PowerLaw
from ehjax.finite_state.upper.genie._judge import GenieTables
from ehjax.finite_state.upper.genie._search import search_genie

# In nats: far above the rounding of a sweep, and far below an open bracket.
ROUNDING = 1e-11
# Past this many states, the methods that read a battery's parts do as well as those that build the
# kernel, which grows with the square of the states.
MOST_DENSE_STATES = 256

Nats = Float[Array, ""]

_search_genie = jit_brief()(search_genie)


class Candidate(NamedTuple):
    """What a search proposes for one end of the bracket.

    Attributes:
        nats: The search's own estimate, until `Method.judged` replaces it.
        view: The kernel that the tables are about.
        tables: What the certificate evaluates, such as a test distribution and a value function.
        sizes: Any window lengths that the tables' shapes do not show.
        resume: Whatever the next run of the same search should start from.
        binning: For a real output, the finite channel that the tables are about.
        name: That of the method, which fills in both this and `binning`.
    """

    nats: Any = 0.0
    view: View = View()
    tables: Any = None
    sizes: Any = None
    resume: Any = None
    binning: Binning | None = None
    name: str = ""


class Evidence(NamedTuple):
    """A candidate in the terms of the checker's method of this name."""

    method: str
    tables: Mapping[str, Any]
    settings: Mapping[str, Any] = {}


class Run(NamedTuple):
    """What the scheduler gives to one run of a search.

    Attributes:
        seconds: The budget. It sets the sizes, and no clock is read, so results repeat.
        earlier: By method, the last candidate that was found before this run began.
        report: Takes the share that is done. Call it every second or so: Ctrl-C acts there.
        effort: The stage, for a search whose sizes are fixed for each.
    """

    seconds: float
    earlier: Mapping[str, Candidate] = {}
    report: Callable[[float], None] = lambda _: None
    effort: int = 0


@dataclasses.dataclass(frozen=True)
class Problem:
    """A single checked channel, and what follows from it.

    Attributes:
        period: `Channel._period`, which `jit` would hide.
        binning: How `channel` was made finite, if the user's has a real output.
    """

    channel: Channel
    feedback: bool
    tol: float | None = None
    period: int = 1
    binning: Binning | None = None

    def on(self, binning: Binning | None) -> "Problem":
        """The problem of a finite channel that is worse or better than this real output."""
        if binning is None or binning == self.binning:
            return self
        if binning not in self._binned:
            finite = binned(self.channel, binning)
            self._binned[binning] = dataclasses.replace(
                self, channel=known_copy(finite) or finite, binning=binning
            )
        return self._binned[binning]

    @functools.cached_property
    def informed(self) -> "Problem":
        """The same problem, if the transmitter saw all of the state and not just a part."""
        channel = self.channel._informed
        return self if channel is self.channel else dataclasses.replace(self, channel=channel)

    @functools.cached_property
    def _binned(self) -> dict[Binning, "Problem"]:
        return {}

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
        # Past these sizes the duality bound cannot afford enough beliefs to be tight.
        is_large = self.states > 8 or channel._map_count > 64
        return channel._battery() if channel._has_battery and is_large else None

    @functools.cached_property
    def genie_tables(self) -> GenieTables:
        rounds = min(max(2**29 // self.states**3, 3), 200)  # each eliminates all the states
        return _search_genie(self.channel.input_kernel, jnp.asarray(self.channel.feasible), rounds)

    def kernel(self, view: View) -> Float[np.ndarray, "s u y s"]:
        """For a search on the host."""
        return np.asarray(viewed_kernel(self.channel, view))


class Search:
    """Finds tables for a certificate, in up to three ways. It sees only finite outputs."""

    # For a real output, the bins that a run of so many seconds wants for two signal points.
    bins: PowerLaw = PowerLaw(24, 0.15)

    def propose(self, problem: Problem) -> list[Candidate]:
        """Candidates that need no budget, for a concrete or a traced channel."""
        return []

    def applies(self, problem: Problem) -> bool:
        """Whether `on_host` is worth its time on this channel."""
        return False

    def on_host(self, problem: Problem, run: Run) -> Candidate | None:
        """For a concrete channel. None if it is too large for the time."""
        return None

    def in_jax(self, problem: Problem, effort: Effort) -> Candidate | None:
        """On arrays of fixed size, so the channel may be traced."""
        return None


class Certificate(abc.ABC):
    """An inequality that holds for any tables."""

    @abc.abstractmethod
    def judge(self, problem: Problem, candidate: Candidate) -> Float[ArrayLike, ""]:
        """The nats that the tables prove, rounding included. NaN if any condition fails."""

    @abc.abstractmethod
    def evidence(self, problem: Problem, candidate: Candidate) -> Evidence:
        """What `certify` writes down."""


class Scheme(abc.ABC):
    """The code behind a lower bound. A result keeps it as `params[name]`."""

    # What makes it legal. It completes "the scheme needs …".
    needs: str = "a channel like its own"

    def __init__(self, name: str) -> None:
        self.name = name

    @abc.abstractmethod
    def rate(self, channel: Channel, candidate: Candidate) -> Nats:
        """A number whose gradient in the channel is that of the lower bound."""

    @abc.abstractmethod
    def params(self, channel: Channel, candidate: Candidate) -> dict[str, Any]:
        """The entries that it adds to `params`. Over a grid, `of_one_shape` pads each."""

    @abc.abstractmethod
    def rebuilt(self, problem: Problem, params: dict[str, Any]) -> Candidate:
        """The scheme in `params` as a candidate on this channel, with no search.

        Both may be traced. Whatever the judge and `rate` need beside the scheme is fitted to this
        channel here. A scheme is refused where the judge proves nothing, or by a ValueError from
        here, as `check_fit` raises. It counts as converged if the judge comes close to the
        candidate's `nats`, so leave that at 0 if nothing is iterated.
        """

    @abc.abstractmethod
    def transmitter(self, problem: Problem, candidate: Candidate, key: PRNGKeyArray) -> Transmitter:
        """A `rebuilt` candidate that the judge accepts, at work on a harvesting channel."""


class Method(NamedTuple):
    """One route to one end of the bracket: the lower if it has a scheme, and else the upper.

    Its parts are handed a finite channel on the safe side. For a real output, that is a quantiser
    for a lower bound, and for an upper bound a channel of which the real one is a degraded version.
    For an upper bound the transmitter also sees all of the state: what it saw earlier may tell it
    about a hidden part, so a bound over maps of the visible part alone would be false.
    """

    name: str
    search: Search
    certificate: Certificate
    scheme: Scheme | None = None
    needs_kernel: bool = True

    @property
    def end(self) -> Literal["lower", "upper"]:
        return "upper" if self.scheme is None else "lower"

    def proposals(self, problem: Problem) -> list[Candidate]:
        finite = self.finite_problem(problem)
        return [self._own(one, finite) for one in self.search.propose(finite)]

    def searched(self, problem: Problem, run: Run) -> Candidate | None:
        finite = self.finite_problem(problem, run.seconds)
        earlier = {name: one for name, one in run.earlier.items() if one.binning == finite.binning}
        found = self.search.on_host(finite, run._replace(earlier=earlier))
        return found and self._own(found, finite)

    def searched_traced(self, problem: Problem, effort: Effort) -> Candidate | None:
        finite = self.finite_problem(problem, effort.seconds)
        found = self.search.in_jax(finite, effort)
        return found and self._own(found, finite)

    def judged(self, problem: Problem, candidate: Candidate) -> Candidate:
        """With the nats that it proves, which are infinite if it proves nothing."""
        is_upper, binning = self.end == "upper", candidate.binning
        is_safe = binning is None or binning.better == is_upper
        nats = self.certificate.judge(self._on(problem, binning), candidate) if is_safe else np.nan
        nats = _finite_or(nats, np.inf if is_upper else -np.inf)
        return candidate._replace(nats=nats, name=self.name)

    def evidence(self, problem: Problem, candidate: Candidate) -> Evidence:
        return self.certificate.evidence(self._on(problem, candidate.binning), candidate)

    def finite_problem(self, problem: Problem, seconds: float | None = None) -> Problem:
        """What the parts are handed, for a proposal or for a run of so many seconds."""
        if problem.channel._gaussian is None:
            return self._on(problem, None)
        bins = bins_for(min(problem.tol or CLOSING_TOL, CLOSING_TOL))
        if seconds is not None:
            # Few distinct sizes, so that stages and methods share their programs and results.
            bins = 2 ** round(math.log2(self.search.bins.at(seconds)))
        # More signal points get up to eight times the bins, while the kernel stays small.
        kernel_entries, most_bins = 2**20, 8 * bins
        if self.end == "upper" and problem.channel._gaussian._axes == 2:
            most_bins *= 4  # a complex output squares the bins, which only an upper end can afford
        sizes = bins, self.end == "upper", kernel_entries, most_bins
        binning = binning_like(problem.channel, *sizes, needs_kernel=self.needs_kernel)
        return self._on(problem, binning)

    def _on(self, problem: Problem, binning: Binning | None) -> Problem:
        return (problem.informed if self.end == "upper" else problem).on(binning)

    def _own(self, candidate: Candidate, finite: Problem) -> Candidate:
        return candidate._replace(name=self.name, binning=finite.binning)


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
    table: Float[Array, "a u *b"], channel: Channel, params: dict[str, Any]
) -> Float[Array, "a searched *b"]:
    """Probabilities of the inputs that `params` lists, cut to those that this channel searches.

    They are refused, or NaN if traced, unless that leaves what they send unchanged.
    """
    own, other, rows = params.get("strategies"), channel._listed_strategies, channel._searched_rows
    fits = getattr(own, "shape", None) == getattr(other, "shape", None)
    if fits and own is not None:
        fits = (own == other).all() & ~table[:, np.setdiff1d(range(len(own)), rows)].any()
    if (known := known_value(fits)) is not None and not known:
        raise ValueError(
            "the scheme was made for other strategies than this channel's; both transmitters must "
            "see the state or neither, and have the same feasible symbols and strategies"
        )
    return table[:, rows] * jnp.where(fits, 1, jnp.nan)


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
