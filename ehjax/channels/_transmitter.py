"""A transmitter as a rule, slot by slot."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

MAX_SLOTS = 10**8

Index = Int[Array, ""]


class Transmitter(eqx.Module):
    """A rule that picks each slot's symbol from the energy at hand and a memory of its own.

    Args:
        send: `send(memory, level)`, giving the next memory and the symbol to send. It runs inside
            `jax.lax.scan`, so it branches with `jnp.where`.
        memory: The first memory, any pytree of arrays: a counter, a message or a random key.
        informed: If true, it is called as `send(memory, level, state, output)`. The state is
            level × modes + mode, and the output is that of the slot before, or −1 in the first.
            Reading the output is feedback.
    """

    send: Callable[..., tuple[Any, Any]]
    memory: PyTree = None
    informed: bool = eqx.field(default=False, static=True)


def draw_from(weights: Float[Array, " k"], key: PRNGKeyArray) -> tuple[Index, PRNGKeyArray]:
    """An index in proportion to `weights`, and the key for the next draw."""
    key, used = jax.random.split(key)
    return jax.random.choice(used, len(weights), p=weights).astype(int), key


def source_transmitter(
    probs: Float[ArrayLike, "h u"], symbols: Int[ArrayLike, "u s"], key: PRNGKeyArray
) -> Transmitter:
    """Draws each input from a Markov source, and sends that input's symbol for the state."""
    tables = jnp.asarray(probs), jnp.asarray(symbols)
    return Transmitter(_send_from_source, (tables, jnp.zeros((), int), key), informed=True)


def _send_from_source(memory: Any, level: Index, state: Index, output: Any) -> tuple[Any, Index]:
    (probs, symbols), history, key = memory
    chosen, key = draw_from(probs[history], key)
    history = (history * len(symbols) + chosen) % len(probs)
    return ((probs, symbols), history, key), symbols[chosen, state]


def policy_transmitter(policy: Float[ArrayLike, "s x"], key: PRNGKeyArray) -> Transmitter:
    """Draws each symbol from the distribution that the policy has for the state."""
    return Transmitter(_send_from_policy, (jnp.asarray(policy), key), informed=True)


def _send_from_policy(memory: Any, level: Index, state: Index, output: Any) -> tuple[Any, Index]:
    policy, key = memory
    symbol, key = draw_from(policy[state], key)
    return (policy, key), symbol
