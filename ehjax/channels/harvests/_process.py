"""The energy that arrives in each slot, as a hidden Markov process.

A Markov chain of modes picks the distribution of each harvest. A periodic chain, such as the hours
of a day, is split into its phases, so that work grows with the period and not with its square.
"""

import functools
import weakref
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ehjax.channels._parameters import Batched, Shape, batch_shapes, short_repr
from ehjax.channels._strategies import MAX_BATTERY, MAX_MODES
from ehjax.channels.harvests._fit import FitReport, fit_harvests
from ehjax.channels.harvests._readings import Clock
from ehjax.core._chains import has_one_recurrent_class, stationary_distribution
from ehjax.core._checks import (
    float_array,
    is_traced,
    known_value,
    numpy_unless_traced,
    probability_rows,
    size_of,
    within_limit,
)
from ehjax.core._compiling import jit_brief
from ehjax.core._precision import prefer_float64

# The report of each fitted process, by its id. As a field it would change the pytree's structure,
# and would outlive an edit of the process.
_REPORTS: dict[int, FitReport] = {}


class HarvestProcess(Batched):
    """How many units of energy arrive in each slot, driven by a Markov chain of modes.

    Before each slot the mode moves, and then the harvest is drawn from its distribution.
    The transmitter sees that mode, and the receiver does not.

    Args:
        units: `units[k]` = P(k units in a slot), or `units[mode, k]` with one row for each mode.
        transitions: `transitions[mode, next]` moves the mode. A cycle makes harvests periodic.
            The long-run share of each mode must not depend on the first.
    """

    units: Float[Array, "*mode k"]
    transitions: Float[Array, "mode mode"] | None

    def __init__(
        self,
        units: Float[ArrayLike, "*mode k"] | list,
        transitions: Float[ArrayLike, "mode mode"] | list | None = None,
    ) -> None:
        within_limit(size_of(units), MAX_MODES * (MAX_BATTERY + 1), "units")
        rows = float_array(units, "units")
        if transitions is None and rows.ndim == 2 and len(rows) == 1:
            rows = rows[0]
        if transitions is None and rows.ndim > 1:
            raise ValueError(
                f"units of shape {rows.shape} has a row for each of several modes, so it needs "
                "transitions[mode, next] to move between them"
            )
        given: Any = rows, transitions
        self.units, self.transitions = given
        self.units, self.transitions = self._constructed_fields().values()

    @staticmethod
    def fit(
        trace: Any, modes: int = 1, period: int | None = None, *, unit: float = 1.0
    ) -> "HarvestProcess":
        """The process that makes a measured trace most likely, with `log_likelihood` and `bic`.

        Args:
            trace: The energy harvested in each slot: a list, an array, a pandas Series or what
                `read_trace` returns; or a list of such stretches. NaN, and a row that is missing
                from a time index, is a slot that was not observed.
            modes: The number of hidden Markov modes. They are fitted by the Baum–Welch method from
                several starts, which finds a local maximum, and come in order of mean harvest.
            period: The length of a cycle, such as a day, in slots. Mode m then stands for the
                slots m, m + period, and so on. With `modes` as well, every phase has that many
                modes, numbered phase × modes + mode. A stretch starts in phase 0, unless its
                clock places it after the first.
            unit: The energy of one unit. What is left of a unit is carried to the next slot, so
                the whole trace keeps its energy to half a unit.
        """
        units, transitions, report = fit_harvests(trace, modes, period, unit)
        process = HarvestProcess(units, transitions)
        _REPORTS[id(process)] = report
        weakref.finalize(process, _REPORTS.pop, id(process))
        return process

    @property
    def log_likelihood(self) -> float:
        """For a fitted process, log₂ of the probability of the trace's whole units."""
        return self._fit_report().log_likelihood

    @property
    def bic(self) -> float:
        """For a fitted process, parameters × ln(slots seen) − 2 ln(likelihood). Lower is better.

        It compares fits of the same trace in the same `unit`.
        """
        return self._fit_report().bic

    @property
    def _clock(self) -> Clock | None:
        """When phase 0 begins, if the process was fitted to a trace with a clock."""
        return _REPORTS[id(self)].clock if id(self) in _REPORTS else None

    def _fit_report(self) -> FitReport:
        if id(self) not in _REPORTS:
            raise AttributeError("only what HarvestProcess.fit returns has a likelihood and a BIC")
        return _REPORTS[id(self)]

    def __repr__(self) -> str:
        return short_repr(self, units=self.units, transitions=self.transitions)

    @property
    def modes(self) -> int:
        """The number of modes."""
        return 1 if self.transitions is None else np.shape(self.transitions)[-1]

    @property
    @prefer_float64
    def law(self) -> Float[Array, "*batch k"]:
        """The long-run share of slots that bring k units."""
        process = self._checked()
        if process.transitions is None:
            return jnp.asarray(process.units)
        # The phases are found before compiling, which would hide the zeros that show them.
        return _long_run_distribution(phase_moves(process.transitions), process.units)

    @property
    @prefer_float64
    def mean(self) -> Float[Array, "*batch"]:
        """The long-run mean harvest, in units per slot."""
        shares = self.law
        return jnp.asarray((numpy_unless_traced(shares) * np.arange(shares.shape[-1])).sum(-1))

    def _batch_shapes(self) -> dict[str, Shape]:
        return batch_shapes(self, units=1 if self.transitions is None else 2, transitions=2)

    def _checked_fields(self) -> dict[str, Any]:
        units = probability_rows(self.units, "units")
        if units.shape[-1] > MAX_BATTERY + 1:
            raise ValueError(
                f"units allows a harvest of {units.shape[-1] - 1}, past the limit of "
                f"{MAX_BATTERY}; measure energy in larger units"
            )
        if self.transitions is None:
            return {"units": units, "transitions": None}
        transitions = float_array(self.transitions, "transitions")
        if units.ndim < 2 or transitions.shape[-2:] != units.shape[-2:-1] * 2:
            raise ValueError(
                "units must have shape (modes, sizes) and transitions (modes, modes), "
                f"got {units.shape} and {transitions.shape}"
            )
        within_limit(transitions.shape[-1:], MAX_MODES, "the list of modes")
        return {"units": units, "transitions": _one_class(transitions)}

    def _checked(self) -> "HarvestProcess":
        return super()._checked()._spread("units", "transitions")


@jit_brief()
@functools.partial(jnp.vectorize, signature="(phase,mode,mode),(every_mode,k)->(k)")
def _long_run_distribution(
    moves: Float[Array, "phase mode mode"], units: Float[Array, "every_mode k"]
) -> Float[Array, " k"]:
    shares = phase_distributions(moves)
    return (shares.reshape(-1, 1) * units).sum(0) / len(shares)


def _one_class(transitions: Array) -> Float[Array, "*batch mode mode"]:
    transitions = probability_rows(transitions, "transitions")
    known = known_value(transitions)
    if known is None:
        unique = jnp.vectorize(has_one_recurrent_class, signature="(m,m)->()")
        valid = unique(jax.lax.stop_gradient(transitions))
        return transitions * jnp.where(valid, 1.0, jnp.nan)[..., None, None]
    patterns = (known > 0).reshape(-1, *known.shape[-2:])
    if not all(map(has_one_closed_class, {p.tobytes(): p for p in patterns}.values())):
        raise ValueError(
            "transitions is reducible: it has several closed sets of modes, so the mean harvest "
            "would depend on the first mode"
        )
    return transitions


def phase_moves(transitions: Any) -> Float[Array, "*batch phase mode mode"]:
    """`moves[phase, mode, mode in the next phase]`, for modes numbered phase × modes + mode.

    A chain that is no such cycle, or is traced and so cannot be seen to be one, has one phase.
    """
    count = transitions.shape[-1]
    if not is_traced(transitions):
        transitions = np.asarray(transitions)
        before, after = np.nonzero((transitions != 0).reshape(-1, count, count).any(0))
        for width in (width for width in range(1, count) if count % width == 0):
            phases = count // width
            if ((before // width + 1) % phases == after // width).all():
                modes = np.arange(count).reshape(phases, width)
                return transitions[..., modes[:, :, None], np.roll(modes, -1, 0)[:, None]]
    return transitions[..., None, :, :]


def phase_distributions(moves: Float[Array, "phase mode mode"]) -> Float[Array, "phase mode"]:
    """The stationary distribution of the mode in each phase."""
    if len(moves) == 1:
        return stationary_distribution(moves[0])[None]
    cycle, _ = jax.lax.scan(lambda so_far, move: (so_far @ move, None), moves[0], moves[1:])
    return jax.lax.scan(lambda now, move: (now @ move, now), stationary_distribution(cycle), moves)[
        1
    ]


def has_one_closed_class(possible: Bool[np.ndarray, "mode mode"]) -> bool:
    """Whether some mode can be reached from all, given which transitions are possible.

    Search backwards from one unmarked mode after another. Only the last start can be such a mode.
    """
    arriving = np.ascontiguousarray(possible.T)

    def mark_those_reaching(mode: int, marked: np.ndarray) -> np.ndarray:
        newest = np.arange(len(possible)) == mode
        while newest.any():
            marked |= newest
            newest = arriving[newest].any(0) & ~marked
        return marked

    marked, last = np.zeros(len(possible), bool), 0
    while not marked.all():
        last = int(marked.argmin())
        mark_those_reaching(last, marked)
    return bool(mark_those_reaching(last, np.zeros(len(possible), bool)).all())
