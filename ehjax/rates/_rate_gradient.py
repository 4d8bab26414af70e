"""The gradient of the information rate, from independent pasts and futures.

For a hidden Markov process with matrices M_y and stationary law π, the entropy rate H has

    −dH = E Σ_y (α dM_y β) log(α M_y β) + dπ · E Σ_y (M_y β) log(ν M_y β),

where α is the law of the state given a random past, and β(x) = p(future | x) / p(future | ν) for an
independent future drawn from any starting law ν. The sum covers every next output, also those of
probability 0, which a score-function estimate never sees. H(Y | U) has the same form with the pair
(u, y) as the symbol and only log p(y | u) in the logarithms. docs/estimation.md derives it.

Futures grow backwards in time, one symbol a step, so nothing is stored. They restart now and then
from a uniform state, which gives ν weight on states that only a perturbed chain would enter.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ehjax.rates._forward import Paths, advance, input_laws, start_paths
from ehjax.rates._hidden_chain import (
    Mixing,
    Model,
    build_model,
    input_flows,
    pull_by_output,
    stationary,
    stationary_with_restarts,
)
from ehjax.rates._sampling import BLOCK, block_of_uniforms, draw, pick

# A future is unused for one window after each restart, so this wastes about an eighth of them.
_WINDOWS_PER_RESTART = 8


class Futures(NamedTuple):
    """The likelihood of each chain's future given the present, up to a scale that ν fixes."""

    outputs: Float[Array, "h s c"]
    inputs: Float[Array, "h c"]
    outputs_given_inputs: Float[Array, "s c"]
    length: Int[Array, " c"]


class Sums(NamedTuple):
    model: Model  # the first term of the formula
    law: Float[Array, "h s"]  # the factor of dπ in the second
    information: Float[Array, ""]
    count: Float[Array, ""]


class Gradient(NamedTuple):
    """In nats. Only directions that keep each law normalised have a meaning."""

    probs: Float[Array, "h u"]
    kernel: Float[Array, "s u y s"]
    rough_rate: Float[Array, ""]


def rate_gradient(
    probs: Float[Array, "h u"],
    kernel: Float[Array, "s u y s"],
    mixing: Mixing,
    key: PRNGKeyArray,
    *,
    chains: int,
    blocks: Int[Array, ""],
    window: Int[Array, ""],
) -> Gradient:
    """Average over `blocks` blocks of slots, with pasts and futures of at least `window` slots."""

    def prepare(probs: Array, kernel: Array) -> tuple[Model, Array]:
        model = build_model(probs, kernel)
        return model, stationary(model, mixing)

    (model, law), pull_back = jax.vjp(prepare, probs, kernel)
    restart = 1 / (_WINDOWS_PER_RESTART * window)
    reference = stationary_with_restarts(model, mixing, restart)
    start_key, path_key = jax.random.split(key)
    nothing = Sums(jax.tree.map(jnp.zeros_like, model), 0 * law, jnp.zeros(()), jnp.zeros(()))

    def step(
        carry: tuple[Paths, Futures, Sums], uniforms: Array
    ) -> tuple[tuple[Paths, Futures, Sums], None]:
        paths, futures, sums = carry
        usable = (futures.length >= window).astype(float)
        model_terms, branches = jax.grad(_joined, has_aux=True)(model, paths, futures, usable)
        futures, law_terms = _extend(
            model, reference, restart, futures, branches, usable, uniforms[2:]
        )
        paths, slot = advance(model, paths, uniforms[:2])
        terms = Sums(model_terms, law_terms, slot.information @ usable, usable.sum())
        return (paths, futures, jax.tree.map(jnp.add, sums, terms)), None

    def run_block(block: Array, carry: tuple[Paths, Futures, Sums]) -> tuple[Paths, Futures, Sums]:
        uniforms = block_of_uniforms(path_key, block, 5, chains)
        (paths, futures, sums), _ = jax.lax.scan(step, (*carry[:2], nothing), uniforms)
        return paths, futures, jax.tree.map(jnp.add, carry[2], sums)

    start = start_paths(law, chains, start_key), _no_future(model, chains), nothing
    total_blocks = jnp.where(mixing.forgets, blocks - (-window // BLOCK), 0)
    sums = jax.lax.fori_loop(0, total_blocks, run_block, start)[2]
    means = jax.tree.map(lambda total: total / sums.count, sums)
    return Gradient(*pull_back((means.model, means.law)), means.information)


class _Branches(NamedTuple):
    """The futures' likelihoods with each possible symbol put in front."""

    outputs: Float[Array, "y h s c"]
    outputs_given_inputs: Float[Array, "u y s c"]


def _joined(
    model: Model, paths: Paths, futures: Futures, usable: Float[Array, " c"]
) -> tuple[Float[Array, ""], _Branches]:
    """A sum whose gradient in the model is the first term of the formula, for both entropies."""
    histories, inputs = model.probs.shape
    branches = _Branches(
        pull_by_output(model, futures.outputs),
        jnp.einsum("suyt,tc->uysc", model.kernel, futures.outputs_given_inputs),
    )
    output = (paths.beliefs.given_outputs * branches.outputs).sum((1, 2))
    conditional = (paths.beliefs.given_inputs * branches.outputs_given_inputs).sum(2)
    successors = (paths.history * inputs + jnp.arange(inputs)[:, None]) % histories
    sent = input_laws(model, paths.history) * jnp.take_along_axis(futures.inputs, successors, 0)
    terms = (sent[:, None] * conditional * _fixed_log(conditional)).sum((0, 1))
    terms -= (output * _fixed_log(output)).sum(0)
    return terms @ usable, branches


def _extend(
    model: Model,
    reference: Float[Array, "h s"],
    restart: Float[Array, ""],
    futures: Futures,
    branches: _Branches,
    usable: Float[Array, " c"],
    uniforms: Float[Array, "3 c"],
) -> tuple[Futures, Float[Array, "h s"]]:
    """Put one more symbol in front of each future; also give the factor of dπ."""
    (histories, inputs), chains = model.probs.shape, usable.size
    flows = input_flows(model.probs, reference[..., None])[..., 0]
    # ahead[r, u] is the likelihood of the future inputs after a history that ends in (r, u).
    ahead = futures.inputs.reshape(len(flows), -1, chains)
    ahead = jnp.broadcast_to(ahead, (len(flows), inputs, chains))
    before = jnp.einsum("rus,ruc->usc", flows, ahead)
    weights = (before[:, None] * branches.outputs_given_inputs).sum(2)
    output_scales = jnp.einsum("hs,yhsc->yc", reference, branches.outputs)
    conditional_scales = jnp.einsum("s,uysc->uyc", reference.sum(0), branches.outputs_given_inputs)

    by_input = (branches.outputs_given_inputs * _fixed_log(conditional_scales)[:, :, None]).sum(1)
    by_kept = jnp.einsum("ruc,usc->rus", ahead * usable, by_input)
    law_terms = jnp.einsum("oru,rus->ors", model.probs.reshape(-1, len(flows), inputs), by_kept)
    law_terms = law_terms.reshape(reference.shape)
    law_terms -= (branches.outputs * (_fixed_log(output_scales) * usable)[:, None, None]).sum(
        (0, 3)
    )

    sent = draw(weights.sum(1), uniforms[0])
    received = draw(pick(weights, sent), uniforms[1])

    def chosen(options: Array) -> Array:
        return pick(options.reshape(-1, *options.shape[2:]), sent * options.shape[1] + received)

    scale = chosen(conditional_scales)
    carried = jnp.tile(pick(ahead.swapaxes(0, 1), sent), (histories // len(flows), 1))
    longer = Futures(
        outputs=pick(branches.outputs, received) / pick(output_scales, received),
        inputs=model.probs[:, sent] * carried * (scale / chosen(weights)),
        outputs_given_inputs=chosen(branches.outputs_given_inputs) / scale,
        length=futures.length + 1,
    )
    restarts = uniforms[2] < restart * futures.inputs.mean(0) * futures.outputs_given_inputs.mean(0)
    return jax.tree.map(
        lambda fresh, old: jnp.where(restarts, fresh, old), _no_future(model, chains), longer
    ), law_terms


def _no_future(model: Model, chains: int) -> Futures:
    histories, states = model.shape
    return Futures(
        jnp.ones((histories, states, chains)),
        jnp.ones((histories, chains)),
        jnp.ones((states, chains)),
        jnp.zeros(chains, int),
    )


def _fixed_log(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """The floor turns an infinite slope into a large one of the same sign."""
    return jnp.log(jnp.maximum(jax.lax.stop_gradient(x), jnp.finfo(float).eps ** 2))
