"""The AWGN channel with intersymbol interference (ISI)."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import ArrayLike, Float, Inexact

from ehjax.channels._channel import MAX_KERNEL_ENTRIES
from ehjax.channels._finite_state import FiniteStateChannel, Labels
from ehjax.channels._noisy import NoisyChannel
from ehjax.channels.noise._constellations import checked_points, finite_amplitudes, warn_of_iq_pairs
from ehjax.channels.noise._gaussian import GaussianNoise
from ehjax.core._checks import is_traced, within_limit

_MOST_TAPS = 64


def isi_channel(
    taps: Inexact[ArrayLike, "*batch k"] | Sequence[complex],
    sigma: Float[ArrayLike, "*batch"] | Sequence[float],
    points: Inexact[ArrayLike, "*batch x"] | Sequence[complex] = (-1, 1),
) -> NoisyChannel:
    """The output Y[t] = Σ taps[k] × points[X[t − k]] + sigma × N, complex if taps or points are.

    Its state is the symbols that the taps still hold, the oldest first. Every argument may have
    batch axes in front.

    Args:
        taps: The impulse response, beginning with the weight of the newest symbol. It is used as
            it is, and not scaled to unit energy.
        sigma: The standard deviation of the white Gaussian noise, in each real dimension.
        points: The amplitude of each symbol.
    """
    response, amplitudes = finite_amplitudes(taps, "taps"), checked_points(points)
    warn_of_iq_pairs(amplitudes, sigma, stacklevel=2)
    if response.ndim == 0:
        raise ValueError("taps must list the impulse response, such as [1, -1]; got one number")
    length, symbols = response.shape[-1], amplitudes.shape[-1]
    within_limit((length,), _MOST_TAPS, "the list of taps")
    states = symbols ** (length - 1)
    advice = f"; {length} taps on {symbols} points make {states:,} states, so use fewer"
    within_limit((states, symbols, symbols, states), MAX_KERNEL_ENTRIES, "the kernel", advice)

    patterns = np.array(list(itertools.product(range(symbols), repeat=length)))
    terms = amplitudes[..., patterns] * response[..., None, ::-1]
    if is_traced(terms) or terms.ndim > 2:
        levels, outputs = terms.sum(-1), np.arange(len(patterns))
    else:
        # Patterns of one level share an output. Traced levels may move apart, and so cannot.
        sums = [complex(math.fsum(row.real), math.fsum(row.imag)) for row in terms]
        levels, outputs = np.unique(sums, return_inverse=True)
        levels = levels if np.iscomplexobj(terms) else np.real(levels)
        levels = np.resize(levels, max(len(levels), 2))
    shape = states, symbols, levels.shape[-1], states
    within_limit(shape, MAX_KERNEL_ENTRIES, "the kernel", advice)
    kernel, number = np.zeros(shape), np.arange(len(patterns))
    kernel[number // symbols, number % symbols, outputs, number % states] = 1
    held = tuple(itertools.product(range(symbols), repeat=length - 1))
    labels = Labels(held, tuple(range(symbols)), tuple(range(shape[2])))
    clean = FiniteStateChannel(kernel)._with(_labels=labels)
    return NoisyChannel(clean, GaussianNoise(levels, sigma))
