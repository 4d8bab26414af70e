"""A primal-dual interior-point method for a smooth concave function of a distribution.

It maximises F(x) over x ≥ 0 with E x = (1, 0, …), where the first row of E sums the distribution.
With multipliers y for these equalities and z ≥ 0 for the signs, it follows the central path

    ∇F(x) − Eᵀy + z = 0,      x z = μ

as the barrier μ falls to a small last value, its floor. With X = diag(x) and the curvature
H = −∇²F, a Newton step dx = X δ solves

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


class PathSettings(NamedTuple):
    """How the central path is followed."""

    max_steps: int = 100  # ends a path that rounding keeps from its end
    margin: float = 0.005  # a step stops short of the boundary by this share, or by the fall of μ
    fastest_fall: float = 1e-6  # of μ in one step, which keeps that margin above 0
    centring: int = 3  # Mehrotra's power: μ falls by the cube of what the predictor would achieve
    least_product: float = 0.1  # of any x z, as a share of μ
    # The path ends when each x z is within this factor of its last μ, and each z is off by at most
    # this share of itself.
    near_end: float = 3
    balance: float = 0.5
    ridge: float = 1e-14  # for a singular curvature that rounding makes slightly indefinite


_PATH = PathSettings()

Vector = Float[Array, " n"]
# From the two right-hand sides of the Newton system to δ and dy.
LinearSolve = Callable[[Vector, Float[Array, " k"]], tuple[Vector, Float[Array, " k"]]]


class Problem(NamedTuple):
    """What to maximise.

    Attributes:
        evaluate: Gives ∇F, to which a constant may be added on the distribution's variables, and
            whatever else about x is worth keeping.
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
    free, in_simplex = problem.floors > 0, problem.equalities[0]

    def reduced_gradient(point: Point) -> Vector:
        """∇F − Eᵀy, with the first multiplier chosen afresh to absorb any constant."""
        prices = (point.y[:, None] * problem.equalities).sum(0)
        gradient = jnp.where(free, point.gradient - prices, 0)
        return gradient - in_simplex * (in_simplex * point.x * (gradient + point.z)).sum()

    def unfinished(point: Point) -> Bool[Array, ""]:
        residual = jnp.abs(reduced_gradient(point) + point.z)
        unbalanced = residual > _PATH.balance * point.z + problem.noise
        above = point.x * point.z > _PATH.near_end * problem.floors
        return (free & (unbalanced | above)).any() & (point.steps < _PATH.max_steps)

    def barrier(products: Vector) -> Float[Array, ""]:
        above = free & (products > _PATH.near_end * problem.floors)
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
        of_x, of_z = _shortened(of_x, _PATH.margin), _shortened(of_z, _PATH.margin)
        now, hoped = barrier(products), barrier(products * (1 + of_x) * (1 + of_z))
        fall = jnp.maximum((hoped / now) ** _PATH.centring, _PATH.fastest_fall)
        fall = jnp.where(hoped < now, fall, 1)
        aim = fall * now + problem.floors
        of_x, of_z, dy = direction(aim - products * of_x * of_z)
        x = x * (1 + _shortened(of_x, jnp.minimum(fall, _PATH.margin)))
        # Each z is held up on its own, because a common short step would jam at the boundary.
        z = jnp.where(free, jnp.maximum(z * (1 + of_z), _PATH.least_product * aim / x), 0)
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
    matrix = curvature * (1 + _PATH.ridge * jnp.eye(len(products))) + jnp.diag(products)
    # Scaling all of x has no curvature. The first equality forbids it, so giving it some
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
