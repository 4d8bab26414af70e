"""Where the search for a code starts: letters are symbols, and z is a running balance of energy."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ehjax.channels._battery import Battery
from ehjax.finite_state.common._battery_search import incomes, laws_that_spend

# At first the lowest memory spends this share less than the mean harvest, the highest as much more.
_SPREAD = 0.5
# The flag falls and rises at these shares of a full battery. It seldom changes, so the decoder pays
# little to learn it.
_FLAG_FALLS, _FLAG_RISES = 0.22, 0.7
# The letters that are sent only under the flag move the spending by about this share, over levels.
_FLAG_SWING, _MOST_SWING = 8, 0.2
# The logit by which a letter prefers its own symbol to the least like it, without and with a flag.
_SURENESS = 4.5, 13.5
_NODE_STEP = 0.3  # nodes, for a nat of evidence that the letter's symbol was sent and not silence
_LEAST_CHANCE = 1e-3


class CodeShape(NamedTuple):
    period: int
    memories: int
    nodes: int
    flags: int
    classes: int


class Laws(NamedTuple):
    """What the climb moves. Positions are in nodes."""

    policy: Float[Array, "phase z u"]  # logits
    update: Float[Array, "phase z u"]
    sending: Float[Array, "phase mode level z u x"]  # logits
    successors: Float[Array, "phase n u y"]


def first_flags(levels: int, flags: int) -> Int[np.ndarray, "level flag"]:
    share = np.linspace(0, 1, levels)[:, None]
    kept = np.where(share >= _FLAG_RISES, flags - 1, np.arange(flags))
    return np.where(share <= _FLAG_FALLS, 0, kept)


def first_laws(battery: Battery, shape: CodeShape) -> Laws:
    """Of a clocked battery. With a flag, each symbol but 0 has a second letter that needs it."""
    (period, memories, nodes, flags, _), (levels, symbols) = shape, battery.feasible.shape
    letters = np.concatenate([np.arange(symbols), *[np.arange(1, symbols)] * (flags - 1)])
    flagged, income = np.arange(len(letters)) >= symbols, incomes(battery)
    grid = jnp.arange(memories) - (memories - 1) / 2
    policy = laws_that_spend(
        battery, income.mean() * (1 + 2 * _SPREAD * grid / max(memories - 1, 1))
    )
    swing = min(_FLAG_SWING / levels, _MOST_SWING) * (flags > 1)
    policy = policy[:, letters] * np.where(flagged, swing, 1 - swing / 2 * (letters > 0))
    balance = (income[:, None, None] - battery.costs[letters]) / max(levels - 1, 1)

    # A letter that cannot be paid for sends the symbol whose outputs are most like its own.
    alike = jnp.sqrt(battery.noise) @ jnp.sqrt(battery.noise).T
    meant = np.where(flagged & (np.arange(levels * flags) % flags == 0)[:, None], 0, letters)
    sending = _SURENESS[flags > 1] * alike[meant] / (1 - alike.min() + _LEAST_CHANCE)

    noise = battery.noise[letters]
    evidence = jnp.log((noise + _LEAST_CHANCE) / (battery.noise[0] + _LEAST_CHANCE))
    evidence -= (noise * evidence).sum(1, keepdims=True) / 2
    successors = (
        jnp.arange(nodes)[:, None, None] + _NODE_STEP * evidence * (flagged | (flags == 1))[:, None]
    )
    return Laws(
        jnp.tile(jnp.log(policy + jnp.finfo(float).tiny), (period, 1, 1)),
        jnp.arange(memories)[:, None] + (memories - 1) * balance,
        jnp.tile(sending[:, None], (*battery.harvests.shape[:2], 1, memories, 1, 1)),
        jnp.tile(successors, (period, 1, 1, 1)),
    )


def first_classes(battery: Battery, classes: int) -> Float[Array, "y class"]:
    """Later outputs tell of a letter through the energy, so they go by their likely cost."""
    if classes == battery.noise.shape[1]:
        return jnp.eye(classes)
    symbols = laws_that_spend(battery, incomes(battery).mean())
    outputs = symbols @ battery.noise + jnp.finfo(float).tiny
    spent = (symbols * battery.costs) @ battery.noise / outputs
    # Half by how often they come, and half by the energy that they stand for.
    weights = outputs + outputs * spent / (outputs @ spent + jnp.finfo(float).tiny)
    before = ((spent[:, None] > spent) + (spent[:, None] == spent) / 2) @ weights / weights.sum()
    return jax.nn.one_hot(jnp.minimum(before * classes, classes - 1).astype(int), classes)
