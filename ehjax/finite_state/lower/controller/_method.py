"""Three kinds of controller as lower bounds. `_judge` has the inequality.

`controller` reads the outputs. `blind_controller` reads only what a transmitter without feedback
knows of them. `noiseless_controller` reads the clean outputs Z, which a transmitter that sees the
state knows, and its rate loses at most the largest H(Z | Y) to the noise.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ehjax.channels._channel import Channel
from ehjax.channels._transmitter import Index, Transmitter, draw_from
from ehjax.channels._views import (
    View,
    folded,
    listed_inputs,
    members_of,
    searched_actions,
    viewed_kernel,
)
from ehjax.core._compiling import jit_brief, jit_loop
from ehjax.finite_state._effort import Effort, in_turn, most_layers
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
    searched_part,
)
from ehjax.finite_state.common._chain_judge import first_states, mean_reward
from ehjax.finite_state.common._chain_solver import Sweeps
from ehjax.finite_state.common._padding import padded
from ehjax.finite_state.common._q_graph import outline
from ehjax.finite_state.lower.controller._host_search import host_sizes, search_on_host
from ehjax.finite_state.lower.controller._jax_search import jax_sizes, search_in_jax, settled
from ehjax.finite_state.lower.controller._judge import (
    ControllerProof,
    Kernel,
    clock_of,
    controller_bounds,
    controller_chain,
    equivocation,
    reads_only,
)
from ehjax.finite_state.lower.controller._search import Heard


class ControllerSearch(Search):
    def applies(self, problem: Problem) -> bool:
        return bool(problem.knows_outputs)

    def on_host(self, problem: Problem, run: Run) -> Candidate | None:
        return _search_on_host(problem, searched_actions(problem.channel), None, run)

    def in_jax(self, problem: Problem, effort: Effort) -> Candidate | None:
        view = searched_actions(problem.channel)
        kernel = viewed_kernel(problem.channel, view)
        if problem.knows_outputs is False or not (sizes := jax_sizes(kernel.shape, effort.level)):
            return None
        return Candidate(0, view, search_in_jax(kernel, *sizes))


class ControllerCertificate(Certificate):
    def judge(self, problem: Problem, candidate: Candidate) -> Nats | float:
        kernel = viewed_kernel(problem.channel, View(candidate.view.strategies))
        proof = _padded(candidate.tables)
        lower, _ = controller_bounds(kernel, first_states(problem.channel), proof)
        return jnp.where(reads_only(problem.heard, proof), lower, jnp.nan)

    def evidence(self, problem: Problem, candidate: Candidate) -> Evidence:
        tables = candidate.tables._asdict() | {"strategies": candidate.view.strategies}
        return Evidence(candidate.name, tables)


class ControllerScheme(Scheme):
    needs = "to know the outputs that it reads, which takes feedback where they are noisy"
    noiseless = False

    def rate(self, channel: Channel, candidate: Candidate) -> Nats:
        return _mean_reward(viewed_kernel(channel, candidate.view), candidate.tables)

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
        channel, scheme = problem.channel, params[self.name]
        view = searched_actions(channel)._replace(noiseless=self.noiseless)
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
        proof, of_output = candidate.tables, problem.heard
        of_symbol = np.zeros(problem.channel._symbol_shape[1], int)
        if self.noiseless:  # a clean output is the symbol, and what the receiver sees besides
            seen = proof.successors.shape[1] // len(of_symbol)
            of_symbol, of_output = (
                np.arange(len(of_symbol)) * seen,
                np.arange(len(of_output)) % seen,
            )
        proof = proof._replace(update=_with_counting(proof.update), mass=None, values=None)
        tables = (np.array(candidate.view.strategies), of_symbol, of_output)
        start = _Memory._make(
            (*jax.tree.map(jnp.asarray, (proof, *tables)), key, *jnp.zeros(4, int))
        )
        return Transmitter(_send, start, informed=True)


class BlindControllerSearch(Search):
    def applies(self, problem: Problem) -> bool:
        """With few outputs and no state to read, a Markov source does as well."""
        return (problem.channel._sees_state or problem.outputs > 4) and not problem.knows_outputs

    def on_host(self, problem: Problem, run: Run) -> Candidate | None:
        heard = np.asarray(problem.heard)
        labels = np.unique(heard, return_inverse=True)[1]
        found = _search_on_host(problem, searched_actions(problem.channel), labels, run)
        if found is None:
            return None
        # The copies that the search keeps of each distribution could differ in their last bits.
        proof = found.tables
        policy, update = proof.policy[np.asarray(clock_of(proof))], proof.update[:, :, heard]
        return found._replace(tables=proof._replace(policy=policy, update=update))


class BlindControllerCertificate(ControllerCertificate):
    def evidence(self, problem: Problem, candidate: Candidate) -> Evidence:
        proof, heard = candidate.tables, np.asarray(problem.heard)
        nodes, clock = np.unique(clock_of(proof), return_inverse=True)
        outputs, labels = np.unique(heard, return_inverse=True)
        own = {"clock": clock, "policy": proof.policy[nodes], "update": proof.update[:, :, 0]}
        if heard.any():
            own |= {"update": proof.update[:, :, outputs], "heard": labels}
        return Evidence(candidate.name, {**super().evidence(problem, candidate).tables, **own})


class NoiselessControllerSearch(Search):
    most_loss = 0.04  # nats; with more noise it is never the best

    def applies(self, problem: Problem) -> bool:
        if problem.knows_outputs or problem.split is None:
            return False
        return bool(_lost(problem.split) < self.most_loss)

    def on_host(self, problem: Problem, run: Run) -> Candidate | None:
        view = searched_actions(problem.channel)._replace(noiseless=True)
        found = _search_on_host(problem, view, None, run)
        return found and found._replace(nats=found.nats - float(_lost(problem.split)))


class NoiselessControllerCertificate(ControllerCertificate):
    def judge(self, problem: Problem, candidate: Candidate) -> Nats | float:
        if problem.split is None:
            return np.nan
        kernel = viewed_kernel(problem.channel, candidate.view._replace(noiseless=True))
        first, proof = first_states(problem.channel), _padded(candidate.tables)
        return controller_bounds(kernel, first, proof)[0] - _lost(problem.split)

    def evidence(self, problem: Problem, candidate: Candidate) -> Evidence:
        tables = super().evidence(problem, candidate).tables
        return Evidence(candidate.name, {**tables, **clean_table(problem.split)})


class NoiselessControllerScheme(ControllerScheme):
    needs = (
        "noise that follows a clean output, which the transmitter knows; a kernel of your own "
        "shows that only outside jit and vmap"
    )
    noiseless = True

    def rebuilt(self, problem: Problem, params: dict[str, Any]) -> Candidate:
        if problem.split is None:
            raise refusal(self.name, self.needs)
        found = super().rebuilt(problem, params)
        return found._replace(nats=found.nats - _lost(problem.split))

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


def _search_on_host(problem: Problem, view: View, heard: Heard, run: Run) -> Candidate | None:
    local, inputs = problem.states // problem.period, len(problem.channel._searched_rows)
    if host_sizes((local, inputs, problem.outputs, local), problem.period, 1, run.seconds) is None:
        return None  # before the kernel is built
    kernel, members = problem.kernel(view), None
    if problem.period > 1:
        members = members_of(problem.channel, problem.period)
        kernel = np.asarray(folded(kernel, members))
    graph = outline(kernel, most_layers(run.seconds), problem.period)
    one_phase = np.split(kernel, problem.period, axis=1)[0]
    blocks = _blocks(problem.channel, one_phase, graph.silence, heard is None)
    if (sizes := host_sizes(one_phase.shape, graph.layers, blocks, run.seconds)) is None:
        return None
    with in_turn(run.seconds, graph.layers):
        nats, proof = search_on_host(kernel, graph, sizes, heard, run.report, members)
    return Candidate(nats, view, proof)


def _blocks(channel: Channel, kernel: np.ndarray, silence: float, reads_outputs: bool) -> int:
    """How many silent slots to count: about one wait for energy, if they show nothing else."""
    outputs, moves = kernel[:, 0].sum(2), kernel[:, 0].sum(1)
    shows_state = np.ptp(outputs, axis=0).max() > 1e-12
    shows_move = np.abs(kernel[:, 0] - outputs[..., None] * moves[:, None]).max() > 1e-12
    if shows_state or (shows_move and channel._sees_state):
        return 1
    if (energy := channel._mean_energy) is not None:
        silence = 1 / np.clip(float(energy) or 1, 0.01, 0.5)
    if len(kernel) <= 3:  # so few states leave room to count twice as far
        silence = 2 * (silence - reads_outputs)
    return max(round(silence) + 1, 3)


def _padded(proof: ControllerProof) -> ControllerProof:
    return padded(proof, **dict.fromkeys(("successors", "live", "policy", "mass", "values"), (0,)))


@jit_brief()
def _mean_reward(kernel: Kernel, proof: ControllerProof) -> Nats:
    tables = proof.mass.astype(float), proof.values.astype(float)
    return mean_reward(controller_chain(kernel, proof), *tables)


def _lost(split: Any) -> Nats:
    return equivocation(split.noise) + misfit_cost(split)


def _with_counting(update: Float[Array, "u m y head"]) -> Float[Array, "u m y m"]:
    """The counting of silent slots, written into the update."""
    inputs, memories, _, heads = update.shape
    counts = (np.arange(inputs) == 0)[:, None] & (np.arange(memories) < memories - heads)
    to_heads = update @ np.eye(heads, memories) * ~counts[..., None, None]
    return to_heads + (counts[..., None] * np.eye(memories, k=heads))[:, :, None]


@jit_brief()
def _checksum(kernel: Kernel) -> Float[Array, ""]:
    return kernel.ravel() @ (2 + jnp.sin(jnp.arange(kernel.size) ** 2.0))


@jit_loop()
def _fitted(
    kernel: Kernel, proof: ControllerProof, checksum: Float[Array, ""]
) -> tuple[Nats, ControllerProof]:
    """On its own kernel a proof is left as it is, so that it gives the very same bound."""
    is_own = jnp.abs(_checksum(kernel) / checksum - 1) < 1e-14
    # The bound is stationary in the distribution, which may therefore be the rougher.
    sweeps = Sweeps(distribution_tol=1e-5, value_tol=1e-7)
    return jax.lax.cond(
        is_own, lambda: (jnp.zeros(()), proof), lambda: settled(kernel, proof, sweeps)
    )


class _Memory(NamedTuple):
    controller: ControllerProof
    symbols: Int[Array, "u s"]
    # What the controller reads is the sum of these two, at its symbol and at the output.
    of_symbol: Int[Array, " x"]
    of_output: Int[Array, " y"]
    key: PRNGKeyArray
    node: Index
    memory: Index
    chosen: Index
    symbol: Index


def _send(last: _Memory, level: Index, state: Index, output: Any) -> tuple[_Memory, Index]:
    successors, live, policy, update, *_ = last.controller
    read = last.of_symbol[last.symbol] + last.of_output[output]
    memory, key = draw_from(update[last.chosen, last.memory, read], last.key)
    starts = live[:, state].reshape(len(live), -1)
    first = jnp.stack(jnp.unravel_index(starts.argmax(), starts.shape))
    node, memory = jnp.where(output < 0, first, jnp.stack([successors[last.node, read], memory]))
    chosen, key = draw_from(policy[node, :, memory], key)
    symbol = last.symbols[chosen, state].astype(int)
    return last._replace(key=key, node=node, memory=memory, chosen=chosen, symbol=symbol), symbol
