"""The delay bound on the capacity without feedback of a transmitter that sees the state, in nats.

Each output is a clean output z, which the transmitter knows, through memoryless noise. On a
harvesting channel z is the symbol sent. A message is then a tree, which gives a map u from the
state to a symbol for each history of z. The part of the tree for the next j slots is a plan p.

Let the belief β be the distribution of the state given the message and the past z. The test
distribution r is that of the window bound. Let the transmitter learn the noisy outputs k slots
late, so that it knows their node n. Conditioning on the past z lowers each term of H(Yⁿ), so a slot
adds at most

    R = E[−log r(Y_k | n, Y_0 … Y_k−1) | z_0 … z_k−1, β, u] − H(Y_k+j−1 | Y_k … Y_k+j−2, β, p).

That is a decision process on (a plan of j − 1 slots, β, z_0 … z_k−1, n). An action extends the plan
by a slot, and then its first map u is played. Each next β is split over a finite set, as in the
dual bound, and `_process_judge` bounds the gain, with the sources. The two terms have separate
lengths because a long k is cheap, while the plans grow doubly exponentially with j.

A window (z_0 … z_k−1, n) is a flat index, with the newest z as the highest digit and n the lowest.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ehjax.core._compiling import jit_brief
from ehjax.core._entropy import entropy_nats
from ehjax.finite_state.common._graph_judge import Live, covers_every_path
from ehjax.finite_state.upper._process_judge import DecisionProcess, PerOutput, gain_bound
from ehjax.finite_state.upper.dual._judge import Beliefs, DenseMoves, exact_splits, live_beliefs
from ehjax.finite_state.upper.window._judge import Window, members

Kernel = Float[Array, "s u z s"]
Noise = Float[Array, "z y"]


class DelayProof(NamedTuple):
    """Any tables of these shapes give a true bound. See `WindowProof` and `DualProof`."""

    classes: Int[Array, " y"]
    successors: Int[Array, "n class"]
    live: Live
    test_law: Float[Array, "y context"]
    beliefs: Beliefs
    corners: Int[Array, "b u z k"]
    weights: Float[Array, "b u z k"]
    values: Float[Array, "plan b window"]


class Plans(NamedTuple):
    """All plans of one length: a first map, and a plan one slot shorter for each clean output.

    They are listed in lexical order, and a shorter plan is given by its place in its own list.
    """

    first: Int[np.ndarray, " p"]
    onward: Int[np.ndarray, "p z"]
    prefix: Int[np.ndarray, " p"]  # the plan without its last slot

    def extensions(self) -> Int[np.ndarray, "action prefix"]:
        return self.prefix.argsort(stable=True).reshape(self.prefix.max() + 1, -1).T


def every_plan(maps: int, clean: int, slots: int) -> list[Plans]:
    """The plans of 1, 2 … `slots` slots."""
    lists = [Plans(np.arange(maps), np.zeros((maps, clean), int), np.zeros(maps, int))]
    for _ in range(slots - 1):
        prefix = lists[-1].prefix
        first, *onward = np.indices((maps, *[len(prefix)] * clean)).reshape(clean + 1, -1)
        digits, sizes = (first, *prefix[onward]), (maps, *[prefix.max() + 1] * clean)
        lists.append(Plans(first, np.stack(onward, 1), np.ravel_multi_index(digits, sizes)))
    return lists


class DelayProcess(DecisionProcess):
    """Tables have the axes (action, plan × belief, window)."""

    moves: Float[Array, "action x x z"]
    clean: Float[Array, "action x z"]
    entropies: Float[Array, "action x 1"]
    noise: Noise
    by_class: Float[Array, "z class"]
    node_moves: Float[Array, "n oldest_z_and_n"]  # the next node comes first
    live: Bool[Array, "x window"]
    past: int = eqx.field(static=True)

    def rewards(self, log_loss: PerOutput) -> Float[Array, "action x window"]:
        loss, (clean, classes) = self.noise @ log_loss, self.by_class.shape
        for slot in range(1, self.past + 1):
            loss = self.by_class @ loss.reshape(clean**slot, classes, -1)
        return self.clean @ loss.reshape(clean, -1) - self.entropies

    def expectation(self, values: Float[Array, "x window"]) -> Float[Array, "action x window"]:
        """The newest z enters the window. The oldest leaves, and its noisy copy moves the node."""
        actions, states, _, clean = self.moves.shape
        ahead = self.moves.reshape(actions * states, -1) @ values.reshape(states * clean, -1)
        ahead = ahead.reshape(-1, len(self.node_moves)) @ self.node_moves
        return ahead.reshape(actions, *values.shape)

    @property
    def support(self) -> Bool[Array, "x window"]:
        return self.live


def delay_process(
    kernel: Kernel, noise: Noise, proof: DelayProof, moves: DenseMoves, window: Window
) -> DelayProcess:
    """It reads the classes, the graph, the live pairs and the beliefs of the proof."""
    lists = every_plan(kernel.shape[1], len(noise), window.noise)
    plans, extensions = lists[-1], lists[-1].extensions()
    actions, prefixes = extensions.shape
    onward = np.eye(prefixes)[plans.onward[extensions]]
    joint = jnp.einsum("apzq,apbzc->apbqcz", onward, moves.matrix[plans.first[extensions]])
    joint = joint.reshape(actions, prefixes * len(proof.beliefs), -1, len(noise))
    entropies = _plan_entropies(kernel, noise, proof.beliefs, lists)[extensions]

    by_class, nodes = noise @ members(proof.classes, window.classes), len(proof.successors)
    node_moves = jnp.einsum("zc,ncm->mzn", by_class, members(proof.successors, nodes))
    live = live_beliefs(proof.live, proof.beliefs).T
    return DelayProcess(
        joint,
        joint.sum(2),
        entropies.reshape(actions, -1, 1),
        noise,
        by_class,
        node_moves.reshape(nodes, -1),
        jnp.tile(live, (prefixes, len(noise) ** window.past)),
        window.past,
    )


@jit_brief(3)
def delay_bound(kernel: Kernel, noise: Noise, proof: DelayProof, window: Window) -> Array:
    """The bound, or infinity if a condition fails. The kernel must cover all that u can be."""
    beliefs, moves = exact_splits(kernel, proof.beliefs, proof.corners, proof.weights)
    process = delay_process(kernel, noise, proof._replace(beliefs=beliefs), moves.dense(), window)
    values = proof.values.reshape(process.live.shape)
    bound = gain_bound(process.bellman(proof.test_law, values), values, process.support)
    # The node moves by an old output, so any class may come with any move of the state.
    any_class = kernel.sum(2, keepdims=True).repeat(window.classes, 2)
    covered = covers_every_path(any_class, proof.successors % len(proof.successors), proof.live)
    return jnp.where(covered, bound, jnp.inf)


def _plan_entropies(
    kernel: Kernel, noise: Noise, beliefs: Beliefs, lists: list[Plans]
) -> Float[Array, "plan b"]:
    """H(the last output of a plan | those before it), for the longest plans."""
    blocks = jnp.ones((1, len(kernel), 1))
    for first, onward, _ in lists:
        blocks = jnp.einsum("spzt,zy,pztr->psyr", kernel[:, first], noise, blocks[onward])
        blocks = blocks.reshape(len(first), len(kernel), -1)

    def last_entropy(belief: Array) -> Array:
        outputs = (belief @ blocks).reshape(len(blocks), -1, noise.shape[1])
        return entropy_nats(outputs, (1, 2)) - entropy_nats(outputs.sum(2))

    at_once = len(beliefs) if len(beliefs) * blocks.size < 2**23 else None
    return jax.lax.map(last_entropy, beliefs, batch_size=at_once).T
