"""The search for the best input law of a memoryless channel.

With rows W_x, an input law p and the output law r = Σ p_x W_x, it maximises

    F(p) = Σ p_x (D(W_x ‖ r) + b_x),      perhaps subject to  Σ p_x cost_x ≤ budget,

where the rewards b are 0 for a plain capacity. F is concave, so the barrier solver applies. For
any fixed output law r₀, and up to a constant,

    ∂F/∂p_x = D(W_x ‖ r₀) − (W_x − r₀) · log(r / r₀) + b_x,
    −∇²F = (W − r) diag(1 / r) (W − r)ᵀ.

In this form both keep their relative accuracy when the rows are nearly equal. So the law is right
even where the capacity is 1e-20, which the slope at a useless channel needs.
"""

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

# The gap at which a search ends, and the rounding of a gradient, relative to the divergences.
_ACCURACY = 1e-12
_NOISE = 1e-13
_LEAST_SCALE = 1e-28  # keeps the barrier positive on a useless channel
# A budget that only the cheapest inputs meet leaves no interior, so it gets this share more.
_LEAST_ALLOWANCE = 1e-30
_MOST_BUDGETS = 1e100  # an input that costs more is never sent, and its cost cannot overflow
_MOST_SQUARE_INPUTS = 300  # past these, the solve whose cost is linear in the inputs takes over
_STEEP_FALL = -0.5  # of an output's chance, past which `log1p` of the change would lose digits


@jax.jit
def search_memoryless(rows: Float[Array, "x y"], budget: Budget | None) -> MemorylessTables:
    """The law that attains the capacity, its output law, and the multiplier of the budget."""
    if budget is None:
        everything = jnp.ones(len(rows))
        law = _maximize(rows, everything / len(rows), everything, everything[None]).x
        multiplier = jnp.zeros(())
    else:
        law, multiplier = _within_budget(rows, budget)
    return MemorylessTables(law, law @ rows, multiplier)


def best_rewarded_law(
    rows: Float[Array, "x y"],
    rewards: Float[Array, " x"],
    allowed: Bool[Array, " x"],
    gap: Float[Array, ""],
) -> Float[Array, " x"]:
    """A law, positive on the allowed inputs alone, whose F is about `gap` short of the best."""
    rewards = jnp.where(allowed, rewards - rewards.max(initial=-jnp.inf, where=allowed), 0)
    reach = allowed.astype(rows.dtype)
    law = _maximize(rows, reach / reach.sum(), reach, reach[None], rewards, gap).x
    return law / law.sum()


def _within_budget(
    rows: Float[Array, "x y"], budget: Budget
) -> tuple[Float[Array, " x"], Float[Array, ""]]:
    """Costs are counted from the cheapest, in budgets. What is unspent is one more variable."""
    extra, allowance = budget.costs - budget.costs.min(), budget.most - budget.costs.min()
    dearest = jnp.where(extra.max() > 0, extra.max(), 1)
    binding = allowance < extra.max()
    least = _LEAST_ALLOWANCE * extra.min(where=extra > 0, initial=dearest)
    allowance = jnp.where(binding, jnp.maximum(allowance, least), 2 * dearest)
    costs = jnp.minimum(extra / allowance, _MOST_BUDGETS)
    reach = 1 / jnp.maximum(costs, 1)
    thrifty = reach / (2 * len(rows))
    thrifty = thrifty.at[extra.argmin()].add(1 - thrifty.sum())
    point = _maximize(
        jnp.pad(rows, ((0, 1), (0, 0))),
        jnp.append(thrifty, 1 - thrifty @ costs),
        jnp.append(reach, reach.min()),
        jnp.stack([jnp.append(jnp.ones(len(rows)), 0), jnp.append(costs - 1, 1)]),
    )
    law = jnp.where(costs < _MOST_BUDGETS, point.x[:-1], 0)
    return law, jnp.where(binding, jnp.maximum(point.y[1], 0) / allowance, 0)


def _maximize(
    rows: Float[Array, "n y"],
    start: Float[Array, " n"],
    reach: Float[Array, " n"],
    equalities: Float[Array, "k n"],
    rewards: Float[Array, " n"] | float = 0.0,
    gap: Float[Array, ""] | None = None,
) -> Point:
    """Maximise F, with rewards of at most 0. `reach` is about the most each variable can be."""
    in_law, tiny = equalities[0], jnp.finfo(rows.dtype).tiny

    def outputs(x: Array) -> Array:
        return jnp.maximum((x[:, None] * rows).sum(0), tiny)

    centre = outputs(start)
    offsets = in_law[:, None] * (rows - centre)
    divergences = in_law * fine_divergences_nats(rows, centre)
    scale = jnp.maximum(divergences.max(), _LEAST_SCALE)
    gap = _ACCURACY * scale if gap is None else gap
    scale = jnp.maximum(scale, gap)

    def evaluate(x: Array) -> tuple[Array, tuple[Array, Array]]:
        output_law, change = outputs(x), (x[:, None] * offsets).sum(0) / centre
        log_ratio = jnp.where(change > _STEEP_FALL, jnp.log1p(change), jnp.log(output_law / centre))
        return divergences - (offsets * log_ratio).sum(1) + rewards, (x * in_law, output_law)

    def newton(laws: tuple[Array, Array], products: Array, scaled_equalities: Array) -> LinearSolve:
        law, output_law = laws
        root = law[:, None] * (rows - output_law) * jax.lax.rsqrt(output_law)
        if len(root) > max(root.shape[1], _MOST_SQUARE_INPUTS):
            return solve_tall(root, products, scaled_equalities)
        return solve_square(root @ root.T, products, scaled_equalities)

    # An input starts with less probability the more its reward falls short.
    x = start * scale / (scale - rewards)
    x = x / (in_law * x).sum()
    z = jnp.where(reach > 0, scale / (x * in_law.sum()), 0)
    problem = Problem(evaluate, newton, equalities, gap * reach / in_law.sum(), _NOISE * scale)
    return follow_central_path(problem, x, jnp.full(len(equalities), scale), z)
