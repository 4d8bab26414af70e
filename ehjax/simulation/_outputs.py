"""The checks on sequences of observed outputs and their lengths."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ehjax.core._checks import float_array, is_traced, known_value, size_of

_PAD = "pad the sequences to one length, as rows, and give the length of each in lengths"


def as_symbols(outputs: Any, *, warn_of_column: bool, or_complex: bool = False) -> Array:
    kinds = "biufc" if or_complex else "biuf"
    is_array = isinstance(outputs, jax.Array | np.ndarray) and outputs.dtype.kind in kinds
    has_rows = isinstance(outputs, list | tuple) and outputs and size_of(outputs[0])
    if has_rows and len({size_of(row) for row in outputs}) > 1:
        raise ValueError(f"the sequences in outputs differ in length; {_PAD}")
    symbols: Any = outputs if is_array else float_array(outputs, "outputs", or_complex=or_complex)
    if symbols.ndim == 0 or symbols.size == 0:
        raise ValueError(f"outputs must be a sequence of symbols, got shape {symbols.shape}")
    if or_complex and symbols.dtype.kind != "c" and symbols.ndim > 1 and symbols.shape[-1] == 2:
        raise ValueError("this channel's outputs are complex; for pairs of I and Q pass I + 1j * Q")
    if warn_of_column and symbols.ndim > 1 and symbols.shape[-1] == 1 < symbols.shape[-2]:
        warnings.warn(
            f"outputs of shape {symbols.shape} are read as {symbols.size} sequences of one output "
            "each, since time runs along the last axis. For one sequence pass outputs[..., 0]; "
            "if you mean it, pass lengths=1",
            stacklevel=4,
        )
    return symbols


def as_lengths(lengths: Any, shape: tuple[int, ...]) -> Array:
    """One length for each sequence. A bad traced one is left for `is_stranger` to find."""
    array = lengths if hasattr(lengths, "shape") else float_array(lengths, "lengths")
    *batch, longest = shape
    if array.ndim and array.shape != tuple(batch):
        raise ValueError(
            f"lengths of shape {array.shape} does not fit outputs of shape {shape}; {_PAD}"
        )
    array = array if is_traced(array) else float_array(array, "lengths")
    known = known_value(array)
    if known is not None and (bad := is_stranger(known, longest + 1)).any():
        raise ValueError(
            f"lengths must be whole numbers from 0 to {longest}, got {known[bad].flat[0]:g}"
        )
    return jnp.broadcast_to(array if known is None else known.astype(int), batch)


def is_stranger(symbols: Any, count: int | None) -> Any:
    """Whether each entry is anything but a whole number below `count`, or a finite one for None."""
    if count is None:
        return ~(abs(symbols * 1.0) < np.inf)
    return ~((symbols >= 0) & (symbols < count) & (symbols == symbols.round()))


def refuse_strangers(symbols: Array, lengths: Array | None, count: int | None) -> None:
    known = known_value(symbols)
    if known is None:
        return
    strangers = is_stranger(known * 1, count)
    if lengths is not None:
        strangers &= np.arange(known.shape[-1]) < np.asarray(known_value(lengths))[..., None]
    wanted = "finite" if count is None else f"whole numbers from 0 to {count - 1}"
    for position in np.argwhere(strangers)[:1]:
        raise ValueError(
            f"outputs must be {wanted}, "
            f"got {known[tuple(position)]:g} at position {position.tolist()}"
        )
