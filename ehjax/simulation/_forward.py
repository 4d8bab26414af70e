"""The two forward recursions, run along simulated paths.

One predicts each output from past outputs, the other from the inputs as well. Outputs are drawn
from the second prediction, so the hidden state itself is never simulated.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, UInt32

from ehjax.core._entropy import entropy_nats, safe_log
from ehjax.simulation._hidden_chain import Model, push_by_output
from ehjax.simulation._sampling import BLOCK, Stream, draw, one_hot, pick, uniforms


class Beliefs(NamedTuple):
    """What two observers of each chain know about its state."""

    given_outputs: Float[Array, "h s c"]
    given_inputs: Float[Array, "s c"]  # and the outputs too


class Paths(NamedTuple):
    history: Int[Array, " c"]
    beliefs: Beliefs


class Slot(NamedTuple):
    """One channel use, and the two distributions that were predicted for its output."""

    input: Int[Array, " c"]
    output: Int[Array, " c"]
    given_outputs: Float[Array, "y c"]
    given_inputs: Float[Array, "y c"]

    @property
    def information(self) -> Float[Array, " c"]:
        """Has the information rate as its mean, and less variance than the log-likelihood ratio."""
        return entropy_nats(self.given_outputs, 0) - entropy_nats(self.given_inputs, 0)


class BurnIn(NamedTuple):
    paths: Paths
    steps: Int[Array, ""]
    bias: Float[Array, ""]  # nats per slot that the start can still be worth


def start_paths(distribution: Float[Array, "h s"], noise: Float[Array, " c"]) -> Paths:
    """Chains drawn from the stationary distribution, whose observers are told the first state."""
    joint = draw(distribution.reshape(-1, 1), noise)
    history, state = jnp.divmod(joint, distribution.shape[1])
    known = one_hot(joint, distribution.size).reshape(*distribution.shape, -1)
    return Paths(history, Beliefs(known, one_hot(state, distribution.shape[1])))


def advance(model: Model, paths: Paths, noise: Float[Array, "2 c"]) -> tuple[Paths, Slot]:
    histories, inputs = model.probs.shape
    sent = draw(input_distributions(model, paths.history), noise[0])
    branches = _branch(model, paths.beliefs, sent)
    received = draw(branches[1].sum(1), noise[1])
    beliefs, slot = _observe(branches, sent, received)
    return Paths(jax.lax.rem(paths.history * inputs + sent, histories), beliefs), slot


def input_distributions(model: Model, history: Int[Array, " c"]) -> Float[Array, "u c"]:
    if len(model.probs) == 1:
        return jnp.broadcast_to(model.probs.T, (model.probs.size, history.size))
    return model.probs.T[:, history]


def burn_in(
    model: Model,
    distribution: Float[Array, "h s"],
    paths: Paths,
    seed: UInt32[Array, "2"],
    allowed_bias: Float[Array, ""],
    most_steps: Int[Array, ""],
) -> BurnIn:
    """Run until being told the starting state no longer helps to predict the output.

    An observer who was told gives too low an entropy, and one who starts from the stationary
    distribution too high an entropy. The difference is the mean divergence of their predictions,
    which only falls with time, so it bounds the bias of every later slot.
    """
    chains = paths.history.size
    state_given_history = distribution.T[:, paths.history]
    untold = Beliefs(
        jnp.broadcast_to(distribution[..., None], (*distribution.shape, chains)),
        state_given_history / state_given_history.sum(0),
    )

    def step(carry: tuple[Paths, Beliefs], noise: Array) -> tuple[tuple[Paths, Beliefs], Array]:
        paths, slot = advance(model, carry[0], noise)
        untold, guess = _observe(_branch(model, carry[1], slot.input), slot.input, slot.output)
        gaps = _divergence(slot.given_outputs, guess.given_outputs)
        gaps += _divergence(slot.given_inputs, guess.given_inputs)
        return (paths, untold), gaps.mean()

    def run_block(carry: tuple[BurnIn, Beliefs]) -> tuple[BurnIn, Beliefs]:
        so_far, untold = carry
        noise = uniforms(seed, Stream.BURN_IN, so_far.steps, (BLOCK, 2, chains))
        (paths, untold), gaps = jax.lax.scan(step, (so_far.paths, untold), noise)
        return BurnIn(paths, so_far.steps + BLOCK, jnp.abs(gaps.mean())), untold

    return jax.lax.while_loop(
        lambda carry: (carry[0].bias > allowed_bias) & (carry[0].steps < most_steps),
        run_block,
        (BurnIn(paths, jnp.asarray(0), jnp.asarray(jnp.inf, float)), untold),
    )[0]


def _branch(
    model: Model, beliefs: Beliefs, sent: Int[Array, " c"]
) -> tuple[Float[Array, "y h s c"], Float[Array, "y s c"]]:
    """Each observer's joint distribution of the next output and the next state."""
    by_input = jnp.tensordot(model.kernel.transpose(1, 2, 3, 0), beliefs.given_inputs, 1)
    return push_by_output(model, beliefs.given_outputs), pick(by_input, sent)


def _observe(
    branches: tuple[Float[Array, "y h s c"], Float[Array, "y s c"]],
    sent: Int[Array, " c"],
    received: Int[Array, " c"],
) -> tuple[Beliefs, Slot]:
    predictions = branches[0].sum((1, 2)), branches[1].sum(1)
    beliefs = (
        pick(branch, received) / pick(prediction, received)
        for branch, prediction in zip(branches, predictions, strict=True)
    )
    return Beliefs(*beliefs), Slot(sent, received, *predictions)


def _divergence(
    distribution: Float[Array, "y c"], other: Float[Array, "y c"]
) -> Float[Array, " c"]:
    # The linear terms sum to 0, and cancel the first order of the rounding.
    return (
        distribution * safe_log(distribution / jnp.where(other > 0, other, 1))
        - distribution
        + other
    ).sum(0)
