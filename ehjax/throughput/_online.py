"""The throughput when only past harvests are known."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ehjax.channels._parameters import Shape
from ehjax.channels.harvests._process import HarvestProcess, phase_moves
from ehjax.core._checks import (
    finite_reals,
    is_traced,
    known_value,
    tolerance,
    whole_number,
    within_limit,
)
from ehjax.core._precision import require_float64
from ehjax.core._result import Result
from ehjax.throughput._arguments import (
    MAX_ENTRIES,
    RateLike,
    amounts,
    checked_rate,
    checked_storage,
    concavity_factor,
    grid_of,
    over_grid,
)
from ehjax.throughput._online_solver import (
    FEWEST_CELLS,
    MAX_CELLS,
    MAX_CHOICES,
    cells_for,
    solve_online,
)
from ehjax.throughput._rates import Rate
from ehjax.throughput._storage import Storage

_USUAL_TOL = 1e-6


@require_float64
def online_throughput(
    process: HarvestProcess,
    battery: Float[ArrayLike, "*batch"] | list,
    unit: Float[ArrayLike, "*batch"] | list = 1.0,
    *,
    rate: RateLike = None,
    harvest_first: bool = False,
    efficiency: Float[ArrayLike, "*batch"] | list = 1.0,
    tol: float | None = None,
    cells: int | None = None,
) -> Result:
    """The best long-run mean rate of a transmitter that knows only the past harvests and modes.

    The model and the options are those of `offline_throughput`. Levels and spendings are real, and
    the bracket covers the grid on which they are found. Batch axes of the process, `battery`,
    `unit` and `efficiency` broadcast together, and the result has first derivatives in all.

    Args:
        process: The law of the harvests, in whole units.
        battery: How much energy can be stored.
        unit: The energy of one unit. For a fitted process, give the `unit` of the fit.
        rate: What a spending earns, as in `offline_throughput`.
        harvest_first: Whether a harvest can be spent before it has to fit in the battery.
        efficiency: The share that is kept of what is stored.
        tol: The widest bracket, in bits, that counts as converged; by default 1e-6, or 1e-5 if
            the rate's channel has a `GaussianNoise`.
        cells: How finely the battery is divided; the width of the bracket falls like 1 / cells².
            By default `tol` sets it, and outside `jit` it is raised once if that helps.

    Returns:
        A bracket in bits per channel use. `params["policy"]` can be given to `replay`, where it
        infers the mode from the harvests. `policy.spending(available, harvest, mode)` is what it
        spends when it knows the mode, and that earns at least the lower end.
    """
    if not isinstance(process, HarvestProcess):
        raise ValueError(
            f"process must be a HarvestProcess, got {type(process).__name__}; write "
            "HarvestProcess(units) for a law, or HarvestProcess.fit(trace) for measurements"
        )
    process, checked = process._checked(), checked_rate(rate)
    aim = max(_USUAL_TOL, checked.closing_tol) if tol is None else tolerance(tol)
    storage = checked_storage(amounts(battery, "battery"), efficiency, harvest_first)
    unit = amounts(finite_reals(unit, "unit", positive=True), "unit")
    grid = grid_of(storage, process=process._grid, unit=np.shape(unit))
    if process.transitions is None:
        laws, moves = process.units[..., None, :], np.ones((1, 1, 1))
    else:
        laws, moves = process.units, phase_moves(process.transitions)
    choices = math.prod(laws.shape[-2:])
    may_refine = cells is None
    if cells is None:
        cells = cells_for(_USUAL_TOL if is_traced(aim) else aim, choices)
    cells = whole_number(cells, "cells", FEWEST_CELLS, MAX_CELLS)
    within_limit((choices, cells), MAX_CHOICES, "the table of choices", "; take fewer cells")
    within_limit((*grid, process.modes, cells), MAX_ENTRIES, "the policies", "; take fewer at once")
    soundness = concavity_factor(checked, storage.size + unit * (laws.shape[-1] - 1))
    arrays = jax.tree.map(jnp.asarray, ((laws, moves, unit * soundness, storage), aim))
    result = _over_grid(grid, checked, cells, *arrays)
    finer = min(4 * cells, MAX_CELLS, MAX_CHOICES // choices)
    fits = math.prod(grid) * process.modes * finer <= MAX_ENTRIES
    width, wanted = known_value(result.upper - result.lower), known_value(aim)
    if may_refine and fits and width is not None and wanted is not None:
        # Only where finer cells can close the bracket is it worth compiling them.
        within_reach = width < wanted * (finer / cells) ** 2
        if (within_reach & (width > wanted)).any():
            return _over_grid(grid, checked, finer, *arrays)
    return result


@eqx.filter_jit
def _over_grid(grid: Shape, rate: Rate, cells: int, arguments: tuple, tol: Array) -> Result:
    quick = rate.quick()

    def solve(laws: Array, moves: Array, unit: Array, storage: Storage) -> Result:
        return solve_online(laws, moves, unit, storage, quick, tol, cells)

    return over_grid(solve, grid, arguments, (2, 3, 0, 0), turns=True)
