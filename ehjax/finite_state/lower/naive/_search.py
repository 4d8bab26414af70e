"""The search for the i.i.d. input law with the most information in one slot.

`_judge` defines the objective I and its symbols. It is not concave, so the search starts from
several laws and keeps the best local maximum. Each climb is that of the barrier solver, with every
negative curvature turned positive so that it leads away from saddles.

A change dp of the law moves π by dπ, the rows by dW = Σ dπ(s) p(y | u, s), and the outputs by dr.
With the drift m(s, u) = E[v(S′) − v(s) | u, s], the second derivative is

    d²I = 2 Σ dp(u) (dW_u · log(W_u / r) + dπ · m(·, u)) + Σ p(u) dW² / W − Σ dr² / r.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ehjax.core._chains import drifts
from ehjax.core._entropy import steep_log
from ehjax.core._linear import in_turns
from ehjax.core._simplex import maximize_on_simplex
from ehjax.finite_state.common._barrier_solver import (
    LinearSolve,
    Problem,
    follow_central_path,
    solve_square,
)
from ehjax.finite_state.lower.naive._judge import Margins, Slot, judge_naive

# Past this many entries of dW, first-order steps from the uniform law are all there is time for.
_MOST_NEWTON_ENTRIES = 2**18
# Of so many scattered laws the best few are climbed, on kernels with at most so many moves.
_SCATTERED = 96
_SCATTERED_CLIMBS = 6
_MOST_SCATTERED_MOVES = 2**14
_OFF_BOUNDARY = 1e-3  # lifts a scattered law's rarest inputs, since a climb must start inside
# The first and last barrier and the rounding of a gradient, relative to the first rate.
_FIRST_BARRIER = 0.03
_ACCURACY = 1e-12
_NOISE = 1e-12
_LEAST_SCALE = 1e-28  # keeps the barrier positive on a useless channel
_TIE = 100 * _ACCURACY  # maxima that are this close, relatively, count as equal
# In nats: far below any tolerance, so that the slope at the law is accurate too.
_CLOSED = 1e-10


@jax.jit
def search_naive(margins: Margins, scarcity: Float[ArrayLike, ""]) -> Float[Array, " u"]:
    """The best law found. One start leaves the share `scarcity` to the inputs other than 0."""
    _, inputs, outputs = margins.outputs.shape
    if inputs**2 * outputs > _MOST_NEWTON_ENTRIES:
        return maximize_on_simplex(lambda law: judge_naive(margins, law).gradient, inputs, _CLOSED)

    def climb(start: tuple[Array, Array]) -> tuple[Array, Array]:
        slot = _climb(margins, *start)
        # Of maxima that tie, one that has closed comes first.
        merit = slot.nats * jnp.where(slot.gap <= _CLOSED, 1 + _TIE, 1)
        return slot.law, jnp.nan_to_num(merit, nan=-1)

    laws, merits = jax.lax.map(climb, _starts(margins, scarcity))
    return laws[merits.argmax()]


def _starts(
    margins: Margins, scarcity: Float[ArrayLike, ""]
) -> tuple[Float[Array, "start u"], Float[Array, " start"]]:
    """The uniform law, a frugal one and the best of many scattered ones, with their rates."""
    inputs = margins.moves.shape[1]
    count = _SCATTERED if margins.moves.size <= _MOST_SCATTERED_MOVES else 0
    scattered = np.random.default_rng(0).dirichlet(np.ones(inputs), count) ** 2
    scattered += _OFF_BOUNDARY / inputs**2
    frugal = jnp.full(inputs, jnp.maximum(scarcity, _LEAST_SCALE) / inputs).at[0].set(1)
    laws = jnp.vstack([jnp.ones(inputs), frugal, scattered])
    laws = laws / laws.sum(1, keepdims=True)
    rates = jax.vmap(lambda law: judge_naive(margins, law).nats)(laws)
    chosen = jnp.argsort(-rates.at[:2].set(jnp.inf))[: 2 + _SCATTERED_CLIMBS]
    return laws[chosen], rates[chosen]


def _climb(margins: Margins, start: Float[Array, " u"], rate: Float[Array, ""]) -> Slot:
    def evaluate(law: Array) -> tuple[Array, Slot]:
        slot = judge_naive(margins, law)
        return slot.gradient, slot

    def newton(slot: Slot, products: Array, equalities: Array) -> LinearSolve:
        curvature = -_second_derivative(margins, slot)
        sizes = jnp.sqrt(jnp.abs(jnp.diag(curvature)) + products)
        bends, directions = in_turns(jnp.linalg.eigh)(curvature / sizes / sizes[:, None])
        root = sizes[:, None] * directions * jnp.sqrt(jnp.abs(bends))
        return solve_square(root @ root.T, products, equalities)

    scale = jnp.maximum(rate, _LEAST_SCALE)
    share = scale / len(start)
    problem = Problem(
        evaluate=evaluate,
        newton=newton,
        equalities=jnp.ones((1, len(start))),
        floors=jnp.full(len(start), _ACCURACY * share),
        noise=_NOISE * scale,
    )
    return follow_central_path(problem, start, jnp.zeros(1), _FIRST_BARRIER * share / start).kept


def _second_derivative(margins: Margins, slot: Slot) -> Float[Array, "u u"]:
    """d²I in relative changes of the law. Index v is the input whose probability changes."""
    law, states, rows = slot.law, slot.states, slot.rows
    output_law = law @ rows
    flows = states[:, None, None] * margins.moves * (1 - jnp.eye(len(states)))[:, None]
    shifts = (flows.sum(0) - flows.sum(2).T) @ slot.visits
    of_states = law[:, None] * (shifts - shifts.sum(1, keepdims=True) * states)
    of_rows = jnp.einsum("vs,suy->vuy", of_states, margins.outputs - rows)
    of_outputs = law[:, None] * (rows - output_law) + jnp.einsum("u,vuy->vy", law, of_rows)

    surprise = steep_log(rows) - steep_log(output_law)
    mixed = law * ((of_rows * surprise).sum(2) + of_states @ drifts(margins.moves, slot.values)[0])
    spread = (of_rows * jnp.sqrt(law[:, None]) * _inverse_root(rows)).reshape(len(law), -1)
    crowding = of_outputs * _inverse_root(output_law)
    return mixed + mixed.T + spread @ spread.T - crowding @ crowding.T


def _inverse_root(probabilities: Float[Array, "..."]) -> Float[Array, "..."]:
    return jnp.where(probabilities > 0, jax.lax.rsqrt(probabilities), 0)
