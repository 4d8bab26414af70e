"""`_search` in arrays of fixed size, for a traced channel. It need not be right.

The climb is the same, but the graph has no layers and every memory is a head.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Float, Int

from ehjax.finite_state.common import _traced_graph as graph
from ehjax.finite_state.common._q_graph import MOVE
from ehjax.finite_state.common._traced_graph import LEAST_MASS, Successors
from ehjax.finite_state.lower.controller._first_guess import (
    LEAST_DISTANCE,
    MARGIN,
    MOST_PENALTY,
    TIE,
)
from ehjax.finite_state.lower.controller._judge import ControllerProof
from ehjax.finite_state.lower.controller._search_climb import LONGER, NEGLIGIBLE, SHORTER
from ehjax.finite_state.lower.controller._traced_slot import (
    Controller,
    Kernel,
    pair_worth,
    step,
    surplus,
)

# The graph reaches its size, then replaces the nodes that it loses, and at last gets no new ones.
_GROWING_ROUNDS, _REGROWING_ROUNDS, _ROUNDS = 24, 80, 96
# Under a coarse graph every memory looks costly, and tuning the update would erase it.
_ROUNDS_WITH_FIXED_UPDATE = 20
# Half a Blahut–Arimoto step. The values and the mass lag behind, and a whole one oscillates.
_STEP, _SHORTEST_STEP = 0.5, 0.0625
_LEAST_LOG_CHANCE = -15.0  # so that every choice can come back
# After a round whose unrest is this share of the rate, the steps are shortened.
_UNREST = 0.03
_PROOF_ROUNDS, _SETTLED = 20, 1e-7  # the most rounds' sweeps, and the tolerance, of the last values
_PER_DISTANCE = 30  # as in `_first_guess`, whose distances are half of these


class _Search(NamedTuple):
    successors: Successors
    log_policy: Float[Array, "n u m"]
    log_update: Float[Array, "u m y m"]
    values: Float[Array, "n s m"]
    mass: Float[Array, "n s m"]
    arrivals: Float[Array, "n y s m"]
    worth: Float[Array, "n s m"]
    rate: Float[Array, ""]
    unrest: Float[Array, ""]  # how far the values are from settled, and so the rate from true


@jax.default_matmul_precision("highest")
def search_controller(
    kernel: Kernel, memories: int, nodes: int, sweeps: Int[ArrayLike, ""]
) -> ControllerProof:
    """Climb while the graph grows; `sweeps` is per round."""
    single = kernel.astype(jnp.float32)

    def one_round(turn: Array, carry: tuple[_Search, _Search, Array]) -> tuple:
        search, best, length = carry
        search = _regraph(search, turn)
        lengths = length, length * (turn >= _ROUNDS_WITH_FIXED_UPDATE)
        search = jax.lax.fori_loop(0, sweeps, lambda _, s: _climb(single, s, *lengths), search)
        better = search.rate - search.unrest > best.rate - best.unrest
        best = optax.tree.where(better, search, best)
        calm = search.unrest <= jnp.maximum(_UNREST * jnp.abs(search.rate), NEGLIGIBLE)
        return (
            search,
            best,
            jnp.clip(length * jnp.where(calm, LONGER, SHORTER), _SHORTEST_STEP, _STEP),
        )

    start = _start(kernel, memories, nodes)
    best = jax.lax.fori_loop(0, _ROUNDS, one_round, (start, start, jnp.float32(_STEP)))[1]
    controller = Controller(
        best.successors,
        jax.nn.softmax(best.log_policy.astype(float), axis=1),
        jax.nn.softmax(best.log_update.astype(float)),
    )
    mass, used = best.mass.astype(float), graph.in_use(best.successors, best.mass)

    def unsettled(values: Array) -> Array:
        return surplus(controller, step(kernel, controller, mass, values), values)

    values = graph.settled_values(
        unsettled, best.values.astype(float), used, _PROOF_ROUNDS * sweeps, _SETTLED
    )
    return ControllerProof(
        successors=controller.successors,
        live=jnp.broadcast_to(used[:, None], mass.shape[:2]),
        policy=controller.policy,
        update=controller.update,
        mass=mass,
        values=step(kernel, controller, mass, values).worth,
    )


def _climb(kernel: Kernel, search: _Search, length: Array, update_length: Array) -> _Search:
    """One natural-gradient step on both laws, and one sweep of the values and of the mass."""
    controller = Controller(search.successors, *map(jnp.exp, search[1:3]))
    slot = step(kernel, controller, search.mass, search.values)
    gains = surplus(controller, slot, search.values)
    values, mean = search.values + MOVE * gains, jnp.vdot(search.mass, gains)

    belief = search.mass / search.mass.sum(1, keepdims=True)
    policy_slopes = (slot.gains * belief[:, :, None]).sum(1)
    use = jnp.einsum("sum,suy->umy", slot.flow.sum(0), kernel.sum(-1))
    update_slopes = (pair_worth(slot) * kernel[:, :, None, :, :, None]).sum((0, 4))
    update_slopes /= jnp.where(use > 0, use, 1)[..., None]
    _, log_policy = graph.normalise(search.log_policy + length * policy_slopes, _LEAST_LOG_CHANCE)
    return _Search(
        successors=search.successors,
        log_policy=log_policy,
        log_update=jnp.maximum(
            jax.nn.log_softmax(search.log_update + update_length * update_slopes), _LEAST_LOG_CHANCE
        ),
        values=values - jnp.vdot(search.mass, values),
        mass=graph.settle(search.mass, slot.arrivals, search.successors),
        arrivals=slot.arrivals,
        worth=slot.worth,
        rate=mean,
        unrest=jnp.vdot(search.mass, jnp.abs(gains - mean)),
    )


def _regraph(search: _Search, turn: Array) -> _Search:
    nodes, outputs = search.successors.shape
    mass, arrivals = search.mass.reshape(nodes, -1), search.arrivals.reshape(nodes, outputs, -1)
    used = graph.in_use(search.successors, mass)
    successors = graph.redirect(arrivals, search.worth.reshape(nodes, -1), used)
    wanted = nodes ** jnp.minimum(turn / _GROWING_ROUNDS, 1) + turn / 2
    # A new node needs two rounds to differ from its parent by enough to keep its edge.
    wanted *= (turn < _REGROWING_ROUNDS) & (turn % 2 == 1)
    successors, parents, mass = graph.grow(successors, mass, arrivals, wanted.astype(int))
    return search._replace(
        successors=successors,
        log_policy=search.log_policy[parents],
        values=search.values[parents],
        mass=mass.reshape(search.mass.shape),
    )


def _start(kernel: Kernel, memories: int, nodes: int) -> _Search:
    states, inputs, outputs, _ = kernel.shape
    values = jnp.zeros((nodes, states, memories), jnp.float32)
    return _Search(
        successors=graph.single_node(nodes, outputs),
        log_policy=jnp.full((nodes, inputs, memories), -jnp.log(inputs), jnp.float32),
        log_update=_belief_update(kernel, memories).astype(jnp.float32),
        values=values,
        mass=(values + LEAST_MASS).at[0].set(1 / (states * memories)),
        arrivals=jnp.zeros((nodes, outputs, states, memories), jnp.float32),
        worth=values,
        rate=jnp.float32(-jnp.inf),
        unrest=jnp.float32(0),
    )


def _belief_update(kernel: Kernel, memories: int) -> Float[Array, "u m y m"]:
    """Let each memory start as a likely belief about the state, and move to the nearest one."""

    def posteriors(beliefs: Array, known: Array) -> tuple[Array, Array, Array]:
        joint = jnp.einsum("ms,suyt->umyt", beliefs, kernel)
        roots = graph.root_posterior(joint)
        apart = jnp.maximum(2 - 2 * roots @ jnp.sqrt(beliefs).T, 0)
        return joint.sum(-1), roots**2, jnp.where(jnp.arange(memories) < known, apart, jnp.inf)

    def add(place: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        beliefs, weights = carry
        chance, candidates, apart = posteriors(beliefs, place)
        weight = (chance * weights[:, None] / 2).ravel()
        best = (weight * (apart.min(-1).ravel() + LEAST_DISTANCE)).argmax()
        belief = candidates.reshape(len(weight), -1)[best]
        return beliefs.at[place].set(belief), weights.at[place].set(weight[best])

    start = jnp.full((memories, len(kernel)), 1 / len(kernel)), jnp.eye(1, memories)[0]
    apart = posteriors(jax.lax.fori_loop(1, memories, add, start)[0], jnp.asarray(memories))[2]
    farther = apart - apart.min(-1, keepdims=True)
    # The ripple parts memories that started alike, which would otherwise stay alike.
    ripple = jnp.sin(jnp.arange(apart.size, dtype=float) ** 2).reshape(apart.shape)
    penalty = jnp.minimum(MARGIN * (farther > TIE) + _PER_DISTANCE * farther, MOST_PENALTY)
    return jax.nn.log_softmax(ripple - penalty)
