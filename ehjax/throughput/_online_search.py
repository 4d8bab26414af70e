"""The search for the value function: relative value iteration on levels crowded where it bends."""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ehjax.core._bisection import last_where
from ehjax.core._derivatives import with_gradient_of
from ehjax.throughput._fixed_point import Table, fixed_point, newton_step
from ehjax.throughput._node import Radio
from ehjax.throughput._online_judge import judge_online
from ehjax.throughput._value_function import Levels, OnlineProblem, ValueFunction, decide


@dataclasses.dataclass(frozen=True)
class Settings:
    """The constants of the search, and of the derivatives.

    Attributes:
        cells_at_one_bit: Most brackets are narrower than (this / cells)² bits.
        work: How many decisions all sweeps together may make.
        sweeps: The fewest and the most sweeps that are allowed, whatever their work.
        patience: After this many sweeps without progress, a mesh is given up.
        meshes: How many meshes are tried.
        aim: The share of the tolerance at which the search stops.
        settled: The sweeps end at this share of the tolerance, or of the error that cells leave.
        first_accuracy: The first mesh only has to show where the value function bends.
        inertia: The weight of the old mesh in the new.
        neighbours: How many cells are judged by the loosest among them.
        dark_intervals: The longest run without a harvest whose reserve gets a node of its own.
        least_battery: Cells need some width, so no battery is searched below this share of a unit.
        stationary_errors: The error that the stationary distribution aims at, and the most with
            which derivatives are given.
        stationary_patience: The `patience` for that distribution.
        level_weight: How much a level counts beside a price when a decision is matched to cells.
    """

    cells_at_one_bit: int = 8
    work: int = 2**29
    sweeps: tuple[int, int] = 200, 2000
    patience: int = 30
    meshes: int = 6
    aim: float = 0.9
    settled: float = 0.02
    first_accuracy: float = 1e-4
    inertia: float = 0.3
    neighbours: int = 9
    dark_intervals: int = 64
    least_battery: float = 1e-7
    stationary_errors: tuple[float, float] = 1e-9, 1e-6
    stationary_patience: int = 100
    level_weight: float = 0.1

    def cells_for(self, tol: float) -> int:
        return 2 ** math.ceil(math.log2(self.cells_at_one_bit / math.sqrt(tol)))

    def sweeps_for(self, choices: int) -> int:
        return min(max(self.work // choices, self.sweeps[0]), self.sweeps[1])


SETTINGS = Settings()


class _Attempt(NamedTuple):
    mesh: Levels  # as shares of the battery
    slopes: Float[Array, "phase mode cell"]
    width: Float[Array, ""]


def search_online(
    problem: OnlineProblem, cells: int, tol: Float[Array, ""]
) -> tuple[Levels, Float[Array, "phase mode cell"]]:
    """The levels as shares of the battery, and each mode's value function's slopes between them."""
    size = problem.node.battery

    def attempt(carry: tuple) -> tuple:
        best, mesh, values, accuracy, sweeps, meshes = carry
        levels = size * mesh
        improve = functools.partial(_improve, problem, levels)
        values, _, used = fixed_point(improve, values, accuracy, sweeps, SETTINGS.patience)
        phases = _sweep_cycle(problem, levels, _made_concave(levels, values))
        slopes = jnp.diff(_made_concave(levels, phases)) / jnp.diff(levels)
        ends = judge_online(problem, levels, slopes)
        new = _Attempt(mesh, slopes, ends.upper - ends.lower)
        best = jax.tree.map(lambda a, b: jnp.where(best.width < new.width, a, b), best, new)

        mesh, error = _even_errors(problem, mesh, ends.looseness)
        moved = jnp.vectorize(jnp.interp, signature="(n),(n),(n)->(n)")
        values = moved(size * mesh, levels, values)
        accuracy = SETTINGS.settled * jnp.maximum(tol, error)
        # Once the width is what even errors would leave, only more cells can help.
        meshes = jnp.where((tol < error) & (best.width < error), SETTINGS.meshes, meshes + 1)
        return best, mesh, values, accuracy, sweeps - used, meshes

    def unfinished(carry: tuple) -> Array:
        best, *_, sweeps, meshes = carry
        return (best.width > SETTINGS.aim * tol) & (sweeps > 0) & (meshes < SETTINGS.meshes)

    mesh = _with_kinks(problem, jnp.sin(jnp.linspace(0, jnp.pi / 2, cells + 1)).at[-1].set(1) ** 2)
    values = jnp.tile(_first_guess(problem, size * mesh), (problem.mode_probs.shape[1], 1))
    none = _Attempt(mesh, jnp.zeros((*problem.mode_probs.shape, cells)), jnp.array(jnp.inf, float))
    accuracy = jnp.maximum(SETTINGS.first_accuracy, SETTINGS.settled * tol)
    sweeps = jnp.asarray(SETTINGS.sweeps_for(problem.choices * cells), int)
    first = none, mesh, values, accuracy, sweeps, jnp.zeros((), int)
    return jax.lax.while_loop(unfinished, attempt, first)[0][:2]


def _even_errors(
    problem: OnlineProblem, mesh: Levels, looseness: Float[Array, " cell"]
) -> tuple[Levels, Float[Array, ""]]:
    """A mesh whose cells err alike, and that error. It goes by the square of a cell's width."""
    needs = jnp.sqrt(jnp.maximum(looseness, 0))
    # One cell's error depends on where its middle happens to fall.
    needs = jax.lax.reduce_window(needs, 0.0, jax.lax.max, (SETTINGS.neighbours,), (1,), "SAME")
    total = jnp.where(needs.sum() > 0, needs.sum(), 1)
    places = jnp.append(0, jnp.cumsum(needs / total + SETTINGS.inertia / len(needs)))
    mesh = jnp.interp(jnp.linspace(0, places[-1], len(places)), places, mesh)
    return _with_kinks(problem, mesh.at[-1].set(1)), needs.mean() ** 2


def _with_kinks(problem: OnlineProblem, mesh: Levels) -> Levels:
    """Put a node at each level from which a harvest just fills the battery or pays the load, and
    at each that just lasts for some intervals without a harvest.
    """
    node, harvests, nodes = problem.node, problem.harvests, len(mesh)
    # The harvests that never come get a kink at level 0, where it is ignored.
    comes = (problem.harvest_probs > 0).any((0, 1))
    kinks = [] if node.harvest_first else [comes * (node.battery - node.kept * harvests)]
    if node.load is not None:
        kinks.append(comes * (node.load - (1 if node.harvest_first else node.kept) * harvests))
        dark = jnp.arange(min(SETTINGS.dark_intervals, nodes // 8))
        kinks.append(comes[0] * node.load * jnp.cumsum(node.retained**-dark))
    if not kinks:
        return mesh
    wanted = jnp.concatenate(kinks) / (node.retained * node.battery)
    nearest = jnp.round(jnp.interp(wanted, mesh, jnp.arange(float(nodes)))).astype(int)
    usable = (nearest > 0) & (nearest < nodes - 1)
    moved = jnp.zeros(nodes).at[nearest].max(jnp.where(usable, wanted, 0))
    return jnp.where(moved > 0, moved, mesh)


def _first_guess(problem: OnlineProblem, levels: Levels) -> Levels:
    """The value function of a large battery. It spends what it gets on average, and steers away
    from empty and full as a Brownian motion does that is conditioned to stay between two walls.
    """
    node, size = problem.node, problem.node.battery
    probs = (problem.mode_probs[..., None] * problem.harvest_probs).sum((0, 1))
    held, outside = node.receive(jnp.zeros(()), problem.harvests)
    middles = (levels[1:] + levels[:-1]) / 2

    def slopes_for(radio: Radio) -> Array:
        def spending_at(price: Array) -> tuple[Array, Array]:
            low, high = radio.spending_at(price * jnp.array([1, node.kept]), problem.most)
            spending = jnp.clip(outside, low, high)
            return low, held + node.kept * outside - node.cost(spending, outside)

        usual, flows = spending_at(last_where(lambda x: probs @ spending_at(x)[1] < 0, 0.0, 1e150))
        steering = (probs @ flows**2) * jnp.pi / size / jnp.tan(jnp.pi * middles / size)
        # A fixed share of the level is near the best for a small battery (arXiv 1511.00353).
        return radio.slope(jnp.clip(usual - steering, usual * middles / size, usual + middles))

    return ValueFunction.of(levels, problem.gain_probs @ problem.for_each_gain(slopes_for)).values


def _sweep_cycle(problem: OnlineProblem, levels: Levels, first: Table) -> Float[Array, "p m node"]:
    """One Bellman step for each phase, backwards from the values in the first phase of the next
    cycle. Its derivative in those values is taken with the policy held fixed.
    """

    def on_arrival(mode: tuple[Array, Array]) -> Array:
        slopes = jnp.diff(jax.lax.stop_gradient(mode[0])) / jnp.diff(levels)
        value = ValueFunction.of(levels, slopes, problem.penalty)
        values = with_gradient_of(value.values, mode[0])

        def reached(radio: Radio) -> Array:
            best = decide(problem, radio, value, levels)
            share = (best.left - levels[best.cell]) / jnp.diff(levels)[best.cell]
            return best.reward + (1 - share) * values[best.cell] + share * values[best.cell + 1]

        return problem.mean(problem.for_each_gain(reached), mode[1])

    def step_back(later: Array, phase: tuple[Array, Array]) -> tuple[Array, Array]:
        moves, later_probs = phase
        values = moves @ jax.lax.map(on_arrival, (later, later_probs))
        return (values - values[:, :1],) * 2

    phases = problem.moves, jnp.roll(problem.harvest_probs, -1, axis=0)
    return jax.lax.scan(step_back, first, phases, reverse=True)[1]


def _improve(problem: OnlineProblem, levels: Levels, first: Table) -> tuple[Table, Array]:
    """A step of policy iteration from the values in the first phase, and their Bellman residual."""

    def sweep(first: Table) -> Table:
        return _sweep_cycle(problem, levels, first)[0]

    return newton_step(sweep, _made_concave(levels, first), levels, problem.choices)


def _made_concave(
    levels: Float[Array, " node"], values: Float[Array, "*mode node"]
) -> Float[Array, "*mode node"]:
    """The upper hull of each row, which unlike a cut in the slopes magnifies no error."""

    def hull(values: Array) -> Array:
        def link(state: tuple) -> tuple:
            """Each node looks back along the hull so far, until its chord is no steeper."""
            node, back, earlier, chords = state
            chord = (values[node] - values[back]) / (levels[node] - levels[back])
            # Written before they are read, so that XLA does not copy them.
            earlier, chords = earlier.at[node].set(back), chords.at[node].set(chord)
            is_hidden = chord > chords[back]
            return node + ~is_hidden, jnp.where(is_hidden, earlier[back], node), earlier, chords

        def steepest_later(later: Array, chord: Array) -> tuple[Array, Array]:
            slope = jnp.maximum(later, chord)
            return slope, slope

        first = 1, 0, jnp.zeros(len(levels), int), jnp.full(len(levels), jnp.inf, float)
        chords = jax.lax.while_loop(lambda state: state[0] < len(levels), link, first)[-1]
        slopes = jax.lax.scan(steepest_later, jnp.zeros(()), chords[1:], reverse=True)[1]
        return ValueFunction.of(levels, slopes).values

    return jax.lax.map(hull, values.reshape(-1, len(levels))).reshape(values.shape)
