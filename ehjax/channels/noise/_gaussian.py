"""Additive white Gaussian noise (AWGN), real or complex, and the matrices that bound it."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from ehjax.channels._parameters import Batched, Shape, batch_shapes, map_grid, short_repr
from ehjax.channels.noise import _quantisers as quantisers
from ehjax.channels.noise._constellations import (
    MAX_AMPLITUDES,
    MAX_PARAMETER_ENTRIES,
    checked_points,
    finite_amplitudes,
    warn_of_iq_pairs,
)
from ehjax.channels.noise._lattice import Lattice, sampled
from ehjax.core._checks import (
    finite_reals,
    flag,
    probability,
    probability_rows,
    size_of,
    whole_number,
    within_limit,
)
from ehjax.core._compiling import jit_brief

MAX_BINS = 2**16
MAX_SNR_DB = 300
# Added to every probability. One that underflowed would let a transmitter seem to know the output.
_LEAST_PROBABILITY = 1e-100


class Binning(NamedTuple):
    """Which finite channel replaces a continuous output: a quantiser, or a better channel."""

    bins: int  # on each axis
    better: bool


class Cuts(NamedTuple):
    """Where a binning cuts: at log-likelihood ratios, or at values of y for each known gain.

    For a complex output the blocks of the real axis come first, and then those of the imaginary.
    """

    places: Float[Array, "block t"]
    pairs: Float[Array, "block 2 t-1"] | None = None


class GaussianNoise(Batched):
    """The AWGN output Y = gain × points[X] + sigma × N, with N standard normal on each axis.

    Y is complex if the points or the gains are. Give the noise to a channel, and a bracket holds
    for that output and for no quantiser in its place. Every array may have batch axes in front.

    Args:
        points: The amplitude of each symbol, real or complex, in any order, equal ones too.
        sigma: The standard deviation of the noise in each real dimension, so N₀ = 2 sigma².
        gains: The values of a fading gain that is drawn anew in each slot; None for no fading. The
            transmitter does not know it.
        gain_law: The probability of each gain; by default they are equally likely.
        gain_known: Whether the receiver sees the gain.
        before: A noise matrix that acts first: symbol x sends `points[z]` with the probability
            `before[x, z]`.
        erasure: The probability that the receiver gets a mark of erasure in place of Y.
        bins: How many bins the finite channels on either side have on each axis. By default they
            follow from the effort or `tol`. It changes a bracket's width, and not what it encloses.
    """

    points: Inexact[Array, "*batch z"]
    sigma: Float[Array, "*batch"]
    gains: Inexact[Array, "*batch g"] | None
    gain_law: Float[Array, "*batch g"] | None
    before: Float[Array, "*batch x z"] | None
    erasure: Float[Array, "*batch"] | None
    gain_known: bool = eqx.field(static=True)
    bins: int | None = eqx.field(static=True)

    def __init__(
        self,
        points: Inexact[ArrayLike, "*batch z"] | Sequence[complex],
        sigma: Float[ArrayLike, "*batch"] | Sequence[float],
        gains: Inexact[ArrayLike, "*batch g"] | Sequence[complex] | None = None,
        gain_law: Float[ArrayLike, "*batch g"] | Sequence[float] | None = None,
        gain_known: bool = True,
        *,
        before: Float[ArrayLike, "*batch x z"] | list | None = None,
        erasure: Float[ArrayLike, "*batch"] | Sequence[float] | None = None,
        bins: int | None = None,
    ) -> None:
        self.gain_known = flag(gain_known, "gain_known")
        self.bins = None if bins is None else whole_number(bins, "bins", 2, MAX_BINS)
        given: Any = points, sigma, gains, gain_law, before, erasure
        self.points, self.sigma, self.gains, self.gain_law, self.before, self.erasure = given
        given = self._constructed_fields().values()
        self.points, self.sigma, self.gains, self.gain_law, self.before, self.erasure = given
        warn_of_iq_pairs(self.points, sigma, stacklevel=4)

    def __repr__(self) -> str:
        shown = self._arguments | {"gain_known": None if self.gains is None else self.gain_known}
        return short_repr(self, **shown)

    @property
    def _arguments(self) -> dict[str, Any]:
        names = ["points", "sigma", "gains", "gain_law", "gain_known", "before", "erasure", "bins"]
        return {name: getattr(self, name) for name in names}

    @property
    def _symbols(self) -> int:
        return np.shape(self.points)[-1] if self.before is None else np.shape(self.before)[-2]

    @property
    def _gain_count(self) -> int:
        return 1 if self.gains is None else np.shape(self.gains)[-1]

    @property
    def _gain_probs(self) -> Float[Array, "*batch g"]:
        count = self._gain_count
        return jnp.full(count, 1 / count) if self.gain_law is None else self.gain_law

    @property
    def _is_complex(self) -> bool:
        return any(map(np.iscomplexobj, jax.tree.leaves((self.points, self.gains))))

    @property
    def _axes(self) -> int:
        """How many real numbers of the output the receiver needs."""
        return 2 if self._is_complex and not self._cuts_ratios else 1

    @property
    def _cuts_ratios(self) -> bool:
        """Whether one likelihood ratio holds all that the receiver learns, whatever the gain."""
        return np.shape(self.points)[-1] == 2 and (self.gain_known or self._gain_count == 1)

    @property
    def _blocks(self) -> int:
        """How many sets of bins the outputs have: one for each gain that the receiver knows."""
        return self._gain_count if self.gain_known and not self._cuts_ratios else 1

    def _matrices(self, binning: Binning | Lattice) -> Float[Array, "*batch x y"]:
        """Of a checked copy. A known gain is an output's lower digit, and an erasure is last."""
        return _matrices(self, binning)

    def _cuts(self, binning: Binning) -> Cuts:
        """Of a single checked copy."""
        return _cuts(self, binning)

    def _amplitudes(self) -> Inexact[Array, "*batch g z"]:
        points = self.points[..., None, :]
        return points if self.gains is None else self.gains[..., None] * points

    def _batch_shapes(self) -> dict[str, Shape]:
        return batch_shapes(self, points=1, sigma=0, gains=1, gain_law=1, before=2, erasure=0)

    def _checked_fields(self) -> dict[str, Any]:
        for name in "sigma", "gain_law", "before", "erasure":
            within_limit(size_of(getattr(self, name)), MAX_PARAMETER_ENTRIES, name)
        points = checked_points(self.points)
        gains, gain_law = _checked_fading(self.gains, self.gain_law)
        count = 1 if gains is None else gains.shape[-1]
        within_limit((points.shape[-1], count), MAX_AMPLITUDES, "the list of points × gains")
        before = None if self.before is None else probability_rows(self.before, "before")
        if before is not None and (before.ndim < 2 or before.shape[-1] != points.shape[-1]):
            raise ValueError(
                f"before must have a column for each of the {points.shape[-1]} points, "
                f"got shape {before.shape}"
            )
        return {
            "points": points,
            "sigma": finite_reals(self.sigma, "sigma", positive=True),
            "gains": gains,
            "gain_law": gain_law,
            "before": before,
            "erasure": None if self.erasure is None else probability(self.erasure, "erasure"),
        }

    def _checked(self) -> "GaussianNoise":
        return super()._checked()._spread(*self._batch_shapes())


def sigma_at(snr_db: Any) -> float:
    """The sigma at which 1 / sigma² is this many decibels."""
    if not abs(snr_db) <= MAX_SNR_DB:
        raise ValueError(f"snr_db must lie in [-{MAX_SNR_DB}, {MAX_SNR_DB}], got {snr_db}")
    return 10 ** (-snr_db / 20)


def _checked_fading(gains: Any, gain_law: Any) -> tuple[Any, Any]:
    if gains is None:
        if gain_law is not None:
            raise ValueError("gain_law has no effect without gains")
        return None, None
    gains = finite_amplitudes(gains, "gains")
    if gains.ndim == 0:
        raise ValueError("gains must list the values that the gain can take, got one number")
    law = None if gain_law is None else probability_rows(gain_law, "gain_law")
    if law is not None and law.shape[-1] != gains.shape[-1]:
        raise ValueError(
            f"gain_law needs one entry for each of the {gains.shape[-1]} gains, "
            f"got shape {law.shape}"
        )
    return gains, law


def _half_gaps(noise: GaussianNoise) -> Float[Array, " g"]:
    """Half the distance of two points under each gain, in standard deviations."""
    gains = jnp.ones(1) if noise.gains is None else noise.gains
    return jnp.abs(gains * (noise.points[1] - noise.points[0])) / (2 * noise.sigma)


def _coordinates(noise: GaussianNoise) -> Float[Array, "block amplitude"]:
    """The amplitudes along each line that is cut, in the order of `Cuts`."""
    blocks = noise._amplitudes().reshape(noise._blocks, -1)
    return jnp.concatenate([blocks.real, blocks.imag]) if noise._is_complex else blocks


@functools.partial(jax.jit, static_argnums=1)
def _cuts(noise: GaussianNoise, binning: Binning) -> Cuts:
    bins, better = binning
    if noise._cuts_ratios:
        quantiles = quantisers.normal_quantiles(max(bins - 1 - better, 1), as_nodes=better)
        return Cuts(quantisers.ratio_levels(_half_gaps(noise).max(), quantiles)[None])
    # Cuts among many points are not smooth in them, and the gradient at fixed cuts is as good.
    noise = jax.lax.stop_gradient(noise)
    lines, sigma, count = _coordinates(noise), noise.sigma, bins if better else bins - 1
    places = jax.vmap(lambda x: quantisers.cuts_among(x, sigma, count, as_nodes=better))(lines)
    if not better:
        return Cuts(places)
    return Cuts(places, jax.vmap(quantisers.reference_pairs, (0, None, 0))(lines, sigma, places))


@jit_brief(1)
@jax.default_matmul_precision("highest")
def _matrices(noise: GaussianNoise, binning: Binning | Lattice) -> Float[Array, "*batch x y"]:
    def matrix(single: GaussianNoise) -> Array:
        rows = _rows_of_points(single, binning)
        if single.before is not None:
            rows = single.before @ rows
        if single.erasure is not None:
            rows = jnp.hstack(
                [(1 - single.erasure) * rows, jnp.full((len(rows), 1), single.erasure)]
            )
        # A bad traced value has become NaN, which no choice of branch may hide.
        invalid = sum(jnp.isnan(leaf).any() for leaf in jax.tree.leaves(single))
        return (rows + _LEAST_PROBABILITY) * jnp.where(invalid, jnp.nan, 1.0)

    return map_grid(jax.lax.map, matrix, noise)


def _rows_of_points(noise: GaussianNoise, binning: Binning | Lattice) -> Float[Array, "z y"]:
    if isinstance(binning, Lattice):
        blocks = noise._amplitudes().reshape(noise._blocks, -1) / noise.sigma
        rows = _over_gains(noise, jax.vmap(lambda block: sampled(block, binning))(blocks))
        # On the worse side all points count as equal, so that they share the rest.
        return quantisers.with_the_rest_revealed(rows, noise.points * binning.better)
    places, pairs = _cuts(noise, binning)
    if noise._cuts_ratios:
        by_gain = jax.vmap(quantisers.quantised_ratios, (0, None))(_half_gaps(noise), places[0])
        masses = jnp.tensordot(noise._gain_probs, by_gain, 1)
        return quantisers.split_ratios(masses, places[0]) if binning.better else masses
    lines = _coordinates(noise)
    if pairs is None:
        parts = jax.vmap(quantisers.quantised, (0, None, 0))(lines, noise.sigma, places)
    else:
        split = jax.vmap(quantisers.split_densities, (0, None, 0, 0))
        parts = split(lines, noise.sigma, places, pairs)
    if noise._is_complex:
        parts = quantisers.on_both_axes(*jnp.split(parts, 2))
    rows = _over_gains(noise, parts)
    return quantisers.with_the_rest_revealed(rows, noise.points) if binning.better else rows


def _over_gains(noise: GaussianNoise, parts: Float[Array, "block amplitude y"]) -> Array:
    """A row for each point. A known gain is part of the output, and an unknown one is averaged."""
    points = len(noise.points)
    parts = noise._gain_probs[:, None, None] * parts.reshape(noise._gain_count, points, -1)
    return parts.transpose(1, 2, 0).reshape(points, -1) if noise.gain_known else parts.sum(0)
