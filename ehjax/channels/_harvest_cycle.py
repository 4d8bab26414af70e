"""The modes of a harvest as a cycle of phases, each with a few modes of its own."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from ehjax.core._chains import stationary_law
from ehjax.core._checks import is_traced


def phase_moves(transitions: Any) -> Float[Array, "*batch phase mode mode"]:
    """`moves[phase, mode, mode in the next phase]`, for modes numbered phase × modes + mode.

    A chain that is no such cycle, or is traced and so cannot be seen to be one, has one phase.
    """
    count = transitions.shape[-1]
    if not is_traced(transitions):
        transitions = np.asarray(transitions)
        before, after = np.nonzero((transitions != 0).reshape(-1, count, count).any(0))
        for width in (width for width in range(1, count) if count % width == 0):
            phases = count // width
            if ((before // width + 1) % phases == after // width).all():
                modes = np.arange(count).reshape(phases, width)
                return transitions[..., modes[:, :, None], np.roll(modes, -1, 0)[:, None]]
    return transitions[..., None, :, :]


def phase_laws(moves: Float[Array, "phase mode mode"]) -> Float[Array, "phase mode"]:
    """The long-run law of the mode in each phase."""
    if len(moves) == 1:
        return stationary_law(moves[0])[None]
    cycle, _ = jax.lax.scan(lambda so_far, move: (so_far @ move, None), moves[0], moves[1:])
    return jax.lax.scan(lambda law, move: (law @ move, law), stationary_law(cycle), moves)[1]


def has_one_closed_class(possible: Bool[np.ndarray, "mode mode"]) -> bool:
    """Whether some mode can be reached from all. If so, the last to start a search here can."""
    arriving = np.ascontiguousarray(possible.T)

    def mark_those_reaching(mode: int, marked: np.ndarray) -> np.ndarray:
        newest = np.arange(len(possible)) == mode
        while newest.any():
            marked |= newest
            newest = arriving[newest].any(0) & ~marked
        return marked

    marked, last = np.zeros(len(possible), bool), 0
    while not marked.all():
        last = int(marked.argmin())
        mark_those_reaching(last, marked)
    return bool(mark_those_reaching(last, np.zeros(len(possible), bool)).all())
