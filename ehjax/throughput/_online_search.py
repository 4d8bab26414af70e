"""The search for the worth of stored energy: value iteration on levels crowded where it bends."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ehjax.throughput._fixed_point import fixed_point
from ehjax.throughput._online_judge import OnlineProblem, judge_online
from ehjax.throughput._rates import Rate
from ehjax.throughput._worth_search import first_worth, improve_worth, made_concave, sweep_cycle

_MOST_MESHES = 6
_PATIENCE = 30
# As shares of the tolerance, and of the error that the cells leave.
_AIM = 0.9
_SETTLED = 0.02
# The first mesh only has to show where the worth bends.
_FIRST_ACCURACY = 1e-4
# The weight of the old mesh in the new, and how many cells are judged by the worst among them.
_INERTIA, _NEIGHBOURS = 0.3, 9


class Mesh(NamedTuple):
    """Levels as shares of the battery. Where a harvest just fills it the worth has a kink, and a
    node there keeps the number of that harvest, so that it moves with the kink; others have 0.
    """

    shares: Float[Array, " node"]
    kinks: Int[Array, " node"]

    def levels(self, problem: OnlineProblem) -> Float[Array, " node"]:
        size, kept = problem.storage.size, problem.storage.kept
        at_kink = size - kept * problem.harvests[self.kinks]
        return jnp.where(self.kinks > 0, at_kink, size * self.shares)


class _Attempt(NamedTuple):
    mesh: Mesh
    slopes: Float[Array, "phase mode cell"]
    width: Float[Array, ""]


def search_online(
    problem: OnlineProblem, rate: Rate, cells: int, tol: Float[Array, ""], most_sweeps: int
) -> tuple[Mesh, Float[Array, "phase mode cell"]]:
    """The levels, and the slopes of each mode's worth between them. The battery is not empty."""

    def attempt(carry: tuple) -> tuple:
        best, mesh, values, accuracy, sweeps, meshes = carry
        levels = mesh.levels(problem)
        improve = functools.partial(improve_worth, problem, rate, levels)
        values, _, used = fixed_point(improve, values, accuracy, sweeps, _PATIENCE)
        phases = sweep_cycle(problem, rate, levels, made_concave(levels, values))
        slopes = jnp.diff(made_concave(levels, phases)) / jnp.diff(levels)
        ends = judge_online(problem, rate, levels, slopes)
        new = _Attempt(mesh, slopes, ends.upper - ends.lower)
        best = jax.tree.map(lambda a, b: jnp.where(best.width < new.width, a, b), best, new)

        mesh, error = _even_errors(problem, mesh, ends.looseness)
        moved = jnp.vectorize(jnp.interp, signature="(n),(n),(n)->(n)")
        values = moved(mesh.levels(problem), levels, values)
        accuracy = _SETTLED * jnp.maximum(tol, error)
        # Once the width is what even errors would leave, only more cells can help.
        meshes = jnp.where((tol < error) & (best.width < error), _MOST_MESHES, meshes + 1)
        return best, mesh, values, accuracy, sweeps - used, meshes

    def unfinished(carry: tuple) -> Array:
        best, *_, sweeps, meshes = carry
        return (best.width > _AIM * tol) & (sweeps > 0) & (meshes < _MOST_MESHES)

    mesh = _with_kinks(problem, jnp.sin(jnp.linspace(0, jnp.pi / 2, cells + 1)).at[-1].set(1) ** 2)
    values = jnp.tile(
        first_worth(problem, rate, mesh.levels(problem)), (problem.shares.shape[1], 1)
    )
    none = _Attempt(mesh, jnp.zeros((*problem.shares.shape, cells)), jnp.full((), jnp.inf, float))
    accuracy = jnp.maximum(_FIRST_ACCURACY, _SETTLED * tol)
    first = none, mesh, values, accuracy, jnp.asarray(most_sweeps, int), jnp.zeros((), int)
    return jax.lax.while_loop(unfinished, attempt, first)[0][:2]


def _even_errors(
    problem: OnlineProblem, mesh: Mesh, looseness: Float[Array, " cell"]
) -> tuple[Mesh, Float[Array, ""]]:
    """A mesh whose cells err alike, and that error. It goes by the square of a cell's width."""
    needs = jnp.sqrt(jnp.maximum(looseness, 0))
    # One cell's error depends on where its middle happens to fall.
    needs = jax.lax.reduce_window(needs, 0.0, jax.lax.max, (_NEIGHBOURS,), (1,), "SAME")
    total = jnp.where(needs.sum() > 0, needs.sum(), 1)
    places = jnp.append(0, jnp.cumsum(needs / total + _INERTIA / len(needs)))
    shares = jnp.interp(jnp.linspace(0, places[-1], len(places)), places, mesh.shares)
    return _with_kinks(problem, shares.at[-1].set(1)), needs.mean() ** 2


def _with_kinks(problem: OnlineProblem, shares: Float[Array, " node"]) -> Mesh:
    """Move the nearest inner node to each level from which a harvest just fills the battery."""
    kinks, storage, nodes = jnp.zeros(len(shares), int), problem.storage, len(shares)
    if storage.harvest_first:
        return Mesh(shares, kinks)
    wanted = 1 - storage.kept * problem.harvests / storage.size
    nearest = jnp.round(jnp.interp(wanted, shares, jnp.arange(float(nodes)))).astype(int)
    usable = (nearest > 0) & (nearest < nodes - 1) & (problem.laws > 0).any((0, 1))
    kinks = kinks.at[nearest].max(jnp.where(usable, jnp.arange(len(wanted)), 0))
    return Mesh(jnp.where(kinks > 0, wanted[kinks], shares), kinks)
