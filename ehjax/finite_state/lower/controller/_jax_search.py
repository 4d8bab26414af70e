"""The searches for a controller in JAX, on arrays of fixed size. `_search` describes the ascent.

A sweep is the gradient of the judge's own mean reward. Every memory is a head.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float

from ehjax.core._compiling import jit_loop
from ehjax.finite_state.common import _traced_graph as graphs
from ehjax.finite_state.common._chain_judge import bellman_residual
from ehjax.finite_state.common._chain_solver import LongRun, Sweeps, iterate, long_run
from ehjax.finite_state.common._q_graph import MOVE
from ehjax.finite_state.lower.controller._judge import (
    ControllerProof,
    Kernel,
    Table,
    controller_chain,
    possible_moves,
)
from ehjax.finite_state.lower.controller._search import Ascent, first_controller

# The values and the distribution lag further than on the host, so a whole step would oscillate.
ASCENT = Ascent(
    96,
    steps=(0.0625, 0.5),
    calm=0.03,
    least_logits=(-15.0, -15.0),
    fixed_update=0.2,
    coarser=1.0,
    renewing=0.83,
)
# The memories, the nodes and the sweeps of a round at each effort, for a binary battery of 2.
SIZES = (12, 32, 16), (32, 256, 16), (40, 512, 32), (48, 1024, 48)


class _State(NamedTuple):
    tables: ControllerProof
    velocity: Float[Array, "u m y m"]
    gain: Float[Array, ""]
    residual: Float[Array, ""]  # the mean distance of R + Pv − v from the gain


def jax_sizes(shape: tuple[int, ...], effort: int) -> tuple[int, int, int] | None:
    """For a larger kernel the nodes shrink, and then the memories. None if too few are left."""
    memories, nodes, sweeps = SIZES[effort]
    # A sweep costs about the kernel's entries × memories² × nodes, and may cost twice the usual.
    excess = max(shape[0] * shape[1] * shape[2] * shape[3] / 144, 1)
    fewer = max(int(nodes / excess), 16)
    memories = round(memories * min(nodes / (excess * fewer), 1) ** 0.5)
    return (memories, fewer, sweeps) if memories >= 4 else None


@jax.default_matmul_precision("highest")
def search_in_jax(kernel: Kernel, memories: int, nodes: int, sweeps: int) -> ControllerProof:
    """In float32, while the graph grows from one node."""
    (states, inputs, outputs, _), single = kernel.shape, kernel.astype(jnp.float32)
    update = first_controller(kernel, jnp.full(states, 1 / states), memories, 1, None)[1]
    start = _start(
        graphs.single_node(nodes, outputs),
        jnp.ones((nodes, inputs, memories), jnp.float32),
        jax.nn.softmax(update).astype(jnp.float32),
        jnp.zeros((nodes, states, memories), jnp.float32).at[0].set(1),
    )

    def move_edges(proof: ControllerProof, turn: Array) -> ControllerProof:
        # With a node of its own at the end of each edge, the distribution moves onto the edges.
        apart = proof._replace(successors=jnp.arange(nodes * outputs).reshape(nodes, outputs))
        on_edges = jnp.zeros((nodes * outputs, states, memories), jnp.float32)
        (arrivals,) = jax.vjp(controller_chain(single, apart).expectation, on_edges)[1](proof.mass)
        arrivals, flat = arrivals.reshape(nodes, outputs, -1), proof.mass.reshape(nodes, -1)
        used = graphs.in_use(proof.successors, flat)
        successors = graphs.redirect(arrivals, proof.values.reshape(nodes, -1), used)
        # A new node needs two rounds to differ from its parent by enough to keep its edge.
        time = turn / ASCENT.rounds
        wanted = (ASCENT.nodes(time, 1, nodes) + turn / 2) * (turn % 2) * (time < ASCENT.renewing)
        successors, parents, flat = graphs.grow(successors, flat, arrivals, wanted.astype(int))
        mass = flat.reshape(proof.mass.shape)
        values = (proof.values - _log_memory(proof.mass))[parents] + _log_memory(mass)
        return proof._replace(
            successors=successors, policy=proof.policy[parents], mass=mass, values=values
        )

    found = _ascend(single, start, ASCENT._replace(sweeps=sweeps), move_edges=move_edges)[1]
    live = graphs.in_use(found.successors, found.mass)[:, None] & jnp.ones(states, bool)
    found = ControllerProof(found.successors, live, *(table.astype(float) for table in found[2:]))
    return settled(kernel, found, Sweeps(20 * sweeps, 1e-5, 1e-7))[1]


def search_on_graph(
    kernel: Kernel, successors: Array, policy: Array | None, update: Array | None, memories: int
) -> ControllerProof:
    """Find the tables that are None: the best of four ascents.

    On a unifilar channel, two of them keep the update under which the memory is the state.
    """
    (states, inputs, _, _), nodes, possible = kernel.shape, len(successors), kernel > 0
    everywhere = jnp.ones((nodes, states, memories))
    if policy is not None and update is not None:
        return _start(successors, policy, update, everywhere)
    is_unifilar = (possible.sum(3) <= 1).all() & (memories >= states) & (update is None)
    # After an output that its state cannot give, the memory goes to a state that can follow it.
    following = (possible * 1 + possible.any(0))[np.arange(memories) % states].argmax(3)
    tracking = jax.nn.one_hot(following.swapaxes(0, 1), memories)
    guess = jax.nn.softmax(
        first_controller(kernel, jnp.ones(states) / states, memories, 1, None)[1]
    )
    # The ripple breaks a symmetry between the nodes, at which the gradient would vanish.
    ripple = jnp.sin(jnp.arange(nodes * inputs * memories) ** 2.0).reshape(nodes, inputs, memories)
    terms = nodes * kernel[..., 0].size * memories * (states + memories)
    ascent = ASCENT._replace(rounds=min(max(2**26 // terms, 10), 200), sweeps=16, fixed_update=0.1)

    def from_start(place: Array) -> tuple[Array, ControllerProof]:
        tracks = is_unifilar & (place < 2)
        start = _start(
            successors,
            jax.nn.softmax((0.1 + place % 2) * ripple, 1) if policy is None else policy,
            jnp.where(tracks, tracking, guess) if update is None else update,
            everywhere * jnp.where(tracks, jnp.eye(states, memories), 1),
        )
        return _ascend(kernel, start, ascent, (policy is None, (update is None) & ~tracks))

    rates, proofs = jax.lax.map(from_start, jnp.arange(4))
    return jax.tree.map(lambda tables: tables[rates.argmax()], proofs)


@jit_loop()
def from_best_start(
    kernel: Kernel, first: Bool[Array, " s"], proof: ControllerProof
) -> tuple[Float[Array, ""], ControllerProof]:
    """As `settled`, on what can follow the node and memory of most value for each first state.

    The others may never be left, as when a memory that tracks the state starts out of step.
    """
    terms = proof.mass.size * kernel[0, ..., 0].size * sum(proof.mass.shape[1:])
    most = min(max(2**35 // terms, 100), 5000)
    one_slot_on = jax.vjp(possible_moves(kernel, proof), proof.mass)[1]

    def spread(reached: Table) -> tuple[Table, Array]:
        fresh = (one_slot_on(reached)[0] > 0) * (1 - reached)
        return fresh, fresh.any()

    def settle(turn: Array, last: tuple[Array, ControllerProof]) -> tuple[Array, ControllerProof]:
        """The first turn only ranks the starts."""
        sweeps = Sweeps(jnp.where(turn, most, 100), 1e-10, 1e-9)
        gain, proof = settled(kernel, last[1], sweeps if last[1].mass.size > 1024 else None)
        values = proof.values.swapaxes(0, 1)
        best = jax.nn.one_hot(values.reshape(len(values), -1).argmax(1), values[0].size)
        starts = (best * first[:, None]).reshape(values.shape).swapaxes(0, 1)
        live = iterate(spread, starts, Sweeps((1 - turn) * starts.size, damping=1)) > 0
        return gain, proof._replace(live=jnp.where(turn, proof.live, live))

    return jax.lax.fori_loop(0, 2, settle, (0.0, proof._replace(live=proof.mass >= 0)))


def _start(successors: Any, policy: Any, update: Any, weights: Table) -> ControllerProof:
    mass = weights / weights.sum() + graphs.LEAST_MASS
    live = jnp.ones(mass.shape[:2], bool)
    return ControllerProof(successors, live, policy, update, mass, _log_memory(mass))


def _ascend(
    kernel: Kernel,
    start: ControllerProof,
    ascent: Ascent,
    tuned: tuple[Bool[Any, ""], Bool[Any, ""]] = (True, True),
    move_edges: Callable[[ControllerProof, Array], ControllerProof] = lambda proof, _: proof,
) -> tuple[Float[Array, ""], ControllerProof]:
    """The best rate after any round, and its tables. `tuned` is for the policy and the update."""
    zero = jnp.zeros((), kernel.dtype)

    def one_round(turn: Array, carry: tuple[_State, _State, Array]) -> tuple[_State, _State, Array]:
        (state, best, step), time = carry, (turn / ascent.rounds).astype(kernel.dtype)
        steps = step * tuned[0], step * tuned[1] * (time >= ascent.fixed_update)
        state = jax.lax.fori_loop(
            0,
            ascent.sweeps,
            lambda _, now: _sweep(kernel, now, ascent, steps, ascent.least_logit(time)),
            state._replace(tables=move_edges(state.tables, turn)),
        )
        best = optax.tree.where(
            state.gain - state.residual > best.gain - best.residual, state, best
        )
        return state, best, ascent.next_step(step, state.residual, state.gain)

    first = _State(start, 0 * start.update, zero - jnp.inf, zero)
    best = jax.lax.fori_loop(0, ascent.rounds, one_round, (first, first, zero + ascent.steps[1]))[1]
    return best.gain - best.residual, best.tables


def settled(
    kernel: Kernel, proof: ControllerProof, sweeps: Sweeps | None
) -> tuple[Float[Array, ""], ControllerProof]:
    """The mean reward of a fixed controller, and its proof on this kernel."""
    start = LongRun(jnp.zeros(()), proof.mass, proof.values)
    gain, mass, values = long_run(controller_chain(kernel, proof), start, sweeps)
    return gain, proof._replace(mass=mass, values=values)


def _sweep(
    kernel: Kernel, state: _State, ascent: Ascent, steps: tuple[Array, Array], least_logit: Array
) -> _State:
    proof, mass = state.tables, state.tables.mass

    def mean_residual(policy: Array, update: Array, values: Table) -> tuple[Array, Table]:
        chain = controller_chain(kernel, proof._replace(policy=policy, update=update))
        residual = bellman_residual(chain, mass, values)[0]
        return jnp.vdot(mass, residual), residual

    def stepped(table: Array, step: Array, direction: Array, axis: int) -> Array:
        logits = jax.nn.log_softmax(jnp.log(table) + step * direction, axis)
        return jnp.where(step > 0, jax.nn.softmax(jnp.maximum(logits, least_logit), axis), table)

    # The gradient in the values is the change that one slot makes to the distribution.
    (gain, residual), (of_policy, of_update, moved) = jax.value_and_grad(
        mean_residual, (0, 1, 2), has_aux=True
    )(proof.policy, proof.update, proof.values)
    use = jnp.einsum("nsm,num,suy->umy", mass, proof.policy, kernel.sum(-1))
    velocity = ascent.next_velocity(state.velocity, of_update, use)
    later = mass + MOVE * moved
    later = later / later.sum() + graphs.LEAST_MASS
    values = proof.values + MOVE * residual + _log_memory(later) - _log_memory(mass)
    tables = proof._replace(
        policy=stepped(proof.policy, steps[0], of_policy / mass.sum(1, keepdims=True), 1),
        update=stepped(proof.update, steps[1], velocity, 3),
        mass=later,
        values=values - jnp.vdot(later, values),
    )
    return _State(tables, velocity, gain, jnp.vdot(mass, abs(residual - gain)))


def _log_memory(mass: Table) -> Table:
    """log p(m | n). This part of the values follows at once, or else steps would overshoot."""
    shares = mass.sum(1, keepdims=True) / mass.sum((1, 2), keepdims=True)
    return jnp.broadcast_to(jnp.log(shares), mass.shape)
