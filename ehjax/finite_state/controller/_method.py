"""Three kinds of controller as methods of the general bracket."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from ehjax.channels._channel import Channel
from ehjax.channels._views import View, listed_inputs, searched_actions, viewed_kernel
from ehjax.finite_state import _traced_effort
from ehjax.finite_state._effort import most_layers
from ehjax.finite_state._method import (
    Candidate,
    Evidence,
    Method,
    Nats,
    Problem,
    clean_table,
    misfit_cost,
    rounding,
)
from ehjax.finite_state.common._layered_graph import Kernel, Outline, outline
from ehjax.finite_state.controller import _traced_search
from ehjax.finite_state.controller._judge import (
    clock_of,
    controller_floor,
    equivocation,
    mean_reward,
    reads_only,
)
from ehjax.finite_state.controller._search import search_controller
from ehjax.finite_state.controller._sizes import controller_sizes

# With more outputs than this a source's window is short, and a blind controller may beat it.
_FEW_OUTPUTS = 4
# In nats of equivocation. With more noise the noiseless controller is never the best.
_SLIGHT_NOISE = 0.04
# A controller counts silent slots for about one mean wait for energy, taken within these limits.
_RAREST_ENERGY, _COMMONEST_ENERGY = 0.01, 0.5
# A battery of so few states can afford to count twice as far.
_TINY_BATTERY_STATES = 3
_FEWEST_BLOCKS = 3
_ALIKE = 1e-12  # probabilities this close differ by rounding


class Controller(Method):
    """For a transmitter that knows the outputs."""

    name, end = "controller", "lower"

    def is_searched(self, problem: Problem) -> bool:
        return bool(problem.knows_outputs)

    def search(self, problem: Problem, seconds: float) -> Candidate | None:
        return self._climb(problem, searched_actions(problem.channel), None, seconds)

    def search_traced(self, problem: Problem, effort: _traced_effort.Effort) -> Candidate | None:
        view = searched_actions(problem.channel)
        kernel = viewed_kernel(problem.channel, view)
        sizes = _traced_effort.controller_sizes(effort, kernel.shape)
        if self.name != Controller.name or problem.knows_outputs is False or not sizes:
            return None
        proof = _traced_search.search_controller(kernel, *sizes, effort.sweeps)
        return Candidate(self.name, 0, view, proof)

    def judge(self, problem: Problem, candidate: Candidate) -> Nats | float:
        kernel, proof = (
            viewed_kernel(problem.channel, View(candidate.view.strategies)),
            candidate.tables,
        )
        floor = controller_floor(kernel, proof) - rounding(proof.values)
        return jnp.where(reads_only(problem.heard, proof), floor, jnp.nan)

    def slope(self, channel: Channel, candidate: Candidate) -> Nats:
        return mean_reward(viewed_kernel(channel, candidate.view), candidate.tables)

    def scheme(self, channel: Channel, candidate: Candidate) -> dict[str, Any]:
        """Over all the listed inputs, with the counting of silent slots written into `update`."""
        spread, proof = np.eye(listed_inputs(channel))[channel._searched_rows], candidate.tables
        _, memories, _, heads = proof.update.shape
        counts = (np.arange(len(spread)) == 0)[:, None] & (np.arange(memories) < memories - heads)
        to_heads = proof.update @ np.eye(heads, memories) * ~counts[..., None, None]
        update = to_heads + (counts[..., None] * np.eye(memories, k=heads))[:, :, None]
        return {
            "successors": proof.successors,
            "live": proof.live,
            "policy": spread.T @ proof.policy,
            "update": update[spread.argmax(0)],
        }

    def evidence(self, problem: Problem, candidate: Candidate) -> Evidence:
        tables = candidate.tables._asdict() | {"strategies": candidate.view.strategies}
        return Evidence(self.name, tables)

    def _climb(
        self, problem: Problem, view: View, heard: Int[np.ndarray, " y"] | None, seconds: float
    ) -> Candidate | None:
        kernel = problem.kernel(view)
        graph = outline(kernel, most_layers(seconds))
        blocks = _blocks(problem.channel, kernel, graph)
        if (sizes := controller_sizes(kernel.shape, graph.deepest + 1, blocks, seconds)) is None:
            return None
        nats, proof = search_controller(kernel, graph, sizes, heard, problem.report)
        return Candidate(self.name, nats, view, proof)


class BlindController(Controller):
    """It reads no more of the outputs than the transmitter knows without feedback."""

    name = "blind_controller"

    def is_searched(self, problem: Problem) -> bool:
        suits = problem.channel._sees_state or problem.outputs > _FEW_OUTPUTS
        return suits and not problem.knows_outputs

    def search(self, problem: Problem, seconds: float) -> Candidate | None:
        heard = np.asarray(problem.heard)
        labels = np.unique(heard, return_inverse=True)[1]
        found = self._climb(problem, searched_actions(problem.channel), labels, seconds)
        if found is None:
            return None
        # The copies that the search keeps of each law could differ in their last bits.
        proof = found.tables
        policy, update = proof.policy[np.asarray(clock_of(proof))], proof.update[:, :, heard]
        return found._replace(tables=proof._replace(policy=policy, update=update))

    def evidence(self, problem: Problem, candidate: Candidate) -> Evidence:
        proof, heard = candidate.tables, np.asarray(problem.heard)
        nodes, clock = np.unique(clock_of(proof), return_inverse=True)
        tables = dict(super().evidence(problem, candidate).tables)
        tables |= {"clock": clock, "policy": proof.policy[nodes]}
        if not heard.any():
            return Evidence(self.name, tables | {"update": proof.update[:, :, 0]})
        outputs, labels = np.unique(heard, return_inverse=True)
        return Evidence(
            self.name, tables | {"update": proof.update[:, :, outputs], "heard": labels}
        )


class NoiselessController(Controller):
    """It is made for the clean outputs, which the transmitter knows, and pays for the noise."""

    name = "noiseless_controller"

    def is_searched(self, problem: Problem) -> bool:
        if problem.knows_outputs or problem.split is None:
            return False
        return bool(_lost(problem.split) < _SLIGHT_NOISE)

    def search(self, problem: Problem, seconds: float) -> Candidate | None:
        view = searched_actions(problem.channel)._replace(noiseless=True)
        found = self._climb(problem, view, None, seconds)
        return found and found._replace(nats=found.nats - float(_lost(problem.split)))

    def judge(self, problem: Problem, candidate: Candidate) -> Nats | float:
        if problem.split is None:
            return np.nan
        kernel = viewed_kernel(problem.channel, candidate.view._replace(noiseless=True))
        floor = controller_floor(kernel, candidate.tables) - rounding(candidate.tables.values)
        return floor - _lost(problem.split)

    def slope(self, channel: Channel, candidate: Candidate) -> Nats:
        return super().slope(channel, candidate) - _lost(channel._split_noise())

    def evidence(self, problem: Problem, candidate: Candidate) -> Evidence:
        tables = super().evidence(problem, candidate).tables
        return Evidence(self.name, {**tables, **clean_table(problem.split)})


def _lost(split: Any) -> Nats:
    return equivocation(split.noise) + misfit_cost(split)


def _blocks(channel: Channel, kernel: Kernel, graph: Outline) -> int:
    """How many silent slots to count. That is of use where they show the transmitter nothing."""
    outputs, moves = kernel[:, 0].sum(2), kernel[:, 0].sum(1)
    shows_state = np.ptp(outputs, axis=0).max() >= _ALIKE
    shows_move = np.abs(kernel[:, 0] - outputs[..., None] * moves[:, None]).max() >= _ALIKE
    if shows_state or (shows_move and channel._sees_state):
        return 1
    silence = graph.silence
    if (energy := channel._mean_energy) is not None:
        silence = 1 / np.clip(float(energy) or 1, _RAREST_ENERGY, _COMMONEST_ENERGY)
    waits = 2 if len(kernel) <= _TINY_BATTERY_STATES else 1
    return max(round(silence * waits) + 1, _FEWEST_BLOCKS)
