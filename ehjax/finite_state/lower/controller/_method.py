"""Three kinds of controller as methods of the general bracket."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ehjax.channels._channel import Channel
from ehjax.channels._transmitter import Transmitter
from ehjax.channels._views import (
    View,
    folded,
    listed_inputs,
    members_of,
    searched_actions,
    viewed_kernel,
)
from ehjax.core._compiling import jit_brief, jit_loop
from ehjax.finite_state import _traced_effort
from ehjax.finite_state._effort import in_turn, most_layers
from ehjax.finite_state._method import (
    Candidate,
    Certificate,
    Evidence,
    Method,
    Nats,
    Problem,
    Run,
    Scheme,
    Search,
    check_fit,
    clean_table,
    misfit_cost,
    refusal,
    rounding,
    searched_part,
)
from ehjax.finite_state.common._padding import padded
from ehjax.finite_state.common._q_graph import Kernel, Outline, outline
from ehjax.finite_state.lower.controller import _traced_search
from ehjax.finite_state.lower.controller._judge import (
    ControllerProof,
    clock_of,
    controller_floor,
    equivocation,
    mean_reward,
    reads_only,
)
from ehjax.finite_state.lower.controller._refit_solver import refitted
from ehjax.finite_state.lower.controller._search import search_controller
from ehjax.finite_state.lower.controller._sizes import controller_sizes
from ehjax.finite_state.lower.controller._transmitter import Rules, controller_transmitter

# With more outputs than this a source's window is short, and a blind controller may beat it.
_FEW_OUTPUTS = 4
# In nats of equivocation. With more noise the noiseless controller is never the best.
_SLIGHT_NOISE = 0.04
# A controller counts silent slots for about one mean wait for energy, taken within these limits.
_RAREST_ENERGY, _COMMONEST_ENERGY = 0.01, 0.5
# A battery of so few states can afford to count twice as far. One that reads the outputs does
# better to stop two slots short of that, and leave the room to its graph.
_TINY_BATTERY_STATES = 3
_FEWEST_BLOCKS = 3
_ALIKE = 1e-12  # probabilities this close differ by rounding
_SAME_CHECKSUM = 1e-14


class ControllerSearch(Search):
    """For a transmitter that knows the outputs."""

    def applies(self, problem: Problem) -> bool:
        return bool(problem.knows_outputs)

    def on_host(self, problem: Problem, run: Run) -> Candidate | None:
        return self._climb(problem, searched_actions(problem.channel), None, run)

    def in_jax(self, problem: Problem, effort: _traced_effort.Effort) -> Candidate | None:
        view = searched_actions(problem.channel)
        kernel = viewed_kernel(problem.channel, view)
        sizes = _traced_effort.controller_sizes(effort, kernel.shape)
        if type(self) is not ControllerSearch or problem.knows_outputs is False or not sizes:
            return None
        proof = _traced_search.search_controller(kernel, *sizes, effort.sweeps)
        return Candidate(0, view, proof)

    def _climb(
        self, problem: Problem, view: View, heard: Int[np.ndarray, " y"] | None, run: Run
    ) -> Candidate | None:
        kernel, members, seconds = problem.kernel(view), None, run.seconds
        if problem.period > 1:
            members = members_of(problem.channel, problem.period)
            kernel = np.asarray(folded(kernel, members))
        graph = outline(kernel, most_layers(seconds), problem.period)
        first = np.split(kernel, problem.period, axis=1)[0]
        blocks = _blocks(problem.channel, first, graph, heard is None)
        if (sizes := controller_sizes(first.shape, graph.layers, blocks, seconds)) is None:
            return None
        with in_turn(seconds, graph.layers):
            nats, proof = search_controller(kernel, graph, sizes, heard, run.report, members)
        return Candidate(nats, view, proof)


class ControllerCertificate(Certificate):
    def judge(self, problem: Problem, candidate: Candidate) -> Nats | float:
        kernel = viewed_kernel(problem.channel, View(candidate.view.strategies))
        proof = _padded(candidate.tables)
        floor = controller_floor(kernel, proof) - rounding(proof.values)
        return jnp.where(reads_only(problem.heard, proof), floor, jnp.nan)

    def evidence(self, problem: Problem, candidate: Candidate) -> Evidence:
        tables = candidate.tables._asdict() | {"strategies": candidate.view.strategies}
        return Evidence(candidate.name, tables)


class ControllerScheme(Scheme):
    needs = "to know the outputs that it reads, which takes feedback where they are noisy"

    def rate(self, channel: Channel, candidate: Candidate) -> Nats:
        return mean_reward(viewed_kernel(channel, candidate.view), candidate.tables)

    def params(self, channel: Channel, candidate: Candidate) -> dict[str, Any]:
        """Over all the listed inputs. The entries after `update` serve `rebuilt`."""
        spread, proof = np.eye(listed_inputs(channel))[channel._searched_rows], candidate.tables
        tables = {
            "successors": proof.successors,
            "live": proof.live,
            "policy": spread.T @ proof.policy,
            "update": _with_counting(proof.update)[spread.argmax(0)],
            "to_heads": proof.update[spread.argmax(0)],
            "mass": proof.mass.astype(float),
            "values": proof.values.astype(float),
            "checksum": _checksum(viewed_kernel(channel, candidate.view)),
        }
        return {self.name: tables}

    def rebuilt(self, problem: Problem, params: dict[str, Any]) -> Candidate:
        channel, scheme, view = problem.channel, params[self.name], self._view(problem)
        kernel = viewed_kernel(channel, view)
        own = scheme["live"].shape[1], scheme["policy"].shape[1], scheme["successors"].shape[1]
        other = problem.states, listed_inputs(channel), kernel.shape[2]
        check_fit("states, inputs and outputs", own, other)
        proof = ControllerProof._make(scheme[name] for name in ControllerProof._fields)._replace(
            policy=searched_part(scheme["policy"], channel, params),
            update=scheme["to_heads"][channel._searched_rows],
        )
        nats, proof = _fitted(kernel, proof, scheme["checksum"])
        return Candidate(nats, view, proof)

    def transmitter(self, problem: Problem, candidate: Candidate, key: PRNGKeyArray) -> Transmitter:
        proof, heard = candidate.tables, problem.heard
        of_symbol = np.zeros(problem.channel._symbol_shape[1], int)
        if candidate.view.noiseless:  # a clean output is the symbol, and what the receiver sees
            seen = proof.successors.shape[1] // len(of_symbol)
            of_symbol, heard = np.arange(len(of_symbol)) * seen, np.arange(len(heard)) % seen
        tables: Any = _with_counting(proof.update), candidate.view.strategies, of_symbol, heard
        return controller_transmitter(
            Rules(proof.successors, proof.live, proof.policy, *tables), key
        )

    def _view(self, problem: Problem) -> View:
        return searched_actions(problem.channel)


class BlindControllerSearch(ControllerSearch):
    """It reads no more of the outputs than the transmitter knows without feedback."""

    def applies(self, problem: Problem) -> bool:
        suits = problem.channel._sees_state or problem.outputs > _FEW_OUTPUTS
        return suits and not problem.knows_outputs

    def on_host(self, problem: Problem, run: Run) -> Candidate | None:
        heard = np.asarray(problem.heard)
        labels = np.unique(heard, return_inverse=True)[1]
        found = self._climb(problem, searched_actions(problem.channel), labels, run)
        if found is None:
            return None
        # The copies that the search keeps of each law could differ in their last bits.
        proof = found.tables
        policy, update = proof.policy[np.asarray(clock_of(proof))], proof.update[:, :, heard]
        return found._replace(tables=proof._replace(policy=policy, update=update))


class BlindControllerCertificate(ControllerCertificate):
    def evidence(self, problem: Problem, candidate: Candidate) -> Evidence:
        proof, heard = candidate.tables, np.asarray(problem.heard)
        nodes, clock = np.unique(clock_of(proof), return_inverse=True)
        tables = dict(super().evidence(problem, candidate).tables)
        tables |= {"clock": clock, "policy": proof.policy[nodes]}
        if not heard.any():
            return Evidence(candidate.name, tables | {"update": proof.update[:, :, 0]})
        outputs, labels = np.unique(heard, return_inverse=True)
        return Evidence(
            candidate.name, tables | {"update": proof.update[:, :, outputs], "heard": labels}
        )


class NoiselessControllerSearch(ControllerSearch):
    """It is made for the clean outputs, which the transmitter knows, and pays for the noise."""

    def applies(self, problem: Problem) -> bool:
        if problem.knows_outputs or problem.split is None:
            return False
        return bool(_lost(problem.split) < _SLIGHT_NOISE)

    def on_host(self, problem: Problem, run: Run) -> Candidate | None:
        view = searched_actions(problem.channel)._replace(noiseless=True)
        found = self._climb(problem, view, None, run)
        return found and found._replace(nats=found.nats - float(_lost(problem.split)))


class NoiselessControllerCertificate(ControllerCertificate):
    def judge(self, problem: Problem, candidate: Candidate) -> Nats | float:
        if problem.split is None:
            return np.nan
        kernel = viewed_kernel(problem.channel, candidate.view._replace(noiseless=True))
        floor = controller_floor(kernel, _padded(candidate.tables)) - rounding(
            candidate.tables.values
        )
        return floor - _lost(problem.split)

    def evidence(self, problem: Problem, candidate: Candidate) -> Evidence:
        tables = super().evidence(problem, candidate).tables
        return Evidence(candidate.name, {**tables, **clean_table(problem.split)})


class NoiselessControllerScheme(ControllerScheme):
    needs = (
        "noise that follows a clean output, which the transmitter knows; a kernel of your own "
        "shows that only outside jit and vmap"
    )

    def rebuilt(self, problem: Problem, params: dict[str, Any]) -> Candidate:
        if problem.split is None:
            raise refusal(self.name, self.needs)
        found = super().rebuilt(problem, params)
        return found._replace(nats=found.nats - _lost(problem.split))

    def _view(self, problem: Problem) -> View:
        return super()._view(problem)._replace(noiseless=True)

    def rate(self, channel: Channel, candidate: Candidate) -> Nats:
        return super().rate(channel, candidate) - _lost(channel._split_noise())


CONTROLLER = Method(
    "controller", ControllerSearch(), ControllerCertificate(), ControllerScheme("controller")
)
BLIND_CONTROLLER = Method(
    "blind_controller",
    BlindControllerSearch(),
    BlindControllerCertificate(),
    ControllerScheme("blind_controller"),
)
NOISELESS_CONTROLLER = Method(
    "noiseless_controller",
    NoiselessControllerSearch(),
    NoiselessControllerCertificate(),
    NoiselessControllerScheme("noiseless_controller"),
)


def _padded(proof: ControllerProof) -> ControllerProof:
    return padded(proof, **dict.fromkeys(("successors", "live", "policy", "mass", "values"), (0,)))


def _with_counting(update: Float[Array, "u m y head"]) -> Float[Array, "u m y m"]:
    """The counting of silent slots, written into the update."""
    inputs, memories, _, heads = update.shape
    counts = (np.arange(inputs) == 0)[:, None] & (np.arange(memories) < memories - heads)
    to_heads = update @ np.eye(heads, memories) * ~counts[..., None, None]
    return to_heads + (counts[..., None] * np.eye(memories, k=heads))[:, :, None]


@jit_brief()
def _checksum(kernel: Float[Array, "s u y s"]) -> Float[Array, ""]:
    return kernel.ravel() @ (2 + jnp.sin(jnp.arange(kernel.size) ** 2.0))


@jit_loop()
def _fitted(
    kernel: Float[Array, "s u y s"], proof: ControllerProof, checksum: Float[Array, ""]
) -> tuple[Nats, ControllerProof]:
    """On its own kernel a proof is left as it is, so that it gives the very same floor."""
    is_own = jnp.abs(_checksum(kernel) / checksum - 1) < _SAME_CHECKSUM
    return jax.lax.cond(is_own, lambda *_: (jnp.zeros(()), proof), refitted, kernel, proof)


def _lost(split: Any) -> Nats:
    return equivocation(split.noise) + misfit_cost(split)


def _blocks(channel: Channel, kernel: Kernel, graph: Outline, reads_outputs: bool) -> int:
    """How many silent slots to count. That is of use where they show the transmitter nothing."""
    outputs, moves = kernel[:, 0].sum(2), kernel[:, 0].sum(1)
    shows_state = np.ptp(outputs, axis=0).max() >= _ALIKE
    shows_move = np.abs(kernel[:, 0] - outputs[..., None] * moves[:, None]).max() >= _ALIKE
    if shows_state or (shows_move and channel._sees_state):
        return 1
    silence = graph.silence
    if (energy := channel._mean_energy) is not None:
        silence = 1 / np.clip(float(energy) or 1, _RAREST_ENERGY, _COMMONEST_ENERGY)
    if len(kernel) <= _TINY_BATTERY_STATES:
        silence = 2 * (silence - reads_outputs)
    return max(round(silence) + 1, _FEWEST_BLOCKS)
