"""Optimise a first-order Markov source with Adam over a grid of q, and check it."""

import jax
import jax.numpy as jnp
import optax

import ehjax

jax.config.update("jax_enable_x64", True)


def rate(logits: jax.Array, q: jax.Array) -> ehjax.Result:
    channel = ehjax.EnergyHarvestingChannel(q)
    return ehjax.source_rate(channel, ehjax.MarkovSource.from_logits(logits))


grid = jnp.linspace(0.1, 0.9, 9)
best = ehjax.optimize(rate, jnp.zeros((2, 2)), grid, optimizer=optax.adam(0.1))
named = ehjax.markov_rate(ehjax.EnergyHarvestingChannel(grid), order=1)
print(best)
print(f"largest difference from markov_rate: {jnp.abs(best.value - named.value).max():.1e}")
