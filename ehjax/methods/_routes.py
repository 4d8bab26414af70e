"""The routes to each end of the general bracket, and the channels to which each applies.

A route searches on the host for about the seconds that it is given. It returns None if the channel
is too large for that time.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ehjax.channels._batching import Channel
from ehjax.channels._energy_harvesting import EnergyHarvestingChannel
from ehjax.channels._unit_battery import is_noiseless
from ehjax.channels._views import (
    View,
    every_action,
    every_action_shape,
    searched_actions,
    symbols_sent,
    viewed_kernel,
)
from ehjax.finite_state import _effort
from ehjax.finite_state.common._layered_graph import outline
from ehjax.finite_state.controller._search import search_controller
from ehjax.finite_state.controller._sizes import controller_sizes
from ehjax.finite_state.dual._search import search_dual
from ehjax.finite_state.dual._sizes import dual_sizes
from ehjax.finite_state.plans._search import search_plans
from ehjax.finite_state.plans._sizes import plan_sizes
from ehjax.finite_state.source._first_guess import first_logits, highest_order
from ehjax.finite_state.source._search import climb_source, floor_and_proof
from ehjax.finite_state.source._sizes import source_sizes
from ehjax.finite_state.window._search import search_window
from ehjax.finite_state.window._sizes import window_sizes
from ehjax.methods._candidate import Candidate, equivocation

_FEW_STATES, _FEW_OUTPUTS = 8, 4
_MOST_PLANNED_ACTIONS = 64
_EVEN_SILENCE = 2.02  # slots
_LAGGING = 0.85
_SLIGHT_NOISE = 0.04  # nats of equivocation


@dataclass
class Problem:
    """A single concrete channel, and what one stage of a search hands to the next."""

    channel: Channel
    feedback: bool
    report: Callable[[float], None]  # takes the share of the present search that is done
    latest: dict[str, Candidate] = field(default_factory=dict)
    dual_step: float = 1.0

    @property
    def harvesting(self) -> bool:
        return isinstance(self.channel, EnergyHarvestingChannel)

    @property
    def knows_outputs(self) -> bool:
        return self.feedback or is_noiseless(self.channel)

    @property
    def states(self) -> int:
        return every_action_shape(self.channel)[0]

    @property
    def outputs(self) -> int:
        return every_action_shape(self.channel)[2]

    def kernel(self, view: View) -> Float[np.ndarray, "s u y s"]:
        return np.asarray(viewed_kernel(self.channel, view))


Route = Callable[[Problem, float], Candidate | None]


def rate_routes(problem: Problem) -> dict[str, Route]:
    blind = not problem.knows_outputs
    noisy_battery = blind and problem.harvesting
    applies = {
        "controller": (_controller, not blind),
        "source": (_source, blind or problem.states > _FEW_STATES or _controller_lags(problem)),
        "blind_controller": (
            _blind_controller,
            noisy_battery or (blind and problem.outputs > _FEW_OUTPUTS),
        ),
        "noiseless_controller": (
            _noiseless_controller,
            noisy_battery and equivocation(problem.channel) < _SLIGHT_NOISE,
        ),
    }
    return {name: route for name, (route, valid) in applies.items() if valid}


def _controller_lags(problem: Problem) -> bool:
    """A controller can get stuck far below the capacity, where a source does not."""
    rate, bound = (problem.latest.get(name) for name in ("controller", "dual"))
    return bound is not None and rate is not None and (rate.nats < _LAGGING * bound.nats)


def bound_routes(problem: Problem) -> dict[str, Route]:
    if problem.knows_outputs:
        return {"dual": _dual}
    if problem.harvesting:  # the window bound is false for a transmitter that sees its battery
        return {"dual": _dual, "plans": _plans}
    return {"dual": _dual, "window": _window}


def _dual(problem: Problem, seconds: float) -> Candidate | None:
    sizes = functools.partial(dual_sizes, every_action_shape(problem.channel))
    if sizes(1, seconds) is None:
        return None
    view = every_action(problem.channel)
    kernel = problem.kernel(view)
    shape = outline(kernel, _effort.most_layers(seconds))
    # Where no output is the rule, the transmitter turns the thin deep layers against the test law.
    shape = shape if shape.silence > _EVEN_SILENCE else shape._replace(deepest=0)
    if (fitting := sizes(shape.deepest + 1, seconds)) is None:
        return None
    nats, proof, problem.dual_step = search_dual(
        kernel, shape, fitting, problem.dual_step, problem.report
    )
    return Candidate("dual", nats, view, proof)


def _window(problem: Problem, seconds: float) -> Candidate | None:
    kernel = problem.kernel(View())
    sizes = window_sizes(kernel.shape, is_unifilar(kernel), seconds)
    if sizes is None:
        return None
    last = problem.latest.get("window")
    nats, proof = search_window(kernel, sizes, last and (last.tables, last.sizes), problem.report)
    return Candidate("window", nats, View(), proof, sizes.window)


def _plans(problem: Problem, seconds: float) -> Candidate | None:
    channel: Any = problem.channel
    if every_action_shape(channel)[1] > _MOST_PLANNED_ACTIONS:
        return None
    view = every_action(channel)._replace(noiseless=True)
    sizes = plan_sizes(symbols_sent(channel, view), problem.states, problem.outputs, seconds)
    if sizes is None:
        return None
    nats, proof = search_plans(
        problem.kernel(view), np.asarray(channel.noise), sizes, problem.report
    )
    return Candidate("plans", nats, view, proof, sizes.window)


def _any_controller(name: str, problem: Problem, seconds: float) -> Candidate | None:
    view = searched_actions(problem.channel)._replace(noiseless=name == "noiseless_controller")
    kernel = problem.kernel(view)
    shape = outline(kernel, _effort.most_layers(seconds))
    # Counting silent slots is of use where they show the transmitter nothing.
    counts = np.ptp(kernel[:, 0].sum(2), axis=0).max() < 1e-12
    silence = shape.silence
    if isinstance(problem.channel, EnergyHarvestingChannel):
        silence = 1 / np.clip(float(problem.channel.mean_harvest) or 1, 0.01, 0.5)
    blocks = max(round(silence * (2 if len(kernel) <= 3 else 1)) + 1, 3) if counts else 1
    sizes = controller_sizes(kernel.shape, shape.deepest + 1, blocks, seconds)
    if sizes is None:
        return None
    heard = np.zeros(kernel.shape[2], int) if name == "blind_controller" else None
    nats, proof = search_controller(kernel, shape, sizes, heard, problem.report)
    lost = float(equivocation(problem.channel)) if view.noiseless else 0
    return Candidate(name, nats - lost, view, proof)


_controller = functools.partial(_any_controller, "controller")
_blind_controller = functools.partial(_any_controller, "blind_controller")
_noiseless_controller = functools.partial(_any_controller, "noiseless_controller")


def _source(problem: Problem, seconds: float) -> Candidate:
    view = searched_actions(problem.channel)
    kernel = problem.kernel(view)
    # A large battery mixes slowly, and there a source only backs up a controller.
    large = problem.harvesting and problem.states > _FEW_STATES
    most = 0 if large else highest_order(problem.channel)
    order, climbing, judging, steps = source_sizes(
        kernel.shape, is_unifilar(kernel), seconds, most=most
    )
    last: Any = problem.latest.get("source")
    if last is not None and len(last.tables.probs) <= kernel.shape[1] ** order:
        # Lifting the rarest inputs lets them come back.
        logits = np.log(last.tables.probs + 1e-3)
    else:
        logits = np.asarray(first_logits(problem.channel, view.strategies))
    logits = np.tile(logits, (kernel.shape[1] ** order // len(logits), 1))
    nats, proof = floor_and_proof(kernel, climb_source(kernel, logits, climbing, steps)[0], judging)
    return Candidate("source", float(nats), view, jax.tree.map(np.asarray, proof), judging)


def is_unifilar(kernel: Float[np.ndarray, "s u y s"]) -> bool:
    """Whether the state, the input and the output fix the next state."""
    return bool(((kernel > 0).sum(3) <= 1).all())
