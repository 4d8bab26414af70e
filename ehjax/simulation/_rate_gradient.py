"""The gradient of the information rate, from independent pasts and futures.

For a hidden Markov process with matrices M_y and stationary distribution π, the entropy rate H has

    −dH = E Σ_y (α dM_y β) log(α M_y β) + dπ · E Σ_y (M_y β) log(ν M_y β),

where α is the distribution of the state given a random past, and β(x) = p(future | x) / p(future |
ν) for an independent future drawn from any starting distribution ν. The sum covers every next
output, also those of probability 0, which a score-function estimate never sees. H(Y | U) has the
same form with the pair (u, y) as the symbol and only log p(y | u) in the logarithms.
docs/estimation.md derives it.

Futures grow backwards in time, one symbol a step, so nothing is stored. They restart now and then
from a uniform state, which gives ν weight on states that only a perturbed chain would enter.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int, UInt32

from ehjax.simulation._forward import Paths, advance, input_distributions, start_paths
from ehjax.simulation._hidden_chain import (
    Mixing,
    Model,
    build_model,
    input_flows,
    pull,
    push_by_output,
    stationary,
    stationary_with_restarts,
)
from ehjax.simulation._sampling import BLOCK, Stream, draw, one_hot, pick, uniforms

# A future is unused for one window after each restart, so this wastes about an eighth of them.
_WINDOWS_PER_RESTART = 8


class Futures(NamedTuple):
    """The likelihood of each chain's future given the present, up to a scale that ν fixes."""

    outputs: Float[Array, "h s c"]
    inputs: Float[Array, "h c"]
    outputs_given_inputs: Float[Array, "s c"]
    length: Int[Array, " c"]


class Reference(NamedTuple):
    """The distribution ν that futures start from, carried through one more symbol.

    Multiplied by a future's likelihood, each array gives the weight of every next symbol.
    """

    outputs: Float[Array, "y x"]
    inputs_and_outputs: Float[Array, "r u y s"]  # r is the part of the history that is kept
    outputs_given_inputs: Float[Array, "u y s"]
    restart: Float[Array, ""]


class Sums(NamedTuple):
    model: Model  # the first term of the formula
    outputs: Float[Array, "y x"]  # β log(ν M_y β), for the second
    inputs_and_outputs: Float[Array, "r u y s"]  # the same for H(Y | U)
    information: Float[Array, ""]
    slots: Float[Array, ""]


_Carry = tuple[Paths, Futures, Sums]


class Gradient(NamedTuple):
    """In nats. Only directions that keep each distribution normalised have a meaning."""

    probs: Float[Array, "h u"]
    kernel: Float[Array, "s u y s"]
    rough_rate: Float[Array, ""]


def rate_gradient(
    probs: Float[Array, "h u"],
    kernel: Float[Array, "s u y s"],
    mixing: Mixing,
    seed: UInt32[Array, "2"],
    *,
    chains: int,
    blocks: Int[Array, ""],
    window: Int[Array, ""],
) -> Gradient:
    """Average over `blocks` blocks of slots, with pasts and futures of at least `window` slots."""

    def prepare(probs: Array, kernel: Array) -> tuple[Model, Array]:
        model = build_model(probs, kernel)
        return model, stationary(model, mixing)

    (model, distribution), pull_back = jax.vjp(prepare, probs, kernel)
    restart = 1 / (_WINDOWS_PER_RESTART * window)
    start = stationary_with_restarts(model, mixing, restart)
    reference = Reference(
        *_one_symbol_on(model, start), jnp.tensordot(start.sum(0), model.kernel, 1), restart
    )
    zero = jnp.zeros(())
    nothing = jax.tree.map(jnp.zeros_like, Sums(model, *reference[:2], zero, zero))

    def step(carry: _Carry, noise: Array) -> tuple[_Carry, None]:
        paths, futures, sums = carry
        usable = (futures.length >= window).astype(float)
        model_terms = jax.grad(_joined)(model, paths, futures, usable)
        futures, output_terms, joint_terms = _extend(model, reference, futures, usable, noise[2:])
        paths, slot = advance(model, paths, noise[:2])
        terms = Sums(
            model_terms, output_terms, joint_terms, slot.information @ usable, usable.sum()
        )
        return (paths, futures, jax.tree.map(jnp.add, sums, terms)), None

    def run_block(block: Array, carry: _Carry) -> _Carry:
        noise = uniforms(seed, Stream.GRADIENT, block, (BLOCK, 5, chains))
        (paths, futures, sums), _ = jax.lax.scan(step, (*carry[:2], nothing), noise)
        return paths, futures, jax.tree.map(jnp.add, carry[2], sums)

    paths = start_paths(distribution, uniforms(seed, Stream.GRADIENT_START, 0, (chains,)))
    total_blocks = jnp.where(mixing.forgets, blocks + (window + BLOCK - 1) // BLOCK, 0)
    carry = paths, _no_future(model, chains), nothing
    sums = jax.lax.fori_loop(0, total_blocks, run_block, carry)[2]
    means = jax.tree.map(lambda total: total / sums.slots, sums)
    _, through_stationary = jax.vjp(
        lambda distribution: _one_symbol_on(model, distribution), distribution
    )
    (stationary_factor,) = through_stationary((-means.outputs, means.inputs_and_outputs))
    in_probs, in_kernel = pull_back((means.model, stationary_factor))
    return Gradient(in_probs, in_kernel, means.information)


def _one_symbol_on(
    model: Model, distribution: Float[Array, "h s"]
) -> tuple[Float[Array, "y x"], Float[Array, "r u y s"]]:
    flows = input_flows(model.probs, distribution[..., None])[..., 0]
    by_output = push_by_output(model, distribution[..., None]).reshape(-1, distribution.size)
    return by_output, jnp.einsum("rus,suyt->ruyt", flows, model.kernel)


def _joined(
    model: Model, paths: Paths, futures: Futures, usable: Float[Array, " c"]
) -> Float[Array, ""]:
    """A sum whose gradient in the model is the first term of the formula, for both entropies."""
    histories, inputs = model.probs.shape
    output = (push_by_output(model, paths.beliefs.given_outputs) * futures.outputs).sum((1, 2))
    state_pairs = paths.beliefs.given_inputs[:, None] * futures.outputs_given_inputs
    conditional = jnp.tensordot(model.kernel.transpose(1, 2, 0, 3), state_pairs, 2)
    successors = jax.lax.rem(paths.history * inputs + jnp.arange(inputs)[:, None], histories)
    ahead = jnp.take_along_axis(futures.inputs, successors, 0, mode="clip")
    sent = input_distributions(model, paths.history) * ahead
    terms = (sent[:, None] * conditional * _fixed_log(conditional)).sum((0, 1))
    terms -= (output * _fixed_log(output)).sum(0)
    return (terms * usable).sum()


def _extend(
    model: Model,
    reference: Reference,
    futures: Futures,
    usable: Float[Array, " c"],
    noise: Float[Array, "3 c"],
) -> tuple[Futures, Float[Array, "y x"], Float[Array, "r u y s"]]:
    """Put one more symbol in front of each future; also give the sums for the second term."""
    kept, inputs, outputs, _ = reference.inputs_and_outputs.shape
    chains = usable.size
    of_outputs, given_inputs = futures.outputs.reshape(-1, chains), futures.outputs_given_inputs
    ahead = jnp.tile(futures.inputs, (kept * inputs // len(model.probs), 1))
    ahead = ahead.reshape(kept, inputs, 1, chains)
    weights = (ahead * jnp.tensordot(reference.inputs_and_outputs, given_inputs, 1)).sum(0)
    output_scales = reference.outputs @ of_outputs
    scales = jnp.tensordot(reference.outputs_given_inputs, given_inputs, 1)
    output_terms = (_fixed_log(output_scales) * usable) @ of_outputs.T
    conditional_terms = jnp.tensordot(ahead * (_fixed_log(scales) * usable), given_inputs.T, 1)

    sent = draw(weights.sum(1), noise[0])
    received = draw(pick(weights, sent), noise[1])

    def chosen(options: Array) -> Array:
        return pick(options.reshape(-1, *options.shape[2:]), sent * outputs + received)

    seen = one_hot(received, outputs) / pick(output_scales, received)
    carried = jnp.tile(pick(ahead[:, :, 0].swapaxes(0, 1), sent), (len(model.probs) // kept, 1))
    branches = jnp.tensordot(model.kernel.transpose(1, 2, 0, 3), given_inputs, 1)
    longer = Futures(
        outputs=pull(model, seen[:, None, None] * futures.outputs),
        inputs=model.probs[:, sent] * carried * (chosen(scales) / chosen(weights)),
        outputs_given_inputs=chosen(branches) / chosen(scales),
        length=futures.length + 1,
    )
    restarts = noise[2] < reference.restart * futures.inputs.mean(0) * given_inputs.mean(0)
    longer = optax.tree.where(restarts, _no_future(model, chains), longer)
    return longer, output_terms, conditional_terms


def _no_future(model: Model, chains: int) -> Futures:
    histories, states = model.shape
    return Futures(
        jnp.ones((histories, states, chains)),
        jnp.ones((histories, chains)),
        jnp.ones((states, chains)),
        jnp.zeros(chains, int),
    )


def _fixed_log(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """The floor turns an infinite gradient into a large one of the same sign."""
    return jnp.log(jnp.maximum(jax.lax.stop_gradient(x), jnp.finfo(x.dtype).eps ** 3))
