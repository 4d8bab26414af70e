"""The information of a complex AWGN output, by the trapezoid rule with a bound on its error.

Let σ = 1, and let the amplitude a give the node k of a square lattice of spacing h with the
probability h² φ(k − a), where φ is the density of the noise. For h ≤ ½ and *every* distribution of
the input X, whatever the constellation,

    |I(X; Y) − I(X; K)|  ≤  5.2 h⁸ nats.

So their capacities differ by no more, with or without a budget. Only the nodes near an amplitude
are kept. Merging the others gives a worse channel, and revealing the point there a better one.
docs/real-outputs.md derives the bound, from Poisson's summation formula.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ehjax.channels.noise._quantisers import normal_density

_ERROR_BITS = 5.2 / math.log(2)  # times h⁸


class Lattice(NamedTuple):
    """Which finite channel samples the density of a complex output."""

    spacing: float  # h, in standard deviations
    radius: int  # in steps: the nodes this close to an amplitude are kept
    nodes: int  # room for those of all amplitudes together
    better: bool = False

    @property
    def error(self) -> float:
        """The bound above, in bits."""
        return _ERROR_BITS * self.spacing**8


def lattice_for(width: float, count: int, known: Any, room: int) -> Lattice | None:
    """For a bracket of `width` bits on `count` amplitudes, perhaps `known` at σ = 1, if it fits.

    The error of the rule takes 60% of the width, and the nodes that are left out about 25%.
    """
    spacing = min((0.3 * width / _ERROR_BITS) ** (1 / 8), 0.5)
    radius = math.ceil(math.sqrt(2 * math.log(4 * math.log2(count) / width)) / spacing)
    needed = apart = count * len(_disc(radius))
    if known is not None:
        with np.errstate(over="ignore"):
            box = np.ptp([known.real, known.imag], axis=-1) / spacing + 2 * radius + 2
            needed = min(apart, box.prod(0).max(initial=1))
    # A power of four, so that similar channels share their compiled programs.
    nodes = min(4 ** math.ceil(math.log(needed, 4)), apart, room)
    return Lattice(spacing, radius, nodes) if needed <= room else None


def sampled(amplitudes: Complex[Array, " a"], lattice: Lattice) -> Float[Array, "a node"]:
    """The probability of each node that is kept, at σ = 1."""
    steps = amplitudes / lattice.spacing
    nearest = jnp.round(jax.lax.stop_gradient(steps))
    nodes = jnp.unique(nearest[:, None] + _disc(lattice.radius), size=lattice.nodes)
    # Spare room is filled with copies of the first node, which must not count again.
    weights = (nodes != nodes[0]).at[0].set(True) * lattice.spacing**2 / (2 * math.pi)
    return weights * normal_density(
        (nodes.real - steps.real[:, None]) * lattice.spacing,
        (nodes.imag - steps.imag[:, None]) * lattice.spacing,
    )


def _disc(radius: int) -> Complex[np.ndarray, " node"]:
    axis = np.arange(-radius, radius + 1)
    return (axis[:, None] + 1j * axis)[axis[:, None] ** 2 + axis**2 <= radius**2]
