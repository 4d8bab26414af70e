"""The search for the i.i.d. input with the most information in one slot.

`_judge` defines the objective I and its symbols. It is not concave, so the search keeps the best
local maximum of several starts. Each ascent is that of the barrier solver, with every negative
curvature turned positive so that it leads away from saddles.

A change dp of the input moves π by dπ, the rows by dW = Σ dπ(s) p(y | u, s), and the outputs by dr.
With the drift m(s, u) = E[v(S′) − v(s) | u, s], the second derivative is

    d²I = 2 Σ dp(u) (dW_u · log(W_u / r) + dπ · m(·, u)) + Σ p(u) dW² / W − Σ dr² / r.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ehjax.core._chains import drifts
from ehjax.core._entropy import steep_log
from ehjax.core._linear import in_turns
from ehjax.finite_state.common._barrier_solver import (
    LinearSolve,
    Problem,
    follow_central_path,
    solve_square,
)
from ehjax.finite_state.lower.naive._judge import Margins, OneSlot, judge_naive


class NaiveSettings(NamedTuple):
    """The search's constants.

    Attributes:
        most_newton_entries: Past this size of dW, there is time only for first-order steps.
        scattered: So many random starts are rated and so many of them climbed, on a kernel with
            at most so many moves.
        first_barrier: Relative to the first rate.
        accuracy: The last barrier and the rounding of a gradient, likewise.
        closed: A gap in nats far below any tolerance, so that the gradient is accurate too.
    """

    most_newton_entries: int = 2**18
    scattered: tuple[int, int, int] = 96, 6, 2**14
    first_barrier: float = 0.03
    accuracy: float = 1e-12
    closed: float = 1e-10


SETTINGS = NaiveSettings()


@jax.jit
def search_naive(margins: Margins, scarcity: Float[ArrayLike, ""]) -> Float[Array, " u"]:
    """The best input found. One start leaves the share `scarcity` to the inputs other than 0."""
    _, inputs, outputs = margins.outputs.shape
    if inputs**2 * outputs > SETTINGS.most_newton_entries:
        return _blahut_arimoto(margins)

    def climb(start: tuple[Array, Array]) -> tuple[Array, Array]:
        slot = _climb(margins, *start)
        # Of maxima that tie, one that has closed comes first.
        merit = slot.nats * (1 + 100 * SETTINGS.accuracy * (slot.gap <= SETTINGS.closed))
        return slot.probs, jnp.nan_to_num(merit, nan=-1)

    found, merits = jax.lax.map(climb, _starts(margins, scarcity))
    return found[merits.argmax()]


def _starts(
    margins: Margins, scarcity: Float[ArrayLike, ""]
) -> tuple[Float[Array, "start u"], Float[Array, " start"]]:
    """The uniform input, a frugal one and the best of many scattered ones, with their rates."""
    inputs, (rated, climbed, most_moves) = margins.moves.shape[1], SETTINGS.scattered
    count = rated if margins.moves.size <= most_moves else 0
    # An ascent must start inside the simplex.
    scattered = np.random.default_rng(0).dirichlet(np.ones(inputs), count) ** 2 + 1e-3 / inputs**2
    frugal = jnp.full(inputs, jnp.maximum(scarcity, 1e-28) / inputs).at[0].set(1)
    starts = jnp.vstack([jnp.ones(inputs), frugal, scattered])
    starts = starts / starts.sum(1, keepdims=True)
    rates = jax.vmap(lambda probs: judge_naive(margins, probs).nats)(starts)
    chosen = jnp.argsort(-rates.at[:2].set(jnp.inf))[: 2 + climbed]
    return starts[chosen], rates[chosen]


def _blahut_arimoto(margins: Margins) -> Float[Array, " u"]:
    """From the uniform input, with a step length that adapts. No probability falls to 0."""

    def step(carry: tuple[Array, OneSlot, Array, Array]) -> tuple[Array, OneSlot, Array, Array]:
        logits, slot, length, count = carry
        later = jnp.maximum(jax.nn.log_softmax(logits + length * slot.gradient), -120)
        found = judge_naive(margins, jnp.exp(later))
        shift = found.probs - slot.probs
        # The secant's inverse curvature, held back so that no probability grows more than e-fold.
        secant = (shift @ (later - logits)) / (shift @ (slot.gradient - found.gradient))
        length = jnp.where(secant > 0, secant, 2 * length)
        return later, found, jnp.minimum(length, jnp.maximum(1 / found.gap, 1)), count + 1

    uniform = jax.nn.log_softmax(jnp.zeros(margins.moves.shape[1]))
    start = uniform, judge_naive(margins, jnp.exp(uniform)), jnp.ones(()), jnp.asarray(0)
    end = jax.lax.while_loop(lambda c: (c[1].gap > SETTINGS.closed) & (c[3] < 20_000), step, start)
    return end[1].probs


def _climb(margins: Margins, start: Float[Array, " u"], rate: Float[Array, ""]) -> OneSlot:
    def evaluate(probs: Array) -> tuple[Array, OneSlot]:
        slot = judge_naive(margins, probs)
        return slot.gradient, slot

    def newton(slot: OneSlot, products: Array, equalities: Array) -> LinearSolve:
        curvature = -_second_derivative(margins, slot)
        sizes = jnp.sqrt(jnp.abs(jnp.diag(curvature)) + products)
        bends, directions = in_turns(jnp.linalg.eigh)(curvature / sizes / sizes[:, None])
        root = sizes[:, None] * directions * jnp.sqrt(jnp.abs(bends))
        return solve_square(root @ root.T, products, equalities)

    scale = jnp.maximum(rate, 1e-28)  # keeps the barrier positive on a useless channel
    share = scale / len(start)
    problem = Problem(
        evaluate=evaluate,
        newton=newton,
        equalities=jnp.ones((1, len(start))),
        floors=jnp.full(len(start), SETTINGS.accuracy * share),
        noise=SETTINGS.accuracy * scale,
    )
    slacks = SETTINGS.first_barrier * share / start
    return follow_central_path(problem, start, jnp.zeros(1), slacks).kept


def _second_derivative(margins: Margins, slot: OneSlot) -> Float[Array, "u u"]:
    """d²I in relative changes of p. Index v is the input whose probability changes."""
    probs, states, rows = slot.probs, slot.states, slot.rows
    output_probs = probs @ rows
    flows = states[:, None, None] * margins.moves * (1 - jnp.eye(len(states)))[:, None]
    shifts = (flows.sum(0) - flows.sum(2).T) @ slot.visits
    of_states = probs[:, None] * (shifts - shifts.sum(1, keepdims=True) * states)
    of_rows = jnp.einsum("vs,suy->vuy", of_states, margins.outputs - rows)
    of_outputs = probs[:, None] * (rows - output_probs) + jnp.einsum("u,vuy->vy", probs, of_rows)

    surprise = steep_log(rows) - steep_log(output_probs)
    mixed = probs * (
        (of_rows * surprise).sum(2) + of_states @ drifts(margins.moves, slot.values)[0]
    )
    spread = (of_rows * jnp.sqrt(probs[:, None]) * _inverse_root(rows)).reshape(len(probs), -1)
    crowding = of_outputs * _inverse_root(output_probs)
    return mixed + mixed.T + spread @ spread.T - crowding @ crowding.T


def _inverse_root(probabilities: Float[Array, "..."]) -> Float[Array, "..."]:
    return jnp.where(probabilities > 0, jax.lax.rsqrt(probabilities), 0)
