"""Gaussian noise as it is, with a real output and perhaps with fading."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ehjax.channels._parameters import (
    Batched,
    Shape,
    batch_shapes,
    known_copy,
    map_grid,
    short_repr,
)
from ehjax.channels.noise import _quantisers as laws
from ehjax.channels.noise._quantisers import cuts_among, normal_quantiles, ratio_levels, spread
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
MAX_AMPLITUDES = 2**11
MAX_SNR_DB = 300

# The spread of points, in standard deviations, that needs no more bins than two points do, and
# the length that the cuts cover beside any spread.
_USUAL_SPREAD, _MARGINS = 2.0, 4.0
# Added to every chance. One that underflowed would let a transmitter seem to know the output.
_LEAST_CHANCE = 1e-100
_INSTEAD_OF_COMPLEX = (
    "Gaussian noise here is real. For a square constellation such as QPSK or QAM, pass the points "
    "of one axis and the sigma of one axis; without memory or a budget, the capacity is twice that "
    "of this channel. A fading phase that the receiver knows can be dropped: pass abs(gains). For "
    "anything else, integrate the density over cells of the plane, and pass that matrix as the "
    "noise; its lower ends hold for the complex output"
)


class Binning(NamedTuple):
    """Which finite channel stands in for a real output: a quantiser, or a better channel."""

    bins: int
    better: bool


class Cuts(NamedTuple):
    """Where a binning cuts the line: log-likelihood ratios, or values of y for each known gain."""

    places: Float[Array, "block t"]
    pairs: Float[Array, "block 2 t-1"] | None = None


class GaussianNoise(Batched):
    """The real output Y = gain × points[X] + sigma × N(0, 1).

    Give it to a channel as its noise, and a bracket holds for that output and for no quantiser in
    its place. Every real parameter may have batch axes in front.

    Args:
        points: The real amplitude of each symbol, in any order, equal ones too.
        sigma: The standard deviation of the noise.
        gains: The values of a gain that is drawn anew in each slot; None for no fading. The
            transmitter does not know it.
        gain_law: The chance of each gain; by default they are equally likely.
        gain_known: Whether the receiver sees the gain.
        before: A noise matrix that acts first: symbol x sends `points[z]` with the chance
            `before[x, z]`.
        erasure: The chance that the receiver gets a mark of erasure in place of Y.
        bins: How many bins the finite channels on either side have. By default they are chosen
            from the effort or `tol`. It changes the width of a bracket, and not what it encloses.
    """

    points: Float[Array, "*batch z"]
    sigma: Float[Array, "*batch"]
    gains: Float[Array, "*batch g"] | None
    gain_law: Float[Array, "*batch g"] | None
    before: Float[Array, "*batch x z"] | None
    erasure: Float[Array, "*batch"] | None
    gain_known: bool = eqx.field(static=True)
    bins: int | None = eqx.field(static=True)

    def __init__(
        self,
        points: Float[ArrayLike, "*batch z"] | Sequence[float],
        sigma: Float[ArrayLike, "*batch"] | Sequence[float],
        gains: Float[ArrayLike, "*batch g"] | Sequence[float] | None = None,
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
    def _gain_chances(self) -> Float[Array, "*batch g"]:
        count = self._gain_count
        return jnp.full(count, 1 / count) if self.gain_law is None else self.gain_law

    @property
    def _cuts_ratios(self) -> bool:
        """Whether one likelihood ratio holds all that the receiver learns, whatever the gain."""
        return np.shape(self.points)[-1] == 2 and (self.gain_known or self._gain_count == 1)

    @property
    def _blocks(self) -> int:
        """How many sets of bins the outputs have."""
        return self._gain_count if self.gain_known and not self._cuts_ratios else 1

    def _bins_like(self, bins: int, most_outputs: int, most_entries: int) -> int:
        """The bins that serve these points as so many serve two, within the limits."""
        if self.bins is not None:
            return self.bins
        points = np.shape(self.points)[-1]
        if not self._cuts_ratios:
            known = known_copy(self)
            amplitudes = None if known is None else known._standard_amplitudes()
            length = spread(amplitudes, points * self._gain_count // self._blocks)
            more = (length + _MARGINS) / (_USUAL_SPREAD + _MARGINS)
            bins *= 2 ** max(math.ceil(math.log2(more)), 0)
        spare = most_outputs - (self.erasure is not None) - points * (not self._cuts_ratios)
        by_entries = most_entries // (points * self._gain_count)
        return max(min(bins, spare // self._blocks, by_entries, MAX_BINS), 2)

    def _matrices(self, binning: Binning) -> Float[Array, "*batch x y"]:
        """Of a checked copy. A known gain is an output's lower digit, and an erasure is last."""
        return _matrices(self, binning)

    def _cuts(self, binning: Binning) -> Cuts:
        """Of a single checked copy."""
        return _cuts(self, binning)

    def _amplitudes(self) -> Float[Array, "*batch g z"]:
        points = self.points[..., None, :]
        return points if self.gains is None else self.gains[..., None] * points

    def _standard_amplitudes(self) -> Float[Any, "*batch block amplitude"]:
        with np.errstate(all="ignore"):
            standard = np.nan_to_num(self._amplitudes() / self.sigma[..., None, None])
        return standard.reshape(
            *self._grid, self._blocks, math.prod(standard.shape[-2:]) // self._blocks
        )

    def _batch_shapes(self) -> dict[str, Shape]:
        return batch_shapes(self, points=1, sigma=0, gains=1, gain_law=1, before=2, erasure=0)

    def _checked_fields(self) -> dict[str, Any]:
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


def checked_points(points: Any) -> Float[Array, "*batch z"]:
    array = real_amplitudes(points, "points")
    if array.ndim == 0 or array.shape[-1] < 2:
        raise ValueError(f"points must list at least two amplitudes, got shape {array.shape}")
    return array


def real_amplitudes(values: Any, name: str) -> Float[Array, "..."]:
    if math.prod(size_of(values)) and any(map(np.iscomplexobj, jax.tree.leaves(values))):
        raise ValueError(f"{name} must hold real numbers, not complex ones. {_INSTEAD_OF_COMPLEX}")
    return finite_reals(values, name)


def sigma_at(snr_db: Any) -> float:
    """The noise at which amplitude 1 has this signal-to-noise ratio."""
    if not abs(snr_db) <= MAX_SNR_DB:
        raise ValueError(f"snr_db must lie in [-{MAX_SNR_DB}, {MAX_SNR_DB}], got {snr_db}")
    return 10 ** (-snr_db / 20)


def _checked_fading(gains: Any, gain_law: Any) -> tuple[Any, Any]:
    if gains is None:
        if gain_law is not None:
            raise ValueError("gain_law has no effect without gains")
        return None, None
    gains = real_amplitudes(gains, "gains")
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
    gains = jnp.ones(1) if noise.gains is None else noise.gains
    return jnp.abs(gains * (noise.points[1] - noise.points[0])) / (2 * noise.sigma)


@functools.partial(jax.jit, static_argnums=1)
def _cuts(noise: GaussianNoise, binning: Binning) -> Cuts:
    bins, better = binning
    if noise._cuts_ratios:
        quantiles = normal_quantiles(max(bins - 1 - better, 1), as_nodes=better)
        return Cuts(ratio_levels(_half_gaps(noise).max(), quantiles)[None])
    # Cuts among many points move in jerks, and the slope for fixed ones is as good.
    noise = jax.lax.stop_gradient(noise)
    blocks, sigma = noise._amplitudes().reshape(noise._blocks, -1), noise.sigma
    count = bins if better else bins - 1
    places = jax.vmap(lambda points: cuts_among(points, sigma, count, as_nodes=better))(blocks)
    if not better:
        return Cuts(places)
    return Cuts(places, jax.vmap(laws.reference_pairs, (0, None, 0))(blocks, sigma, places))


@jit_brief(1)
@jax.default_matmul_precision("highest")
def _matrices(noise: GaussianNoise, binning: Binning) -> Float[Array, "*batch x y"]:
    def matrix(single: GaussianNoise) -> Array:
        rows = _rows_of_points(single, _cuts(single, binning), binning.better)
        if single.before is not None:
            rows = single.before @ rows
        if single.erasure is not None:
            rows = jnp.hstack(
                [(1 - single.erasure) * rows, jnp.full((len(rows), 1), single.erasure)]
            )
        # A bad traced value has become NaN, which no choice of branch may hide.
        invalid = sum(jnp.isnan(leaf).any() for leaf in jax.tree.leaves(single))
        return (rows + _LEAST_CHANCE) * jnp.where(invalid, jnp.nan, 1.0)

    return map_grid(jax.lax.map, matrix, noise)


def _rows_of_points(noise: GaussianNoise, cuts: Cuts, better: bool) -> Float[Array, "z y"]:
    gains, points = noise._gain_count, len(noise.points)
    law = noise._gain_chances
    if noise._cuts_ratios:
        by_gain = jax.vmap(laws.quantised_ratios, (0, None))(_half_gaps(noise), cuts.places[0])
        masses = jnp.tensordot(law, by_gain, 1)
        return laws.split_ratios(masses, cuts.places[0]) if better else masses
    blocks = noise._amplitudes().reshape(noise._blocks, -1)
    if cuts.pairs is not None:
        split = jax.vmap(laws.split_densities, (0, None, 0, 0))
        parts = split(blocks, noise.sigma, cuts.places, cuts.pairs)
    else:
        parts = jax.vmap(laws.quantised, (0, None, 0))(blocks, noise.sigma, cuts.places)
    parts = law[:, None, None] * parts.reshape(gains, points, -1)
    rows = parts.transpose(1, 2, 0).reshape(points, -1) if noise.gain_known else parts.sum(0)
    return laws.with_the_rest_revealed(rows, noise.points) if better else rows
