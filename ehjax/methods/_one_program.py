"""Every search of one end as one program of fixed size, for a traced channel or a grid.

On a small noisy battery without feedback, a hidden Markov source and the delay bound give about
the bracket of a plain call, in a fraction of its time. A grid of such channels therefore takes this
route even when it is concrete.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ehjax.channels._channel import Channel
from ehjax.channels._parameters import unstacked
from ehjax.core._compiling import jit_loop, on_cpu
from ehjax.core._linear import in_turns
from ehjax.finite_state._effort import TRACED_EFFORTS
from ehjax.finite_state._method import Candidate, Method, Problem
from ehjax.finite_state.lower.controller._judge import equivocation
from ehjax.methods._table import METHODS, methods_for
from ehjax.methods._threads import in_two_threads, stop_if_abandoned


class GridRoute(NamedTuple):
    """Where the two searches suffice. Elsewhere the bound that holds with feedback can win.

    Attributes:
        most_states: With more, the delay bound's grid of beliefs is too coarse.
        least_noise: In nats of equivocation. With less, feedback is worth little.
        least_energy: Units per slot, for up to three states and for four. With fewer, the delay
            bound lacks beliefs for the long silences.
        at_once: The points that an accelerator takes side by side. On a CPU they take turns.
    """

    most_states: int = 4
    least_noise: float = 0.055
    least_energy: tuple[float, float] = 0.09, 0.14
    at_once: int = 32


GRID_ROUTE = GridRoute()


class Task(NamedTuple):
    """What the program is compiled for. `period` is the channel's, which `jit` would hide."""

    feedback: bool
    effort: int
    period: int


def traced_candidates(channel: Channel, task: Task) -> list[Candidate]:
    """Every candidate of this effort and of those below it, judged. The channel is single."""
    return [one for end in ("lower", "upper") for one in _searched(channel, task, end, True).joined]


def grid_candidates(points: list[Channel], task: Task) -> dict[int, list[Candidate]]:
    """The same, by place, for those concrete channels that the grid's route serves."""
    if not _is_small_noisy_battery(points[0], task):
        return {}
    places = [place for place, point in enumerate(points) if not _needs_dual(point)]
    count = 1 if on_cpu() else GRID_ROUTE.at_once

    def search(end: str) -> list[list[Candidate]]:
        found = []
        for first in range(0, len(places), count):
            stop_if_abandoned()
            some = [points[place] for place in places[first : first + count]]
            rows = jax.device_get(_side_by_side(jax.tree.map(_stack, *some), task, end))
            found += [row.joined for row in unstacked(rows)]
        return found

    ends = in_two_threads(lambda: search("lower"), lambda: search("upper"))
    return {place: lower + upper for place, lower, upper in zip(places, *ends, strict=True)}


@functools.partial(jax.tree_util.register_dataclass, data_fields=["arrays"], meta_fields=["labels"])
@dataclasses.dataclass(frozen=True)
class _Candidates:
    """As a pytree, whose leaves are the nats and the tables."""

    arrays: list[tuple[Any, Any]]
    labels: tuple[Candidate, ...]

    @property
    def joined(self) -> list[Candidate]:
        pairs = zip(self.labels, self.arrays, strict=True)
        return [one._replace(nats=nats, tables=tables) for one, (nats, tables) in pairs]


@jit_loop(1, 2)
def _side_by_side(rows: Channel, task: Task, end: str) -> _Candidates:
    return jax.vmap(lambda point: _searched(point, task, end, False))(rows)


def _searched(channel: Channel, task: Task, end: str, may_need_dual: bool) -> _Candidates:
    """Under `vmap` on a CPU the points take turns, which is quicker and bounds the memory."""

    def search(single: Channel) -> _Candidates:
        problem = Problem(single, task.feedback, period=task.period)
        methods = [method for method in methods_for(single) if method.end == end]
        if not _is_small_noisy_battery(single, task):
            found = _every_search(problem, methods, task.effort)
        else:
            left_out = ("dual",) if may_need_dual else ("dual", "revealed")
            quick = [method for method in methods if method.name not in left_out]
            # The hidden source outdoes a Markov source's second stage.
            found = _every_search(problem, quick, 1, last_stage={"source": 0})
            if end == "upper":
                nats = _dual_if_needed(problem) if may_need_dual else jnp.asarray(jnp.inf, float)
                found.append(Candidate(nats, name="dual"))
        # Only a scheme's tables are of further use.
        arrays = [(one.nats, one.tables if end == "lower" else None) for one in found]
        return _Candidates(arrays, tuple(one._replace(nats=0, tables=None) for one in found))

    return in_turns(search)(channel)


def _every_search(
    problem: Problem, methods: list[Method], effort: int, last_stage: dict[str, int] | None = None
) -> list[Candidate]:
    found = [method.judged(problem, one) for method in methods for one in method.proposals(problem)]
    for stage in TRACED_EFFORTS[: effort + 1]:
        names = set()
        for method in methods:
            # A controller that reads the outputs can do all that a source does.
            is_outdone = method.name == "source" and "controller" in names and problem.knows_outputs
            if is_outdone or stage.level > (last_stage or {}).get(method.name, effort):
                continue
            if (candidate := method.searched_traced(problem, stage)) is not None:
                names.add(method.name)
                found.append(method.judged(problem, candidate))
    return found


def _dual_if_needed(problem: Problem) -> Float[Array, ""]:
    def dual(channel: Channel) -> Array:
        found = _every_search(dataclasses.replace(problem, channel=channel), [METHODS["dual"]], 1)
        return jnp.min(jnp.array([jnp.inf, *(one.nats for one in found)]))

    channel = problem.channel
    return jax.lax.cond(_needs_dual(channel), dual, lambda _: jnp.asarray(jnp.inf, float), channel)


def _is_small_noisy_battery(channel: Channel, task: Task) -> bool:
    """This follows from shapes and settings, so it is the same for a traced channel."""
    is_plain = channel._has_battery and channel._seen_count == 1 and channel._gaussian is None
    if not is_plain or task != Task(feedback=False, effort=1, period=1):
        return False
    problem = Problem(channel, feedback=False)
    is_small = problem.states <= GRID_ROUTE.most_states and problem.outputs == 2
    return is_small and METHODS["hidden_source"].search.applies(problem)


def _needs_dual(channel: Any) -> Bool[ArrayLike, ""]:
    is_clean = equivocation(channel.noise) < GRID_ROUTE.least_noise
    return is_clean | (channel._mean_energy < GRID_ROUTE.least_energy[len(channel.feasible) > 3])


def _stack(*leaves: Any) -> Any:
    return np.stack(leaves)
