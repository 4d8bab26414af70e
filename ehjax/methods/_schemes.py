"""The controllers and sources behind the lower ends of a grid, brought to one shape."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ehjax.channels._source import MarkovSource, unchecked_source
from ehjax.core._checks import is_traced

Scheme = MarkovSource | dict[str, Any]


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
