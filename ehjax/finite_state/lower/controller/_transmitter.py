"""A controller at work, slot by slot. Every memory is a head here."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ehjax.channels._transmitter import Index, Transmitter, draw_from


class Rules(NamedTuple):
    successors: Int[Array, "n z"]
    live: Bool[Array, "n s"]
    policy: Float[Array, "n u m"]
    update: Float[Array, "u m z m"]
    symbols: Int[Array, "u s"]
    # What the controller reads is the sum of these two, at its symbol and at the output.
    of_symbol: Int[Array, " x"]
    of_output: Int[Array, " y"]


class _Memory(NamedTuple):
    rules: Rules
    key: PRNGKeyArray
    node: Index
    memory: Index
    chosen: Index
    symbol: Index


def controller_transmitter(rules: Rules, key: PRNGKeyArray) -> Transmitter:
    start = _Memory(Rules(*map(jnp.asarray, rules)), key, *[jnp.zeros((), int)] * 4)
    return Transmitter(_send, start, informed=True)


def _send(last: _Memory, level: Index, state: Index, output: Any) -> tuple[_Memory, Index]:
    rules, is_first = last.rules, output < 0
    read = rules.of_symbol[last.symbol] + rules.of_output[output]
    memory, key = draw_from(rules.update[last.chosen, last.memory, read], last.key)
    memory = jnp.where(is_first, 0, memory)
    node = jnp.where(is_first, rules.live.argmax(0)[state], rules.successors[last.node, read])
    chosen, key = draw_from(rules.policy[node, :, memory], key)
    symbol = rules.symbols[chosen, state].astype(int)
    return _Memory(rules, key, node.astype(int), memory, chosen, symbol), symbol
