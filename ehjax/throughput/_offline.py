"""The throughput when all harvests are known ahead."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ehjax.channels._parameters import Shape
from ehjax.core._checks import tolerance, within_limit
from ehjax.core._entropy import LN2
from ehjax.core._envelope import optimum_bracket
from ehjax.core._precision import require_float64
from ehjax.core._result import Result
from ehjax.throughput._arguments import (
    MAX_ENTRIES,
    RateLike,
    checked_energy,
    checked_rate,
    checked_storage,
    concavity_factor,
    grid_of,
    over_grid,
)
from ehjax.throughput._offline_judge import Schedule, Tunnel, judge_offline, price_rises
from ehjax.throughput._offline_search import search_offline
from ehjax.throughput._rates import Rate
from ehjax.throughput._storage import Storage, at_most

_USUAL_TOL = 1e-9


@require_float64
def offline_throughput(
    energy: Any,
    battery: Float[ArrayLike, "*batch"] | list,
    *,
    rate: RateLike = None,
    harvest_first: bool = False,
    efficiency: Float[ArrayLike, "*batch"] | list = 1.0,
    tol: float | None = None,
) -> Result:
    """The best mean rate over a trace whose harvests are all known ahead. No policy earns more.

    An interval holds very many channel uses, and spending the energy g in it earns `rate(g)`. The
    battery starts empty. Batch axes of `energy`, `battery` and `efficiency` broadcast together,
    and the result has first derivatives in all three and in the parameters of the rate.

    Args:
        energy: The harvest at the start of each interval, along the last axis: an array, a pandas
            Series or what `read_trace` returns. In a gap (NaN) nothing is harvested.
        battery: How much energy can be stored; `inf` for no limit.
        rate: A concave JAX function that never falls, by default ½ log₂(1 + g). Or a
            `MemorylessChannel` with costs, for its capacity with g in place of its budget.
        harvest_first: Whether a harvest can be spent before it has to fit in the battery.
        efficiency: The share that is kept of what is stored.
        tol: The widest bracket, in bits, that counts as converged; by default 1e-9, or 1e-5 if
            the rate's channel has a `GaussianNoise`.

    Returns:
        A bracket in bits per channel use. `params["power"]` is the spending in each interval
        that attains its lower end.
    """
    harvests, checked = checked_energy(energy), checked_rate(rate)
    storage = checked_storage(battery, efficiency, harvest_first)
    grid = grid_of(storage, energy=harvests.shape[:-1])
    within_limit((*grid, harvests.shape[-1]), MAX_ENTRIES, "the schedules", "; take fewer at once")
    most = harvests.max(-1) + jnp.minimum(storage.size, harvests.sum(-1))
    soundness = concavity_factor(checked, most)
    tol = max(_USUAL_TOL, checked.closing_tol) if tol is None else tolerance(tol)
    arrays = jax.tree.map(jnp.asarray, (harvests, storage, tol, soundness))
    return _over_grid(grid, checked, *arrays)


@eqx.filter_jit
def _over_grid(
    grid: Shape, rate: Rate, harvests: Array, storage: Storage, tol: Array, soundness: Array
) -> Result:
    quick = rate.fixed().quick()

    def solve(harvests: Float[Array, " t"], storage: Storage) -> Result:
        tunnel = _tunnel(harvests, storage)
        fixed = jax.lax.stop_gradient(tunnel)
        schedule = jax.lax.stop_gradient(search_offline(fixed, quick))
        ends = judge_offline(fixed, rate, schedule)
        # A bad traced argument has become NaN, and must show even where it plays no part.
        valid = jnp.where(jnp.isnan(harvests.sum() + storage.size + storage.kept), jnp.nan, LN2)
        to_nats = valid * soundness
        return optimum_bracket(
            to_nats * ends.lower,
            to_nats * ends.upper,
            slope_of=to_nats * (ends.lower + _lagrangian(tunnel, schedule)),
            quote="lower",
            tol=tol,
            params={"power": ends.spending},
            magnitude=ends.magnitude,
        )

    return over_grid(solve, grid, (harvests, storage), (1, 0), turns=True)


def _tunnel(harvests: Float[Array, " t"], storage: Storage) -> Tunnel:
    size = at_most(storage.size, jax.lax.stop_gradient(2 * harvests.sum() + 1))
    if storage.harvest_first:
        return Tunnel(harvests, jnp.full_like(harvests, size), storage)
    # min(b + e, size) = min(b, size − e) + e, so a harvest that must first fit in the battery is
    # one that may be spent at once, after an interval that had to leave room for it.
    stored = storage.kept * harvests
    fitting = jnp.where(stored > size, size, jnp.where(size > 0, stored, 0))
    return Tunnel(fitting, size - jnp.append(fitting[1:], 0), Storage(size, None, True))


def _lagrangian(tunnel: Tunnel, schedule: Schedule) -> Float[Array, ""]:
    """The terms of the upper end that move with the harvests and the battery."""
    stored = jax.lax.stop_gradient(jnp.maximum(tunnel.harvests - schedule.spending, 0))
    return (
        schedule.slopes * tunnel.harvests
        + schedule.prices * tunnel.storage.kept * stored
        + price_rises(schedule.prices) * tunnel.room
    ).mean()
