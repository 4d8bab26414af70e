"""What the searches for a controller share, on the host and in JAX. They need not be right.

They raise the mean reward that `_judge` defines, by sweeps that do three things:

    the distribution  of (node, state, memory) moves towards the stationary one;
    the values        follow the reward, which Bayes' rule for that distribution sets;
    each table        takes a natural-gradient step, as in the Blahut–Arimoto algorithm: the logit
                      of each choice grows by the mean reward and next value that follow it.

Between rounds of sweeps the Q-graph grows, and its edges move to where their values are highest.
Every function here takes NumPy's arrays or JAX's.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, Int

from ehjax.core._checks import is_traced

# What a transmitter without feedback knows of each output, as a label from 0 up; else None.
Heard = Int[np.ndarray, " y"] | None


class Ascent(NamedTuple):
    """The settings of a search. A time is the share of its rounds that are done.

    Attributes:
        rounds: How often the graph changes.
        sweeps: In each round.
        steps: The shortest and the longest step, where that of Blahut and Arimoto is 1.
        calm: Steps shorten after a round whose mean Bellman residual is above this share of the
            rate, because the values then lag too far behind the tables.
        momentum: The share of the update's last step that its next one keeps.
        least_logits: The first and the last logit that every choice keeps, so that it can come
            back. The first fills any trap in the memory, and the last costs next to nothing.
        lowering: The times between which that logit falls.
        fixed_update: Until then the update stands still. Under a coarse graph every memory looks
            costly, and tuning would erase it.
        coarser: A graph this many times smaller serves to find the policy, at less cost.
        growing: When that smaller graph is complete.
        finishing: The times between which it grows to its whole size.
        renewing: After this a new node would have no time to be tuned.
    """

    rounds: int
    sweeps: int = 3
    steps: tuple[float, float] = 0.05, 1.0
    calm: float = 0.05
    momentum: float = 0.6
    least_logits: tuple[float, float] = -9.0, -16.0
    lowering: tuple[float, float] = 0.5, 0.9
    fixed_update: float = 0.15
    coarser: float = 3.0
    growing: float = 0.25
    finishing: tuple[float, float] = 0.6, 0.9
    renewing: float = 0.95

    def least_logit(self, time: Any) -> Any:
        first, last = self.least_logits
        return first + (last - first) * _progress(time, *self.lowering)

    def nodes(self, time: Any, first: int, last: int) -> Any:
        smaller = last / self.coarser ** (1 - _progress(time, *self.finishing))
        goal = _arrays(time).maximum(smaller, min(self.coarser * first, last))
        return first * (goal / first) ** _progress(time, 0, self.growing)

    def next_step(self, step: Any, residual: Any, gain: Any) -> Any:
        """A residual of a thousandth of a nat is calm even where the rate is near 0."""
        xp = _arrays(residual)
        is_calm = residual <= xp.maximum(self.calm * abs(gain), 1e-3)
        return xp.clip(step * xp.where(is_calm, 1.1, 0.7), *self.steps)

    def next_velocity(self, velocity: Any, gradient: Any, use: Any) -> Any:
        """Of the update's logits, from the gradient and from how often each row is used."""
        per_use = gradient / (use[..., None] + 1e-25)
        return self.momentum * velocity + per_use - per_use.max(3, keepdims=True)


def pooled(table: Any, heard: Heard) -> Any:
    """At each output on axis 2, the sum over all that the transmitter cannot tell from it."""
    if heard is None:
        return table
    sums = [table[:, :, heard == label].sum(2) for label in range(heard.max() + 1)]
    return _arrays(table).stack(sums, 2)[:, :, heard]


def first_controller(
    kernel: Any, belief: Float[ArrayLike, " s"], heads: int, blocks: int, heard: Heard
) -> tuple[Float[np.ndarray, " u"], Float[Any, "u m y head"]]:
    """The logits of a policy and of an update, in which each head is a belief about the state.

    From the given belief on, the heads are picked one by one: each is the likely posterior that is
    farthest, in Hellinger distance, from those before it. The update moves to the nearest head.
    """
    xp, (states, inputs, outputs, _), places = _arrays(kernel), kernel.shape, np.arange(heads)
    labels = np.arange(outputs) if heard is None else heard
    seen = pooled(kernel, heard)[:, :, np.unique(labels, return_index=True)[1]]
    policy = np.full(inputs, 1 / inputs)
    if blocks > 1 and inputs > 1:  # it leaves input 0 about twice while the blocks count
        policy[0] = np.exp(-2 / blocks)
        policy[1:] = (1 - policy[0]) / (inputs - 1)
    leaves_block = (np.arange(inputs) > 0)[:, None] | (np.arange(blocks) == blocks - 1)
    to_heads = policy[:, None] * policy[0] ** np.arange(blocks) * leaves_block

    def posteriors(roots: Any, weights: Any) -> tuple[Any, Any]:
        """Each that follows a memory, an input and an output, and how often it goes to a head."""
        drifted = [roots**2]
        for _ in range(blocks - 1):
            drifted.append(drifted[-1] @ kernel[:, 0].sum(1))
        joint = xp.tensordot(xp.concatenate(drifted), seen, 1).swapaxes(0, 1)
        chances = joint.sum(-1, keepdims=True)
        often = chances * (to_heads[..., None] * weights).reshape(inputs, -1, 1, 1)
        return xp.sqrt(joint / xp.maximum(chances, 1e-300)).reshape(-1, states), often.ravel()

    def add_head(so_far: tuple[Any, Any], place: Any) -> tuple[Any, Any]:
        roots, often = posteriors(*so_far)
        distance = 1 + 1e-9 - (place > 0) * (roots @ so_far[0].T).max(1)
        chosen = xp.where((places == place)[:, None], roots[(often * distance).argmax()], so_far[0])
        nearest = (roots @ chosen.T).argmax(1)[:, None] == places
        # A head that nothing leads to yet must still offer its posteriors.
        return chosen, often @ nearest / often.sum() + 1e-3

    picked = np.eye(heads, 1) * xp.sqrt(belief), np.eye(1, heads)[0]
    if xp is np:
        picked = functools.reduce(add_head, places, picked)
    else:
        picked = jax.lax.fori_loop(0, heads, lambda place, now: add_head(now, place), picked)
    nearness = (posteriors(*picked)[0] @ picked[0].T).reshape(inputs, heads * blocks, -1, heads)
    farther = nearness.max(-1, keepdims=True) - nearness
    # A farther head is unlikely, but not so much that the ascent cannot raise it. The ripple parts
    # heads that start alike, which would otherwise stay alike.
    penalty = xp.minimum(5.0 * (farther > 1e-12) + 60 * farther, 12)
    ripple = xp.sin(xp.arange(farther.size, dtype=float) ** 2).reshape(farther.shape)
    return np.log(policy), (ripple - penalty)[:, :, labels]


def _progress(time: Any, start: float, end: float) -> Any:
    return _arrays(time).clip((time - start) / (end - start), 0, 1)


def _arrays(value: Any) -> Any:
    return jnp if is_traced(value) else np
