"""The schemes behind the lower ends of a grid, brought to one shape."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ehjax.channels._source import HiddenMarkovSource, MarkovSource, Source, unchecked_source
from ehjax.core._checks import is_traced

Scheme = Source | dict[str, Any]

_ADDED_MASS = 1e-12  # of a memory that is added to a controller, beside the one that it copies


def of_one_shape(schemes: Sequence[Any]) -> list[Scheme]:
    """The same schemes, enlarged to the largest of them. None becomes an idle scheme.

    Any scheme but a source or a controller is a dictionary of tables, which are padded with zeros.
    """
    like = next(one for one in schemes if one is not None)
    schemes = [_idle(like) if one is None else one for one in schemes]
    if _is_controller(like) and len({one["to_heads"].shape for one in schemes}) > 1:
        schemes = [one | {"to_heads": one["update"]} for one in schemes]
    shapes = jax.tree.map(lambda *leaves: np.max(list(map(np.shape, leaves)), axis=0), *schemes)
    return [_enlarged(one, shapes) for one in schemes]


def _is_controller(scheme: Scheme) -> bool:
    return isinstance(scheme, dict) and "to_heads" in scheme


def _idle(like: Scheme) -> Scheme:
    """A source or a controller that always takes input 0, or else tables of zeros."""
    if isinstance(like, MarkovSource):
        return unchecked_source(np.eye(1, like.probs.shape[1]))
    if isinstance(like, HiddenMarkovSource):
        return unchecked_source(np.eye(1, like.probs.shape[1]), hidden=True)
    if not _is_controller(like):
        return jax.tree.map(np.zeros_like, like)
    (inputs, _, outputs, _), states = like["update"].shape, like["live"].shape[1]
    return {
        "successors": np.zeros((1, outputs), int),
        "live": np.ones((1, states), bool),
        "policy": np.eye(inputs, 1)[None],
        "update": np.ones((inputs, 1, outputs, 1)),
        "to_heads": np.ones((inputs, 1, outputs, 1)),
        "mass": np.ones((1, states, 1)),
        "values": np.zeros((1, states, 1)),
        "checksum": np.zeros(()),
    }


def _enlarged(one: Scheme, shapes: Any) -> Scheme:
    """A source ignores its added history. A controller never reaches what is added to it."""
    xp: Any = jnp if any(map(is_traced, jax.tree.leaves(one))) else np
    if isinstance(one, MarkovSource):
        return unchecked_source(xp.tile(one.probs, (int(shapes.probs[0]) // len(one.probs), 1)))

    def padded(table: Any, shape: Any, mode: str = "constant") -> Any:
        added = [(0, int(size - own)) for size, own in zip(shape, np.shape(table), strict=True)]
        return xp.pad(table, added, mode) if np.any(added) else table

    if isinstance(one, HiddenMarkovSource):
        # Nothing leads to an added memory, and it acts as the last of the others does.
        probs = padded(padded(one.probs, (one.memories, *shapes.probs[1:])), shapes.probs, "edge")
        return unchecked_source(probs.reshape(len(probs), -1), hidden=True)
    if not _is_controller(one):
        return jax.tree.map(padded, one, shapes)
    # The judge sees every memory. It rates an added one as it does the one that was copied.
    added = np.arange(shapes["mass"][-1]) >= one["mass"].shape[-1]
    one = one | {
        name: padded(one[name], (*one[name].shape[:-1], shapes[name][-1]))
        for name in ("update", "to_heads")
    }
    one = {name: padded(table, shapes[name], "edge") for name, table in one.items()}
    mass, values = one["mass"] * _ADDED_MASS**added, one["values"] + math.log(_ADDED_MASS) * added
    return one | {"mass": mass, "values": values}
