"""The online throughput of one process, from plain arrays."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ehjax.channels.harvests._process import phase_laws
from ehjax.core._checks import within_limit
from ehjax.core._derivatives import with_slope_of
from ehjax.core._entropy import LN2
from ehjax.core._envelope import optimum_bracket
from ehjax.core._result import Result
from ehjax.throughput._online_judge import OnlineProblem, judge_online
from ehjax.throughput._online_search import search_online
from ehjax.throughput._online_slopes import online_lagrangian
from ehjax.throughput._policy import OnlinePolicy
from ehjax.throughput._rates import Rate
from ehjax.throughput._storage import Storage
from ehjax.throughput._worth import Margins, Worth

MAX_CELLS = 2**17
# Of modes × harvest sizes × cells, which is the work of one sweep.
MAX_CHOICES = 2**25
FEWEST_CELLS = 16

_CELLS_AT_ONE_BIT = 8
_WORK = 2**29
_FEWEST_SWEEPS, _MOST_SWEEPS = 200, 2000
# The search needs cells of some width, so it takes no battery below this share of a unit.
_LEAST_BATTERY = 1e-7


def cells_for(tol: float, choices: int) -> int:
    """Enough cells for most processes, whose error falls like 1 / cells², if the limits allow."""
    within_limit((choices, FEWEST_CELLS), MAX_CHOICES, "the table of choices")
    wanted = 2 ** math.ceil(math.log2(_CELLS_AT_ONE_BIT / math.sqrt(tol)))
    return max(min(wanted, MAX_CELLS, MAX_CHOICES // choices), FEWEST_CELLS)


def solve_online(
    laws: Float[Array, "mode size"],
    moves: Float[Array, "phase width width"],
    unit: Float[Array, ""],
    storage: Storage,
    rate: Rate,
    tol: Float[Array, ""],
    cells: int,
) -> Result:
    """The bracket in bits, for a transmitter that sees the mode. Call it in float64.

    Args:
        laws: `laws[mode, k]` is the chance of a harvest of k units.
        moves: The transitions of the modes, as `phase_moves` gives them.
        unit: The energy of one unit.
        storage: The battery.
        rate: What a spending earns.
        tol: The widest bracket that counts as converged.
        cells: How many cells the levels are divided into.
    """
    laws = laws.reshape(*moves.shape[:2], -1)
    harvests, shares = unit * jnp.arange(laws.shape[-1]), phase_laws(moves) / len(moves)
    problem = OnlineProblem(harvests, laws, moves, shares, storage)
    least = jnp.maximum(storage.size, _LEAST_BATTERY * jnp.minimum(unit, 1))
    size = with_slope_of(least, storage.size)
    searched = problem._replace(storage=Storage(size, storage.efficiency, storage.harvest_first))
    most_sweeps = min(max(_WORK // (laws.size * cells), _FEWEST_SWEEPS), _MOST_SWEEPS)

    fixed, fixed_rate = jax.lax.stop_gradient(problem), rate.fixed()
    mesh, slopes = jax.lax.stop_gradient(
        search_online(jax.lax.stop_gradient(searched), fixed_rate, cells, tol, most_sweeps)
    )
    levels = jax.lax.cummax(jnp.maximum(mesh.levels(fixed), 0))
    ends = judge_online(fixed, fixed_rate, levels, slopes)

    falling = jax.vmap(lambda own: Worth.of(levels, own).slopes)(jax.lax.collapse(slopes, 0, 2))
    policy = OnlinePolicy(
        levels=levels,
        margins=Margins.of(falling, fixed_rate, fixed.storage, fixed.most),
        laws=laws,
        moves=moves,
        memory=shares[0] * len(moves),
        unit=unit,
        efficiency=storage.kept,
        harvest_first=storage.harvest_first,
    )
    # A bad traced argument has become NaN, and must show even where it plays no part.
    to_nats = jnp.where(jnp.isnan(unit + storage.size + storage.kept), jnp.nan, LN2)
    return optimum_bracket(
        to_nats * ends.lower,
        to_nats * ends.upper,
        slope_of=to_nats * online_lagrangian(searched, rate, mesh, slopes, most_sweeps),
        quote="lower",
        tol=tol,
        params={"policy": policy},
        magnitude=ends.magnitude,
    )
