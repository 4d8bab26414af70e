"""The first state of a channel, and the states that it leaves out."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ehjax.core._checks import is_traced, is_whole, known_value

Start = int | tuple[int, ...] | None


def checked_start(start: Any, count: int, what: str = "state") -> Start:
    if start is None:
        return None
    if any(map(is_traced, jax.tree.leaves(start))):
        raise ValueError("start sets the channel's structure, so it cannot be traced")
    listed = np.ravel(np.asarray(start, object)).tolist()
    if not listed or not all(is_whole(one) and 0 <= one < count for one in listed):
        raise ValueError(
            f"start must be a {what} from 0 to {count - 1}, or a list of them; got {start!r:.60}"
        )
    distinct = tuple(sorted({int(one) for one in listed}))
    if len(distinct) < len(listed):
        raise ValueError(f"start names a {what} twice in {start!r:.60}; it is a list, not a law")
    return distinct[0] if len(distinct) == 1 else distinct


def first_states(start: Start) -> tuple[int, ...] | None:
    return (start,) if isinstance(start, int) else start


def from_start(
    kernel: Float[Array, "*batch s x y s"], first: tuple[int, ...] | None
) -> Float[Array, "*batch s x y s"]:
    """Each state out of reach becomes a copy of a first state, so no number depends on it."""
    if first is None:
        return kernel
    xp: Any = jnp if is_traced(kernel) else np
    known = known_value(kernel)
    possible = (kernel if known is None else known) > 0
    reached = reachable(possible.any((-3, -2)), np.isin(np.arange(kernel.shape[-1]), first))
    return xp.where(reached[..., None, None, None], kernel, kernel[..., first[0], None, :, :, :])


def reachable(moves: Bool[Any, "*batch s s"], first: Bool[np.ndarray, " s"]) -> Any:
    """Whether each state can be reached from one of the first."""

    def spread(reached: Any) -> Any:
        return reached | (reached[..., None] & moves).any(-2)

    reached = np.broadcast_to(first, moves.shape[:-1])
    if is_traced(moves):
        return jax.lax.while_loop(lambda now: (spread(now) != now).any(), spread, reached)
    while ((wider := spread(reached)) != reached).any():
        reached = wider
    return reached
