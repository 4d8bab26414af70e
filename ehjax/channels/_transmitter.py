"""A transmitter as a rule, slot by slot."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
from jaxtyping import Array, Int, PyTree

MAX_SLOTS = 10**8


class Transmitter(eqx.Module):
    """A rule that picks each slot's symbol from the energy at hand and a memory of its own.

    Args:
        send: `send(memory, level)`, giving the next memory and the symbol to send. It runs inside
            `jax.lax.scan`, so it branches with `jnp.where`.
        memory: The first memory, any pytree of arrays: a counter, a message or a random key.
    """

    send: Callable[[Any, Int[Array, ""]], tuple[Any, Any]]
    memory: PyTree = None
