"""A primal-dual interior-point method for a smooth concave function of a probability law.

It maximises F(x) over x ≥ 0 with E x = (1, 0, …), where the first row of E sums the law. With
multipliers y for these equalities and z ≥ 0 for the signs, it follows the central path

    ∇F(x) − Eᵀy + z = 0,      x z = μ

as the barrier μ falls to a floor. With X = diag(x) and the curvature H = −∇²F, a Newton step
dx = X δ solves

    (X H X + diag(x z)) δ + X Eᵀ dy = X (∇F − Eᵀy) + μ,      E X δ = (1, 0, …) − E x.

Each step first aims at the floor, to see how far μ can fall, and then corrects itself: Mehrotra,
"On the implementation of a primal-dual interior point method", SIAM J. Optimization 2 (1992).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ehjax.core._linear import in_turns, positive_definite_solver

_MAX_STEPS = 100  # ends a path that rounding keeps from its floor
# A step stops short of the boundary by this share, or by the fall of μ if that is less.
_MARGIN = 0.005
_FASTEST_FALL = 1e-6  # of μ in one step, which keeps that margin above 0
_CENTRING = 3  # Mehrotra's power: μ falls by the cube of what the first aim would achieve
# The least that any x z may be, as a share of μ.
_OFF_CENTRE = 0.1
# The path ends when each x z is within this factor of its floor, and each z is this nearly right.
_NEAR_FLOOR = 3
_BALANCE = 0.5
# Keeps a factorisation alive where rounding makes a singular curvature slightly indefinite.
_RIDGE = 1e-14

Vector = Float[Array, " n"]
# From the two right-hand sides of the Newton system to δ and dy.
LinearSolve = Callable[[Vector, Float[Array, " k"]], tuple[Vector, Float[Array, " k"]]]


class Problem(NamedTuple):
    """What to maximise.

    Attributes:
        evaluate: Gives ∇F, to which a constant may be added on the law's variables, and whatever
            else about x is worth keeping.
        newton: Factorises the Newton system, given what was kept, x z and E X.
        equalities: E, with one or two rows.
        floors: The last μ of each variable. A floor of 0 holds its variable at 0.
        noise: The rounding error of the gradient.
    """

    evaluate: Callable[[Vector], tuple[Vector, Any]]
    newton: Callable[[Any, Vector, Float[Array, "k n"]], LinearSolve]
    equalities: Float[Array, "k n"]
    floors: Vector
    noise: Float[ArrayLike, ""]


class Point(NamedTuple):
    x: Vector
    y: Float[Array, " k"]
    z: Vector
    gradient: Vector
    kept: Any
    steps: Int[Array, ""]


def follow_central_path(problem: Problem, x: Vector, y: Float[Array, " k"], z: Vector) -> Point:
    """From x and z that are positive on the free variables, to the end of the path."""
    free, in_law = problem.floors > 0, problem.equalities[0]

    def reduced_gradient(point: Point) -> Vector:
        """∇F − Eᵀy, with the first multiplier chosen afresh to absorb any constant."""
        slopes = jnp.where(free, point.gradient - (point.y[:, None] * problem.equalities).sum(0), 0)
        return slopes - in_law * (in_law * point.x * (slopes + point.z)).sum()

    def unfinished(point: Point) -> Bool[Array, ""]:
        unbalanced = jnp.abs(reduced_gradient(point) + point.z) > _BALANCE * point.z + problem.noise
        above = point.x * point.z > _NEAR_FLOOR * problem.floors
        return (free & (unbalanced | above)).any() & (point.steps < _MAX_STEPS)

    def barrier(products: Vector) -> Float[Array, ""]:
        above = free & (products > _NEAR_FLOOR * problem.floors)
        return jnp.where(above, products, 0).sum() / free.sum()

    def step(point: Point) -> Point:
        x, y, z, _, kept, steps = point
        products = jnp.where(free, x * z, 1)
        solve = problem.newton(kept, products, problem.equalities * x)
        pull = x * reduced_gradient(point)
        shortfall = jnp.eye(len(y))[0] - (problem.equalities * x).sum(1)

        def direction(aim: Vector) -> tuple[Vector, Vector, Array]:
            """The relative changes of x and z, and dy, that would make x z equal to `aim`."""
            of_x, dy = solve(jnp.where(free, pull + aim, 0), shortfall)
            return of_x, jnp.where(free, aim / products - 1 - of_x, 0), dy

        of_x, of_z, _ = direction(problem.floors)
        of_x, of_z = _shortened(of_x, _MARGIN), _shortened(of_z, _MARGIN)
        now, hoped = barrier(products), barrier(products * (1 + of_x) * (1 + of_z))
        fall = jnp.where(hoped < now, jnp.maximum((hoped / now) ** _CENTRING, _FASTEST_FALL), 1)
        aim = fall * now + problem.floors
        of_x, of_z, dy = direction(aim - products * of_x * of_z)
        x = x * (1 + _shortened(of_x, jnp.minimum(fall, _MARGIN)))
        # Each z is held up on its own, because a common short step would jam at the boundary.
        z = jnp.where(free, jnp.maximum(z * (1 + of_z), _OFF_CENTRE * aim / x), 0)
        return Point(x, y + dy, z, *problem.evaluate(x), steps + 1)

    return jax.lax.while_loop(
        unfinished, step, Point(x, y, z, *problem.evaluate(x), jnp.asarray(0))
    )


def _shortened(relative_change: Vector, margin: Float[ArrayLike, ""]) -> Vector:
    """The whole step, or as much of it as stays just inside the boundary."""
    return relative_change * ((1 - margin) / jnp.maximum(-relative_change.min(), 1 - margin))


def solve_square(
    curvature: Float[Array, "n n"], products: Vector, equalities: Float[Array, "k n"]
) -> LinearSolve:
    """The Newton system for the given X H X, by one factorisation and a Schur complement."""
    matrix = curvature * (1 + _RIDGE * jnp.eye(len(products))) + jnp.diag(products)
    # Scaling the whole law has no curvature. The first equality forbids it, so giving it some
    # changes no step, and keeps the matrix far from singular.
    stiffening = jnp.diag(curvature).max() * equalities[0] * equalities[0][:, None]
    divide = positive_definite_solver(matrix + stiffening)
    responses = jnp.stack([divide(row) for row in equalities])
    schur = (equalities[:, None] * responses).sum(-1)

    def solve(pull: Vector, shortfall: Array) -> tuple[Vector, Array]:
        dy = _solve_small(schur, (responses * pull).sum(1) - shortfall)
        return divide(pull - (dy[:, None] * equalities).sum(0)), dy

    return solve


def solve_tall(
    root: Float[Array, "n m"], products: Vector, equalities: Float[Array, "k n"]
) -> LinearSolve:
    """The Newton system for X H X = root rootᵀ, at a cost that is linear in n.

    It is a least-squares problem in dy and rootᵀδ, whose normal equations would lose every digit.
    """
    count, scales = len(equalities), jnp.sqrt(products)
    columns = jnp.concatenate([equalities.T, root], axis=1) / scales[:, None]
    penalties = jnp.eye(columns.shape[1])[count:]
    basis, triangle = in_turns(jnp.linalg.qr)(jnp.concatenate([columns, penalties]))

    @in_turns
    def fit(triangle: Array, projection: Array, shortfall: Array) -> tuple[Array, Array]:
        fitted = projection - solve_triangular(triangle, shortfall, trans="T")
        return fitted, solve_triangular(triangle, fitted)

    def solve(pull: Vector, shortfall: Array) -> tuple[Vector, Array]:
        target, span = pull / scales, basis[: len(root)]
        fitted, prices = fit(triangle, target @ span, jnp.pad(shortfall, (0, root.shape[1])))
        return (target - span @ fitted) / scales, prices[:count]

    return solve


def _solve_small(matrix: Float[Array, "k k"], right: Float[Array, " k"]) -> Float[Array, " k"]:
    """One or two equations, for which a library call would cost more than the arithmetic."""
    if len(matrix) == 1:
        return right / matrix[0]
    ratio = matrix[1, 0] / matrix[0, 0]
    second = (right[1] - ratio * right[0]) / (matrix[1, 1] - ratio * matrix[0, 1])
    return jnp.stack([(right[0] - matrix[0, 1] * second) / matrix[0, 0], second])
