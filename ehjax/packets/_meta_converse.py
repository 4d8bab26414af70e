"""The meta-converse of a memoryless channel, in nats.

For any test distribution Q on the outputs let S = Σ log W(y | x) / Q(y), and F(γ) = E min(1, exp(γ
− S)) given the codeword. Every code of M words, with mean error ε, has

    mean of F(γ) over its codewords  ≤  ε + exp(γ) / M      for every γ

(Polyanskiy, Poor and Verdú, 2010, with the Neyman–Pearson test in its dual form). What remains is
the least F over all affordable codewords. With two inputs their types are listed. With any number,
dynamic programming lets the transmitter choose each letter after seeing the sum so far.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.nn import logsumexp
from jaxtyping import Array, Float, Int

from ehjax.channels._batching import Channel, each_q
from ehjax.channels._unit_battery import power_of_two
from ehjax.core._entropy import binary_entropy_nats
from ehjax.finite_state.memoryless._judge import Budget, MemorylessTables, judge_memoryless
from ehjax.finite_state.memoryless._search import search_memoryless
from ehjax.packets._optimal_input import OptimalInput, Rows, letters_of, moments
from ehjax.packets._sums import (
    Scalar,
    Table,
    centring_tilt,
    chernoff_tilt,
    contour_for,
    densities,
    first_reaching,
    log_moments,
    log_transform,
    tabulate,
    tilted_outputs,
    tilted_rows,
    transforms,
)

# Without a cache of sums, each of a memoryless channel's bounds visits these many entries.
MAX_MATRIX_ENTRIES, MAX_INPUTS_TIMES_SLOTS = 2**14, 2**18

_COST_ROUNDING = 1e-11
_FFT_ROUNDING = 1e-13  # relative to the largest entry


class ConverseSettings(NamedTuple):
    margins: int = 24  # how many values of F − ε are tried, each half the last
    unseen_outputs: float = 1e-12  # the share of Q that covers inputs which p(x) leaves out
    tabulated_types: int = 8  # times √n, around the type of one budget
    centring_steps: int = 300  # of the search for Q
    least_centring: float = 1e-4  # the least tilt at which it searches
    lattice_work: int = 2**28  # points × inputs × slots
    lattice_loss: float = 1e-3  # the share of F that pays for rounding letters to the lattice
    steepest: float = 10  # no letter's tilted weight passes exp(this), which would drown the rest


SETTINGS = ConverseSettings()


def within_limits(inputs: int, outputs: int, slots: int) -> bool:
    return inputs * outputs <= MAX_MATRIX_ENTRIES and inputs * slots <= MAX_INPUTS_TIMES_SLOTS


def fano(divergence: Array, error: Scalar) -> Array:
    return (divergence + binary_entropy_nats(error)) / (1 - error)


@functools.partial(jax.jit, static_argnums=4)
def memoryless_converses(
    channel: Channel, best: OptimalInput, error: Scalar, slots: int, room: int
) -> dict[str, Array]:
    """Bounds on log M by name, over the grid. They have no derivative."""

    def solve(single: Channel, p_x: Array, multiplier: Array) -> dict[str, Array]:
        rows, overspent = letters_of(single)
        overspent = jnp.zeros(len(rows)) if overspent is None else overspent
        tables = MemorylessTables(p_x, p_x @ rows, multiplier)
        meta = meta_converse(rows, overspent, tables, error, slots, room)
        capacity = judge_memoryless(rows, Budget(overspent, jnp.zeros(())), tables).upper
        trivial = slots * math.log(min(rows.shape)) - jnp.log1p(-error)
        return {"meta_converse": meta, "fano": fano(slots * capacity, error), "trivial": trivial}

    return each_q(solve, channel, best.p_x, best.multiplier)


def meta_converse(
    rows: Rows, overspent: Array, best: MemorylessTables, error: Scalar, slots: int, room: int
) -> Scalar:
    p_x, _, multiplier = best
    prices, work = multiplier * overspent, SETTINGS.lattice_work
    thresholds, lower, _ = _by_recursion(rows, prices, p_x, error, slots, room, work)
    bound = jnp.where(lower > error, thresholds - jnp.log(lower - error), jnp.inf).min()
    return (
        jnp.fmin(bound, _by_types(rows, overspent, error, slots, room)) if len(rows) == 2 else bound
    )


def at_budgets(
    rows: Rows,
    budget: Budget,
    ample: Float[Array, " x"],
    error: Scalar,
    slots: int,
    room: int,
    totals: Float[Array, " k"],
    levels: Float[Array, " level"],
) -> Float[Array, "k level"]:
    """A γ at which F reaches each level for all words that cost at most each total.

    Q is fitted to one `budget` per slot and to ε. Input 0 is free, and `ample` is the best p(x)
    without a budget.
    """
    if len(rows) != 2:
        p_x, _, multiplier = search_memoryless(rows, budget)
        prices = multiplier * (budget.costs - budget.most)
        table = _by_recursion(rows, prices, p_x, error, slots, room, SETTINGS.lattice_work // 8)
        return first_reaching(table, levels) + multiplier * (totals[:, None] - slots * budget.most)
    share = jnp.fmin(budget.most / budget.costs[1], ample[1])
    count = power_of_two(SETTINGS.tabulated_types * math.sqrt(room), 1, room)
    near = jnp.clip((slots * share - 0.7 * count).astype(int) + jnp.arange(count), 0, room)
    ones = jnp.minimum(jnp.arange(room + 1.0), slots)
    each = _of_types(rows, jnp.stack([1 - share, share]), error, slots, room, ones, levels, near)
    return jax.lax.cummax(each)[jnp.fmin(totals / budget.costs[1], slots).astype(int)]


def _covering(outputs: Array, rows: Rows) -> Array:
    outputs += SETTINGS.unseen_outputs * rows.mean(0)
    return outputs / outputs.sum()


def _by_types(rows: Rows, overspent: Array, error: Scalar, slots: int, room: int) -> Scalar:
    """Neighbouring types form a group, with a Q of its own.

    If F ≥ ε + δ at γ_g on all of group g, the groups' inequalities add up to Mδ ≤ Σ exp(γ_g).
    """
    width, places = jnp.ceil(jnp.sqrt(slots)), jnp.arange(math.isqrt(room) + 2)
    margins = jnp.minimum(4 * error, (1 - error) / 2) * 0.5 ** jnp.arange(SETTINGS.margins)

    def group(first: Scalar) -> Float[Array, " margin"]:
        ones = jnp.minimum(first + jnp.minimum(places, width - 1), slots)
        types = jnp.stack([slots - ones, ones], 1)
        affordable = types @ overspent <= _COST_ROUNDING * (types @ jnp.abs(overspent))
        p_x = (affordable + SETTINGS.unseen_outputs) @ types
        found = _of_types(rows, p_x / p_x.sum(), error, slots, room, ones, error + margins, places)
        return jnp.where(affordable[:, None], found, -jnp.inf).max(0)

    def if_any(first: Scalar) -> Array:
        return jax.lax.cond(first <= slots, group, lambda _: margins - jnp.inf, first)

    return (logsumexp(jax.lax.map(if_any, width * places), 0) - jnp.log(margins)).min()


def _of_types(
    rows: Rows,
    p_x: Array,
    error: Scalar,
    slots: int,
    room: int,
    ones: Float[Array, " type"],
    levels: Float[Array, " level"],
    tabulated: Int[Array, " some"],
) -> Float[Array, "type level"]:
    """For binary words of so many ones, a γ at which F reaches each level. Q is fitted to p(x), ε.

    F is at least P(S ≤ γ), which Cantelli's inequality bounds. The `tabulated` types get a table
    too.
    """
    centring = centring_tilt(_tilt(rows, p_x, p_x @ rows, slots, error), error)
    outputs = tilted_outputs(rows, p_x, centring)
    values = densities(rows, _covering(outputs, rows))
    size = power_of_two(8 * room, 2**11, 2**13)
    contour = contour_for(_tilt(rows, p_x, outputs, slots, error), error, size)
    shapes = log_transform(transforms(rows, values, contour))
    means = (rows * values).sum(1)
    variances = (rows * (values - means[:, None]) ** 2).sum(1)

    def thresholds(counts: Array) -> Array:
        table = tabulate(
            counts[0] * shapes[:, 0] + counts[1] * shapes[:, 1],
            lambda tilt: counts @ log_moments(rows, values, tilt),
            contour,
            error,
        )
        return first_reaching(table, levels)

    types = jnp.stack([slots - ones, ones], 1)
    cantelli = types @ means[:, None] + jnp.sqrt(types @ variances[:, None] * levels / (1 - levels))
    found = jax.lax.map(thresholds, types[tabulated], batch_size=min(len(tabulated), 256))
    return cantelli.at[tabulated].min(found)


def _tilt(rows: Rows, p_x: Array, outputs: Array, slots: int, error: Scalar) -> Scalar:
    values = densities(rows, _covering(outputs, rows))
    return chernoff_tilt(lambda tilt: slots * p_x @ log_moments(rows, values, tilt), error)


def _by_recursion(
    rows: Rows, prices: Array, p_x: Array, error: Scalar, slots: int, room: int, work: int
) -> Table:
    """A bound on F for all words whose `prices` sum to at most 0, with Q fitted to p(x) and ε.

    Taking the prices off such a word's letters can only raise S.

    With k letters left, G(t) is the least mean of min(1, exp(t − their sum)). It is kept on a
    lattice, times exp(−ρt) so that the rounding of a transform is small beside the values needed.
    """
    tilt = _tilt(rows, p_x, p_x @ rows, slots, error)
    centring = jnp.maximum(centring_tilt(tilt, error), SETTINGS.least_centring)
    outputs = _covering(_centre(rows, prices, p_x, centring), rows)
    values = densities(rows, outputs) - prices[:, None]
    drift = (-log_moments(rows, values, tilt) / tilt).max()
    spread = jnp.sqrt(slots * p_x @ moments(rows, outputs)[1])
    reach = spread * (jnp.sqrt(-2 * jnp.log(error)) + 4) + 8 - jnp.log(error)

    size = power_of_two(work / (room * len(rows)), 2**11, 2**14)
    step, drift = _fitted_lattice(rows[p_x.argmax()], values[p_x.argmax()], 2 * reach / size, drift)
    # Raising a letter lowers F, and so does dropping one that would jump off the lattice.
    lowest = -jnp.minimum(size // 2 - 1, jnp.ceil(SETTINGS.steepest / tilt / step))
    places = jnp.maximum((values - drift) / step, lowest)
    chances = jnp.where(places < size // 2 - 1, rows, 0)
    below = jnp.floor(places)
    kernel = jnp.zeros((len(rows), 2 * size))
    for place, share in (below, 1 - (places - below)), (below + 1, places - below):
        weights = chances * share * jnp.exp(-tilt * step * place)
        kernel = kernel.at[jnp.arange(len(rows))[:, None], place.astype(int) % (2 * size)].add(
            weights
        )
    spectra, rounding = jnp.fft.rfft(kernel), _FFT_ROUNDING * kernel.sum(1, keepdims=True)

    # G rises with t, so its last value serves above the lattice. Below it, 0 does.
    beyond = jnp.exp(-tilt * step * jnp.arange(1, size // 2 + 1))

    def one_more(_: int, table: Array) -> Array:
        spectrum = jnp.fft.rfft(jnp.append(table, table[-1] * beyond), 2 * size)
        means = jnp.fft.irfft(spectra * spectrum)[:, :size] - rounding * table.max()
        return jnp.maximum(means.min(0), 0)

    lattice = step * (jnp.arange(size) - size // 2)
    table = jax.lax.fori_loop(0, slots, one_more, jnp.exp(jnp.minimum(lattice, 0) - tilt * lattice))
    loss = SETTINGS.lattice_loss * (1 - error)
    lower = jnp.exp(jnp.log(table) + tilt * lattice) / (1 + loss)
    shift = _rounding_shift(jnp.where(chances > 0, places - below, 0), step, slots, loss)
    return Table(lattice + slots * drift + shift, lower, jnp.ones(size))


def _centre(rows: Rows, prices: Array, p_x: Array, tilt: Scalar) -> Float[Array, " y"]:
    """A Q that keeps every input's lower tail low, by Blahut–Arimoto steps on the tilted rows."""

    def improve(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple]:
        logits, outputs = carry
        values = densities(rows, _covering(outputs, rows))
        gains = -log_moments(rows, values, tilt) / tilt - prices
        moved = jax.nn.softmax(logits + gains) @ tilted_rows(rows, values, tilt)
        return (logits + gains, moved), (gains.max(), outputs)

    start = jnp.log(p_x + 1e-3 / len(p_x)), p_x @ rows
    worst, tried = jax.lax.scan(improve, start, length=SETTINGS.centring_steps)[1]
    return tried[worst.argmin()]


def _fitted_lattice(
    row: Array, values: Array, step: Scalar, drift: Scalar
) -> tuple[Scalar, Scalar]:
    """A step and a drift near those given, which put the row's two likeliest values on points."""
    first = values[row.argmax()]
    others = jnp.where(jnp.abs(values - first) > step, row, 0)
    gap = jnp.where(others.any(), jnp.abs(values[others.argmax()] - first), step)
    step = gap / jnp.floor(gap / step)
    return step, first + step * jnp.round((drift - first) / step)


def _rounding_shift(fractions: Rows, step: Scalar, slots: int, loss: Scalar) -> Scalar:
    """Each letter was rounded up or down at random, which adds a noise N of mean 0 to the sum.

    The rounded F at γ is at most the true one at γ + a, times E exp(max(−N − a, 0)). For any θ ≥ 1
    that factor is at most 1 + E exp(−θ(N + a)) / θ. This is an a that makes it 1 + `loss`.
    """
    rates = jnp.geomspace(1, 1e4, 40)
    scaled, up = (rates * step)[:, None], fractions.ravel()
    growth = scaled * up + jnp.logaddexp(jnp.log1p(-up), jnp.log(up) - scaled)
    return ((slots * growth.max(1) - jnp.log(rates * loss)) / rates).min()
