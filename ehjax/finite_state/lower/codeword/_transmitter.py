"""A code at work, slot by slot."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from ehjax.channels._battery import Battery
from ehjax.channels._transmitter import Index, Transmitter, draw_from
from ehjax.finite_state.lower.codeword._judge import Code, as_run, lawful


class _Memory(NamedTuple):
    code: Code
    key: PRNGKeyArray
    memory: Index
    flag: Index


def codeword_transmitter(battery: Battery, code: Code, key: PRNGKeyArray) -> Transmitter:
    code = Code(*map(jnp.asarray, code))
    code = lawful(as_run(battery, len(code.policy), code.flags), code)
    return Transmitter(_send, _Memory(code, key, *[jnp.zeros((), int)] * 2), informed=True)


def _send(last: _Memory, level: Index, state: Index, output: Any) -> tuple[_Memory, Index]:
    code, (period, modes) = last.code, last.code.sending.shape[:2]
    phase, mode = jnp.divmod(state % (period * modes), modes)
    flag = code.flags[level, last.flag].astype(int)
    letter, key = draw_from(code.policy[phase, last.memory], last.key)
    sending = code.sending[phase, mode, level * code.flags.shape[1] + flag]
    symbol, key = draw_from(sending[last.memory, letter], key)
    memory, key = draw_from(code.update[phase, last.memory, letter], key)
    return _Memory(code, key, memory, flag), symbol
