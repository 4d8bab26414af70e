"""The controllers and sources behind a lower end, as `params` shows them."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ehjax.channels._batching import Channel, kernel_shape
from ehjax.channels._energy_harvesting import EnergyHarvestingChannel
from ehjax.channels._source import MarkovSource, unchecked_source
from ehjax.channels._views import listed_strategies, searched_rows
from ehjax.core._checks import is_traced
from ehjax.finite_state.controller._judge import ControllerProof
from ehjax.finite_state.source._judge import SourceProof

Scheme = MarkovSource | dict[str, Any]


def scheme(channel: Channel, tables: ControllerProof | SourceProof) -> Scheme:
    """Over all the listed inputs. One that the search left out has probability 0."""
    if isinstance(channel, EnergyHarvestingChannel):
        spread = np.eye(len(listed_strategies(channel)))[searched_rows(channel)]
    else:
        spread = np.eye(kernel_shape(channel)[1])
    searched = spread.argmax(0)
    if isinstance(tables, SourceProof):
        histories = np.zeros(1, int)
        for _ in range(unchecked_source(tables.probs).order):
            histories = (histories[:, None] * len(spread) + searched).ravel()
        return unchecked_source(tables.probs[histories] @ spread)
    _, memories, _, heads = tables.update.shape
    update = tables.update @ np.eye(heads, memories)
    counts = (np.arange(len(spread)) == 0)[:, None] & (np.arange(memories) < memories - heads)
    update = (
        update * ~counts[..., None, None]
        + (counts[..., None] * np.eye(memories, k=heads))[:, :, None]
    )
    return {
        "successors": tables.successors,
        "live": tables.live,
        "policy": spread.T @ tables.policy,
        "update": update[searched],
    }


def of_one_shape(schemes: Sequence[Any]) -> list[Scheme]:
    """The same schemes, enlarged to the largest of them. None becomes a scheme of zeros."""
    present = [one for one in schemes if one is not None]
    shapes = jax.tree.map(
        lambda *leaves: _largest(leaves), *present, is_leaf=lambda x: hasattr(x, "shape")
    )
    return [_enlarged(_idle(present[0]) if one is None else one, shapes) for one in schemes]


def _largest(leaves: Sequence[Any]) -> np.ndarray:
    return np.max([leaf.shape for leaf in leaves], axis=0)


def _idle(like: Scheme) -> Scheme:
    """The scheme that always takes input 0."""
    if isinstance(like, MarkovSource):
        return unchecked_source(np.eye(1, like.probs.shape[1]))
    inputs, _, outputs, _ = like["update"].shape
    return {
        "successors": np.zeros((1, outputs), int),
        "live": np.ones_like(like["live"][:1]),
        "policy": np.eye(inputs, 1)[None],
        "update": np.ones((inputs, 1, outputs, 1)),
    }


def _enlarged(one: Scheme, shapes: Any) -> Scheme:
    """A source ignores its added history. A controller never reaches what is added to it."""
    xp: Any = jnp if any(map(is_traced, jax.tree.leaves(one))) else np
    if isinstance(one, MarkovSource):
        return unchecked_source(xp.tile(one.probs, (int(shapes.probs[0]) // len(one.probs), 1)))
    enlarged = {}
    for name, table in one.items():
        *copied, last = [(0, int(added)) for added in shapes[name] - table.shape]
        table = xp.pad(table, [*copied, (0, 0)], "edge")
        enlarged[name] = xp.pad(
            table, [(0, 0)] * len(copied) + [last], "constant" if name == "update" else "edge"
        )
    return enlarged
