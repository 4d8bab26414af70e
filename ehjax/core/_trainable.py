"""Which parts of a pytree are optimised."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree


def is_function(init: Any) -> bool:
    """Whether `init` makes parameters, rather than being a network that has them."""
    wraps_a_function = isinstance(init, jax.tree_util.Partial | eqx.Partial) or any(
        hasattr(init, name) for name in ("__func__", "__wrapped__")
    )
    return callable(init) and (wraps_a_function or not any(map(_is_float, jax.tree.leaves(init))))


def split_trainable(params: PyTree) -> tuple[PyTree, PyTree]:
    """The leaves to optimise, as arrays of the working precision, and the rest."""
    has_floats = any(map(eqx.is_inexact_array, jax.tree.leaves(params)))

    def is_dropout(node: Any) -> bool:  # its rate is a float leaf, but no parameter
        return isinstance(node, eqx.nn.Dropout)

    def is_trained(leaf: Any) -> bool:
        return _is_float(leaf) or (not has_floats and _is_whole(leaf))

    trained, rest = eqx.partition(params, is_trained, is_leaf=is_dropout)
    if not sum(np.size(leaf) for leaf in jax.tree.leaves(trained)):
        raise ValueError(f"init holds no real numbers to optimise, got {params!r:.60}")
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype=float), trained), rest


def _is_float(leaf: Any) -> bool:
    return isinstance(leaf, float) or _has_dtype(leaf, jnp.floating)


def _is_whole(leaf: Any) -> bool:
    return type(leaf) is int or _has_dtype(leaf, jnp.integer)


def _has_dtype(leaf: Any, kind: type) -> bool:
    return eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, kind)
