"""The meta-converse of a memoryless channel, in nats.

For any law Q on the outputs let S = Σ log W(y | x) / Q(y), and F(γ) = E min(1, exp(γ − S)) given
the codeword. Every code of M words, with mean error ε, has

    mean of F(γ) over its codewords  ≤  ε + exp(γ) / M      for every γ

(Polyanskiy, Poor and Verdú, 2010, with the Neyman–Pearson test in its dual form). What remains is
the least F over all affordable codewords. With two inputs their types are listed. With any number,
dynamic programming lets the transmitter choose each letter after seeing the sum so far.
"""

import math

import jax
import jax.numpy as jnp
from jax.nn import logsumexp
from jaxtyping import Array, Float

from ehjax.channels._unit_battery import power_of_two
from ehjax.packets._best_law import BestLaw, Letters, Rows, moments
from ehjax.packets._sums import (
    Scalar,
    centring_tilt,
    chernoff_tilt,
    contour_for,
    densities,
    log_moments,
    log_transform,
    tabulate,
    tilted_outputs,
    tilted_rows,
    transforms,
)

_MARGINS = 24  # how many values of F − ε are tried, each half the last
_COST_ROUNDING = 1e-11
_UNSEEN_OUTPUTS = 1e-12  # the share of Q that covers inputs which a law leaves out
_CENTRING_STEPS = 300
_LEAST_CENTRING = 1e-4
_MOST_LATTICE_WORK = 2**28
_FFT_ROUNDING = 1e-13  # relative to the largest entry
_LATTICE_ROUNDING = 1e-3  # the share of F that pays for it
_STEEPEST = 10  # no letter's tilted weight passes exp(this), which would drown the others


def log_most_words(letters: Letters, best: BestLaw, slots: int, error: Scalar) -> Scalar:
    """A bound on log M. It has no derivative."""
    rows, overspent = letters
    overspent = jnp.zeros(len(rows)) if overspent is None else overspent
    bound = _by_recursion(rows, best.multiplier * overspent, best.law, slots, error)
    if len(rows) == 2:
        bound = jnp.fmin(bound, _by_types(rows, overspent, slots, error))
    return bound


def _covering(outputs: Array, rows: Rows) -> Array:
    outputs += _UNSEEN_OUTPUTS * rows.mean(0)
    return outputs / outputs.sum()


def _by_types(rows: Rows, overspent: Array, slots: int, error: Scalar) -> Scalar:
    """Neighbouring types form a group, with a Q of its own.

    If F ≥ ε + δ at γ_g on all of group g, the groups' inequalities add up to Mδ ≤ Σ exp(γ_g).
    """
    width = math.ceil(math.sqrt(slots))
    ones = jnp.minimum(jnp.arange(math.ceil((slots + 1) / width) * width), slots)
    types = jnp.stack([slots - ones, ones], 1).reshape(-1, width, 2).astype(float)
    margins = jnp.minimum(4 * error, (1 - error) / 2) * 0.5 ** jnp.arange(_MARGINS)
    size = power_of_two(8 * slots, 2**11, 2**13)

    def group(types: Float[Array, "type 2"]) -> Float[Array, " margin"]:
        affordable = types @ overspent <= _COST_ROUNDING * (types @ jnp.abs(overspent))
        law = (affordable + _UNSEEN_OUTPUTS) @ types
        law /= law.sum()
        centring = centring_tilt(_tilt(rows, law, law @ rows, slots, error), error)
        outputs = tilted_outputs(rows, law, centring)
        values = densities(rows, _covering(outputs, rows))
        contour = contour_for(_tilt(rows, law, outputs, slots, error), error, size)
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
            enough = table.lower >= error + margins[:, None]
            tabulated = jnp.where(enough, table.thresholds, jnp.inf).min(1)
            # F is at least P(S ≤ γ), which Cantelli's inequality bounds where the table is no use.
            odds = (error + margins) / (1 - error - margins)
            return jnp.minimum(tabulated, counts @ means + jnp.sqrt(counts @ variances * odds))

        return jnp.where(affordable[:, None], jax.vmap(thresholds)(types), -jnp.inf).max(0)

    return (logsumexp(jax.lax.map(group, types), 0) - jnp.log(margins)).min()


def _tilt(rows: Rows, law: Array, outputs: Array, slots: int, error: Scalar) -> Scalar:
    values = densities(rows, _covering(outputs, rows))
    return chernoff_tilt(lambda tilt: slots * law @ log_moments(rows, values, tilt), error)


def _by_recursion(rows: Rows, prices: Array, law: Array, slots: int, error: Scalar) -> Scalar:
    """A codeword's `prices` sum to at most 0, so taking them off its letters can only raise S.

    With k letters left, G(t) is the least mean of min(1, exp(t − their sum)). It is kept on a
    lattice, times exp(−ρt) so that the rounding of a transform is small beside the values needed.
    """
    tilt = _tilt(rows, law, law @ rows, slots, error)
    centring = jnp.maximum(centring_tilt(tilt, error), _LEAST_CENTRING)
    outputs = _covering(_centre(rows, prices, law, centring), rows)
    values = densities(rows, outputs) - prices[:, None]
    drift = (-log_moments(rows, values, tilt) / tilt).max()
    spread = jnp.sqrt(slots * law @ moments(rows, outputs)[1])
    reach = spread * (jnp.sqrt(-2 * jnp.log(error)) + 4) + 8 - jnp.log(error)

    size = power_of_two(_MOST_LATTICE_WORK / slots / len(rows), 2**11, 2**14)
    step, drift = _fitted_lattice(rows[law.argmax()], values[law.argmax()], 2 * reach / size, drift)
    # Raising a letter lowers F, and so does dropping one that would jump off the lattice.
    lowest = -jnp.minimum(size // 2 - 1, jnp.ceil(_STEEPEST / tilt / step))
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
    loss = _LATTICE_ROUNDING * (1 - error)
    margins = jnp.exp(jnp.log(table) + tilt * lattice) / (1 + loss) - error
    shift = _rounding_shift(jnp.where(chances > 0, places - below, 0), step, slots, loss)
    return jnp.where(margins > 0, lattice - jnp.log(margins), jnp.inf).min() + slots * drift + shift


def _centre(rows: Rows, prices: Array, law: Array, tilt: Scalar) -> Float[Array, " y"]:
    """A Q that keeps every input's lower tail low, by Blahut–Arimoto steps on the tilted rows."""

    def improve(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple]:
        logits, outputs = carry
        values = densities(rows, _covering(outputs, rows))
        gains = -log_moments(rows, values, tilt) / tilt - prices
        moved = jax.nn.softmax(logits + gains) @ tilted_rows(rows, values, tilt)
        return (logits + gains, moved), (gains.max(), outputs)

    start = jnp.log(law + 1e-3 / len(law)), law @ rows
    worst, tried = jax.lax.scan(improve, start, length=_CENTRING_STEPS)[1]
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
