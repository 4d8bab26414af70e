"""Results for a continuous output, from the finite channels on either side of it.

A receiver can quantise the output, and can draw it from that of a better channel. By the data
processing inequality, a rate or a capacity is at least that of the first and at most that of the
second. A complex output needs too many bins to close a bracket, so a lattice samples it instead.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Concatenate, Literal, NamedTuple, ParamSpec, cast

import jax
import jax.numpy as jnp
import numpy as np

from ehjax.channels._batching import check_channel
from ehjax.channels._channel import MAX_KERNEL_ENTRIES, Channel
from ehjax.channels._parameters import known_copy, map_grid, one_by_one
from ehjax.channels.noise._gaussian import MAX_BINS, Binning, GaussianNoise
from ehjax.channels.noise._lattice import Lattice, lattice_for
from ehjax.channels.noise._quantisers import spread
from ehjax.core._checks import known_value, tolerance, within_limit
from ehjax.core._derivatives import with_gradient_of
from ehjax.core._precision import under_transformation
from ehjax.core._result import Result

Args = ParamSpec("Args")
Solver = Callable[Concatenate[Any, Args], Result]
Quote = Literal["lower", "upper"]

# In bits: the widest brackets that count as closed by default, for a real and a complex output.
CLOSING_TOL, COMPLEX_TOL = 1e-5, 1e-3
MAX_DENSITIES = 2**27  # amplitudes × outputs, where a user fixes the bins


class Resolution(NamedTuple):
    """How many outputs the finite channels get. It sets a bracket's width, and never its truth."""

    gap: float = 2.0  # for two points the sides are at most about gap / bins² bits apart
    # In standard deviations: the spread of points that needs no more bins than two points do, and
    # the length that the cuts cover beyond any spread.
    usual_spread: float = 2.0
    margins: float = 4.0
    entries: int = 2**22  # of a kernel, or of the densities that make a matrix
    batch_entries: int = 2**26  # of all the kernels of a batch
    fewest_outputs: int = 32  # even if the kernel then has more entries
    cells_per_bin: int = 32  # a complex output has at most this many cells for each bin asked for
    refinements: int = 2  # doublings of the bins, while a bracket is too wide
    few_amplitudes: int = 16  # so many complex ones close as far as real ones do, by default
    widest_lattice: float = 2**-4  # bits; past this, bins do as well


_RESOLUTION = Resolution()


class Sides(NamedTuple):
    """A worse and a better finite channel. An information rate is within `error` bits of theirs."""

    worse: Any
    better: Any
    error: float = 0.0

    def enclose(
        self, solve: Callable[[Any], Result], *, quote: Quote = "lower", tol: Any = None
    ) -> Result:
        """The bracket on an information rate that `solve` computes for a finite channel."""
        # One after the other, so that their working memory does not add up.
        below, above = (jax.block_until_ready(solve(side)) for side in (self.worse, self.better))
        if self.error:
            most = jnp.where(self.better._is_mute, 0, math.log2(self.better.feasible.shape[1]))
            lower = with_gradient_of(jnp.maximum(below.lower - self.error, 0), below.lower)
            below = dataclasses.replace(below, value=lower, lower=lower)
            above = dataclasses.replace(above, upper=jnp.minimum(above.upper + self.error, most))
        return between(below, above, quote=quote, tol=tol)


def binning_like(
    channel: Channel,
    bins: int,
    better: bool,
    entries: int = _RESOLUTION.entries,
    outputs: int = MAX_KERNEL_ENTRIES,
    *,
    needs_kernel: bool = True,
) -> Binning:
    """What serves a checked channel as `bins` serve two points, in tables of about `entries`."""
    noise: Any = channel._gaussian
    points = np.shape(noise.points)[-1]
    if noise.bins is not None:
        sizes = points, noise._gain_count, noise.bins**noise._axes
        within_limit(sizes, MAX_DENSITIES, "points × gains × bins", "; use fewer bins")
        return Binning(noise.bins, better)
    most = min(_most_outputs(channel, entries, _rows(channel, needs_kernel)), outputs)
    spare = most - (noise.erasure is not None) - points * (not noise._cuts_ratios)
    most = max(min(spare // noise._blocks, entries // (points * noise._gain_count), MAX_BINS), 0)
    if noise._axes == 2:
        most = math.isqrt(min(most, _RESOLUTION.cells_per_bin * bins))
    if not noise._cuts_ratios:
        count, known = _standard_amplitudes(noise)
        length = spread(None if known is None else np.stack([known.real, known.imag]), count)
        more = (length + _RESOLUTION.margins) / (_RESOLUTION.usual_spread + _RESOLUTION.margins)
        bins *= 2 ** max(math.ceil(math.log2(more)), 0)
    return Binning(max(min(bins, most), 2), better)


def lattice_like(
    channel: Channel, tol: Any, rows: int, entries: int = _RESOLUTION.entries
) -> Lattice | None:
    """One for `tol`, or the finest that fits a table of so many rows. None if bins should serve."""
    noise: Any = channel._gaussian
    if noise._axes == 1 or noise.bins is not None:
        return None
    count, known = _standard_amplitudes(noise)
    most = min(_most_outputs(channel, entries, rows), entries // count) // noise._blocks
    width = 2 ** math.floor(math.log2(_known_width(tol)))
    while width <= _RESOLUTION.widest_lattice:
        if lattice := lattice_for(width, count, known, most):
            return lattice
        width *= 2
    return None


def binned(channel: Channel, binning: Binning | Lattice | None) -> Any:
    """A checked channel with the named finite matrix in place of its Gaussian noise, if any."""
    noise: Any = channel._gaussian
    return channel if binning is None else channel._through(noise._matrices(binning))


def on_either_side(channel: Channel, bins: int, **limits: Any) -> tuple[Any, Any]:
    """The quantiser and the better channel. Only the first carries derivatives."""
    worse, better = (binning_like(channel, bins, side, **limits) for side in (False, True))
    return binned(channel, worse), binned(jax.lax.stop_gradient(channel), better)


def closest_sides(
    channel: Channel, tol: Any, rows: int | None = None, entries: int = _RESOLUTION.entries
) -> Sides:
    """About `tol` apart, for the information of one slot or a rate without feedback.

    The largest table has so many `rows` for each output; by default it is the kernel.
    """
    lattice = lattice_like(channel, tol, rows or _rows(channel, True), entries)
    if lattice is None:
        limits = {"entries": entries, "needs_kernel": rows is None}
        return Sides(*on_either_side(channel, bins_for(tol), **limits))
    better = binned(jax.lax.stop_gradient(channel), lattice._replace(better=True))
    return Sides(binned(channel, lattice), better, lattice.error)


def bins_for(tol: Any) -> int:
    """For two points."""
    return 2 ** math.ceil(math.log2(_RESOLUTION.gap / _known_width(tol)) / 2)


def default_width(noise: GaussianNoise) -> float:
    """The width to aim at, unless the user gives a `tol`."""
    amplitudes = np.shape(noise.points)[-1] * noise._gain_count
    is_cheap = noise._axes == 1 or amplitudes <= _RESOLUTION.few_amplitudes
    return CLOSING_TOL if is_cheap else COMPLEX_TOL


def between(worse: Result, better: Result, *, quote: Quote = "lower", tol: Any = None) -> Result:
    """The lower end and the optimiser of one result, and the upper end of the other."""
    lower, upper = worse.lower, with_gradient_of(better.upper, worse.upper)
    narrow = True if tol is None else upper - lower <= tol
    return Result(
        value=worse.value if quote == "lower" else upper,
        lower=lower,
        upper=upper,
        stderr=jnp.maximum(worse.stderr, better.stderr),
        converged=worse.converged & better.converged & (lower <= upper) & narrow,
        params=worse.params,
    )


def closes_for_real_outputs(
    quote: Quote, *, rows: Callable[[Any], int | None] = lambda _: None
) -> Callable[[Solver[Args]], Solver[Args]]:
    """Extend to Gaussian noise a function that maximises the information of one slot, to `tol`.

    One that builds no kernel says how many `rows` its matrix has for a channel.
    """

    def extend(function: Solver[Args]) -> Solver[Args]:
        @functools.wraps(function)
        def extended(channel: Any, *args: Args.args, **kwargs: Args.kwargs) -> Result:
            if getattr(channel, "_gaussian", None) is None:
                return function(channel, *args, **kwargs)
            tol, any_keywords = kwargs.pop("tol", None), cast(Callable[..., Result], function)

            def solve(finite: Channel, tol: Any) -> Result:
                return any_keywords(finite, *args, tol=tol, **kwargs)

            return _closed(solve, check_channel(channel), quote, tol, rows)

        return extended

    return extend


def _closed(
    solve: Callable[..., Result], channel: Any, quote: Quote, tol: Any, rows: Callable[[Any], Any]
) -> Result:
    noise = channel._gaussian
    limit = wanted = default_width(noise) if tol is None else tolerance(tol)
    if tol is None:
        # Bins of the user's own choice set the width, which is then no failure.
        limit = None if noise.bins else CLOSING_TOL if noise._axes == 1 else COMPLEX_TOL

    def on(part: Channel, width: Any) -> Result:
        sides = closest_sides(part, width, rows(part))
        return sides.enclose(functools.partial(solve, tol=wanted), quote=quote, tol=limit)

    if noise._axes == 2:
        # One lattice may fill the memory allowed, so the channels of a batch take turns.
        in_turns = jax.lax.map if under_transformation() or 0 in channel._grid else one_by_one
        return map_grid(in_turns, lambda single: on(single, wanted), channel)
    # Double the bins while the bracket is too wide and the limits allow more.
    binning = functools.partial(binning_like, channel, needs_kernel=rows(channel) is None)
    result = on(channel, width := _known_width(wanted))
    for _ in range(_RESOLUTION.refinements):
        too_wide = known_value(result.upper - result.lower > wanted)
        finer = binning(bins_for(width / 4), False) != binning(bins_for(width), False)
        if too_wide is None or not too_wide.any() or not finer:
            break
        result = on(channel, width := width / 4)
    return result


def _known_width(tol: Any) -> float:
    """At most the width of 16 bins. A traced tolerance cannot set a size, and gets the default."""
    known = None if tol is None else known_value(tolerance(tol))
    return CLOSING_TOL if known is None else min(max(float(known), 1e-16), _RESOLUTION.gap / 16**2)


def _rows(channel: Channel, needs_kernel: bool) -> int:
    """The entries for each output, of the kernel or of the noise matrix."""
    states, symbols = channel.feasible.shape
    return symbols * (states**2 * channel._seen_count if needs_kernel else 1)


def _most_outputs(channel: Channel, entries: int, rows: int) -> int:
    each = min(entries, _RESOLUTION.batch_entries // max(math.prod(channel._grid), 1))
    return min(max(each // rows, _RESOLUTION.fewest_outputs), MAX_KERNEL_ENTRIES // rows)


def _standard_amplitudes(noise: GaussianNoise) -> tuple[int, Any]:
    """How many amplitudes share a set of outputs, and their values at σ = 1 unless traced."""
    count = np.shape(noise.points)[-1] * noise._gain_count // noise._blocks
    if (known := known_copy(noise)) is None:
        return count, None
    with np.errstate(all="ignore"):
        standard = np.nan_to_num(known._amplitudes() / known.sigma[..., None, None])
    return count, standard.reshape(-1, count)
