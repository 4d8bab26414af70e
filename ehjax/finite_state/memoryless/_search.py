"""The search for the capacity-achieving input distribution of a memoryless channel.

With rows W_x, an input distribution p and the output distribution r = Σ p_x W_x, it maximises

    F(p) = Σ p_x (D(W_x ‖ r) + b_x),      perhaps subject to  Σ p_x cost_x ≤ budget,

where the rewards b are 0 for a plain capacity. F is concave, so the barrier solver applies. For
any fixed output distribution r₀, and up to a constant,

    ∂F/∂p_x = D(W_x ‖ r₀) − (W_x − r₀) · log(r / r₀) + b_x,
    −∇²F = (W − r) diag(1 / r) (W − r)ᵀ.

In this form both keep their relative accuracy when the rows are nearly equal. So p is right even
where the capacity is 1e-20, which the gradient at a useless channel needs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ehjax.core._entropy import fine_divergences_nats
from ehjax.finite_state.common._barrier_solver import (
    LinearSolve,
    Point,
    Problem,
    follow_central_path,
    solve_square,
    solve_tall,
)
from ehjax.finite_state.memoryless._judge import Budget, MemorylessTables


class SearchSettings(NamedTuple):
    # Relative to the largest divergence: the duality gap at the end, and a gradient's rounding.
    accuracy: float = 1e-12
    noise: float = 1e-13
    least_scale: float = 1e-28  # of the divergences; keeps the barrier positive if all are 0
    # A budget that only the cheapest inputs meet leaves no interior. It gets this share of the way
    # to the next cost.
    least_allowance: float = 1e-30
    most_budgets: float = 1e100  # an input that costs more is never sent, so nothing overflows
    most_square_inputs: int = 300  # past these, a solve that is linear in the inputs takes over


_SEARCH = SearchSettings()


@jax.jit
def search_memoryless(rows: Float[Array, "x y"], budget: Budget | None) -> MemorylessTables:
    """The best input distribution, its output distribution, and the multiplier of the budget."""
    if budget is None:
        everything = jnp.ones(len(rows))
        p = _maximize(rows, everything / len(rows), everything, everything[None]).x
        multiplier = jnp.zeros(())
    else:
        p, multiplier = _within_budget(rows, budget)
    return MemorylessTables(p, p @ rows, multiplier)


def best_rewarded_input(
    rows: Float[Array, "x y"],
    rewards: Float[Array, " x"],
    allowed: Bool[Array, " x"],
    gap: Float[Array, ""],
) -> Float[Array, " x"]:
    """A p that is positive on the allowed inputs alone, with F about `gap` short of the best."""
    rewards = jnp.where(allowed, rewards - rewards.max(initial=-jnp.inf, where=allowed), 0)
    reach = allowed.astype(rows.dtype)
    p = _maximize(rows, reach / reach.sum(), reach, reach[None], rewards, gap).x
    return p / p.sum()


def _within_budget(
    rows: Float[Array, "x y"], budget: Budget
) -> tuple[Float[Array, " x"], Float[Array, ""]]:
    """Costs are counted from the cheapest, in budgets. What is unspent is one more variable."""
    extra, allowance = budget.costs - budget.costs.min(), budget.most - budget.costs.min()
    dearest = jnp.where(extra.max() > 0, extra.max(), 1)
    binding = allowance < extra.max()
    least = _SEARCH.least_allowance * extra.min(where=extra > 0, initial=dearest)
    allowance = jnp.where(binding, jnp.maximum(allowance, least), 2 * dearest)
    costs = jnp.minimum(extra / allowance, _SEARCH.most_budgets)
    reach = 1 / jnp.maximum(costs, 1)
    start = reach / (2 * len(rows))
    start = start.at[extra.argmin()].add(1 - start.sum())
    point = _maximize(
        jnp.pad(rows, ((0, 1), (0, 0))),
        jnp.append(start, 1 - start @ costs),
        jnp.append(reach, reach.min()),
        jnp.stack([jnp.append(jnp.ones(len(rows)), 0), jnp.append(costs - 1, 1)]),
    )
    p = jnp.where(costs < _SEARCH.most_budgets, point.x[:-1], 0)
    return p, jnp.where(binding, jnp.maximum(point.y[1], 0) / allowance, 0)


def _maximize(
    rows: Float[Array, "n y"],
    start: Float[Array, " n"],
    reach: Float[Array, " n"],
    equalities: Float[Array, "k n"],
    rewards: Float[Array, " n"] | float = 0.0,
    gap: Float[Array, ""] | None = None,
) -> Point:
    """Maximise F, with rewards of at most 0. `reach` is about the most each variable can be."""
    is_input, tiny = equalities[0], jnp.finfo(rows.dtype).tiny

    def outputs(x: Array) -> Array:
        return jnp.maximum((x[:, None] * rows).sum(0), tiny)

    centre = outputs(start)
    offsets = is_input[:, None] * (rows - centre)
    divergences = is_input * fine_divergences_nats(rows, centre)
    scale = jnp.maximum(divergences.max(), _SEARCH.least_scale)
    gap = _SEARCH.accuracy * scale if gap is None else gap
    scale = jnp.maximum(scale, gap)

    def evaluate(x: Array) -> tuple[Array, tuple[Array, Array]]:
        r, change = outputs(x), (x[:, None] * offsets).sum(0) / centre
        # `log1p` keeps the digits of a small change, but loses those of a fall to nearly 0.
        log_ratio = jnp.where(change > -0.5, jnp.log1p(change), jnp.log(r / centre))
        return divergences - (offsets * log_ratio).sum(1) + rewards, (x * is_input, r)

    def newton(kept: tuple[Array, Array], products: Array, scaled_equalities: Array) -> LinearSolve:
        p, r = kept
        root = p[:, None] * (rows - r) * jax.lax.rsqrt(r)
        if len(root) > max(root.shape[1], _SEARCH.most_square_inputs):
            return solve_tall(root, products, scaled_equalities)
        return solve_square(root @ root.T, products, scaled_equalities)

    # An input starts with less probability the more its reward falls short.
    x = start * scale / (scale - rewards)
    x = x / (is_input * x).sum()
    z = jnp.where(reach > 0, scale / (x * is_input.sum()), 0)
    floors = gap * reach / is_input.sum()
    problem = Problem(evaluate, newton, equalities, floors, _SEARCH.noise * scale)
    return follow_central_path(problem, x, jnp.full(len(equalities), scale), z)
