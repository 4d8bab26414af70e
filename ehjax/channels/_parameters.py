"""Pytrees whose numeric parameters may have batch axes in front of their own."""

import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ehjax.core._checks import is_traced, known_value

Shape = tuple[int, ...]
Out = TypeVar("Out")

_ENTRIES_SHOWN = 12


class Batched(eqx.Module):
    """A channel or a harvest process, or a whole grid of them.

    A constructor broadcasts batch axes as NumPy does, and stores each parameter with all of the
    grid's axes or none. `vmap` then adds its axis in front of every parameter, so stored batch
    axes line up from the left.
    """

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            # Equinox makes a pytree of every bound method, which took most of a check's time.
            owner = object if name.startswith("_") else eqx.Module
            return owner.__getattribute__(self, name)

    def _batch_shapes(self) -> dict[str, Shape]:
        """The batch axes of each parameter that is set."""
        raise NotImplementedError

    def _checked_fields(self) -> dict[str, Any]:
        """The parameters as arrays, having passed the constructor's checks."""
        raise NotImplementedError

    def _with(self, **fields: Any) -> Self:
        """A copy with other fields, unchecked."""
        copy = object.__new__(type(self))
        for field in dataclasses.fields(self):
            object.__setattr__(copy, field.name, fields.get(field.name, getattr(self, field.name)))
        return copy

    @property
    def _grid(self) -> Shape:
        shapes = self._batch_shapes()
        return _common_shape(shapes, _padded(shapes, front=False))

    def _checked(self) -> Self:
        """A checked copy, in which each parameter has the whole grid's axes or none."""
        return self._with(**self._checked_fields())._spread()

    def _simplified(self) -> Self:
        """An equivalent of a checked copy that more methods cover, if there is one."""
        return self

    def _spread(self, *always: str) -> Self:
        """Broadcast to the whole grid the parameters that have batch axes, and those named."""
        grid, shapes = self._grid, self._batch_shapes()
        padded = _padded(shapes, front=False)
        return self._with(
            **{
                name: _rebatched(getattr(self, name), shape, padded[name], grid)
                for name, shape in shapes.items()
                if shape != grid and (shape or name in always)
            }
        )

    def _constructed_fields(self) -> dict[str, Any]:
        """What a constructor stores: checked parameters, their batch axes aligned as in NumPy."""
        fields = self._checked_fields()
        shapes = self._with(**fields)._batch_shapes()
        padded = _padded(shapes, front=True)
        _common_shape(shapes, padded)
        return fields | {
            name: _rebatched(fields[name], shape, padded[name], padded[name])
            for name, shape in shapes.items()
            if shape and shape != padded[name]
        }


def map_grid(
    mapping: Callable[..., Out], function: Callable[..., Out], model: Batched, *per_point: Array
) -> Out:
    """`function(model at one point, *per_point)` over the grid, by `mapping(function, rows)`."""
    grid = model._grid
    if not grid:
        return function(model, *per_point)
    model = model._spread()
    batched = {name: getattr(model, name) for name, shape in model._batch_shapes().items() if shape}
    rows = jax.tree.map(
        lambda leaf: leaf.reshape(math.prod(grid), *leaf.shape[len(grid) :]), (batched, per_point)
    )
    results = mapping(lambda row: function(model._with(**row[0]), *row[1]), rows)
    return jax.tree.map(lambda leaf: leaf.reshape(grid + leaf.shape[1:]), results)


def all_at_once(function: Callable[[Any], Out], rows: Any) -> Out:
    return jax.vmap(function)(rows)


def unstacked(rows: Out) -> list[Out]:
    """One pytree for each place along the first axis of the leaves."""
    places = range(len(jax.tree.leaves(rows)[0]))
    return [jax.tree.map(lambda leaf, at=at: leaf[at], rows) for at in places]


def one_by_one(function: Callable[[Any], Out], rows: Any) -> Out:
    """Like `jax.lax.map`, on the host, so that concrete rows stay concrete."""
    results = [function(row) for row in unstacked(rows)]
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *results)


def known_copy(model: Out) -> Out | None:
    """The model with NumPy leaves if all can be seen, as they can under a plain `grad`."""
    leaves, structure = jax.tree.flatten(model)
    known = [known_value(leaf) for leaf in leaves]
    return None if any(leaf is None for leaf in known) else jax.tree.unflatten(structure, known)


def batch_shapes(model: Any, **own_axes: int) -> dict[str, Shape]:
    """The axes in front of each named field's own, for the fields that are not None."""

    def batch(value: Any, own: int) -> Shape:
        if isinstance(value, Batched):
            return value._grid
        return np.shape(value)[: max(np.ndim(value) - own, 0)]

    fields = {name: getattr(model, name) for name in own_axes}
    return {name: batch(x, own_axes[name]) for name, x in fields.items() if x is not None}


def short_repr(model: Any, **shown: Any) -> str:
    """`Name(field=value, ...)` on one line, without the fields that are None."""
    fields = (f"{name}={_brief(value)}" for name, value in shown.items() if value is not None)
    return f"{type(model).__name__}({', '.join(fields)})"


def _brief(value: Any) -> str:
    if isinstance(value, float | complex):
        return f"{value:.6g}"
    if isinstance(value, list | tuple) and np.size(np.array(value, object)) <= _ENTRIES_SHOWN:
        return f"[{', '.join(map(_brief, value))}]"
    if isinstance(value, list | tuple):
        value = np.array(value, object)
    if not hasattr(value, "shape"):
        return repr(value)
    known = known_value(value) if isinstance(value, jax.Array | np.ndarray | np.generic) else None
    if known is not None and known.size <= _ENTRIES_SHOWN:
        return _brief(known.tolist())
    size = "×".join(map(str, value.shape)) + " array" if value.shape else "number"
    return f"<traced {size}>" if is_traced(value) else f"<{size}>"


def _padded(shapes: dict[str, Shape], *, front: bool) -> dict[str, Shape]:
    axes = max(map(len, shapes.values()))
    ones = {name: (1,) * (axes - len(shape)) for name, shape in shapes.items()}
    return {name: ones[name] + own if front else own + ones[name] for name, own in shapes.items()}


def _common_shape(shapes: dict[str, Shape], padded: dict[str, Shape]) -> Shape:
    try:
        return np.broadcast_shapes(*padded.values())
    except ValueError:
        listed = ", ".join(f"{name} has {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(
            f"the batch axes do not fit together: {listed}; for every combination give each its "
            "own axis, as in a[:, None] and b[None, :]"
        ) from None


def _rebatched(value: Any, old: Shape, padded: Shape, new: Shape) -> Any:
    def rebatch(leaf: Any) -> Any:
        own = np.shape(leaf)[len(old) :]
        # NumPy keeps a concrete value concrete under jit, and in float64 with x64 off.
        xp = jnp if is_traced(leaf) else np
        return xp.broadcast_to(xp.reshape(leaf, padded + own), new + own)

    return jax.tree.map(rebatch, value)
