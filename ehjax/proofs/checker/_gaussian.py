"""Gaussian noise, and the finite matrices on either side of it, enclosed from its settings.

The evidence names cuts of the line. For a lower end the receiver quantises at them. For an upper
end they give a matrix from whose output a receiver could draw the real one. Without cuts it learns
nothing, or the point itself. Evidence about a memoryless channel may name a lattice instead, whose
information is within `lattice_error` of the true one. docs/real-outputs.md derives all three.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from flint import arb, fmpq

from ehjax.proofs.checker._balls import Ball, ball, concatenate, contract, enclose
from ehjax.proofs.checker._evidence import Evidence
from ehjax.proofs.checker._laws import MAX_NUMBERS, Chances, laws, rationals
from ehjax.proofs.checker._reading import flag, one_of, probability, rational, require, with_keys

_KEYS = "kind points sigma gains gain_law gain_known before erasure"
_PARTS = "real", "imag"
_MAX_DENSITIES = 4 * MAX_NUMBERS


def _entrywise(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return np.frompyfunc(function, 1, 1)


_balls, _exp, _erfc = map(_entrywise, (arb, arb.exp, arb.erfc))
_exact = _entrywise(lambda number: fmpq(*number.as_integer_ratio()))
_nearest = _entrywise(lambda number: int((number + fmpq(1, 2)).floor()))


class Gaussian:
    """Y = gain × points[Z] + σN, where `before` leads from the symbol to Z.

    `points` and `gains` hold the real parts, and then the imaginary ones.
    """

    def __init__(self, fields: Any) -> None:
        one_of(fields, "kind", "the noise", ["GaussianNoise"])
        with_keys(fields, "the noise", _KEYS.split())
        self.points = _parts(fields["points"], "points")
        self.sigma = rational(fields["sigma"], "sigma")
        gains, law, before, erasure = map(fields.get, ("gains", "gain_law", "before", "erasure"))
        self.gains = _parts([1] if gains is None else gains, "gains")
        self.is_complex = isinstance(fields["points"], dict) or isinstance(gains, dict)
        self.count, gain_count = self.points.shape[1], self.gains.shape[1]
        uniform = np.full(gain_count, fmpq(1, gain_count), object)
        self.law = uniform if law is None else laws(law, "gain_law", 1)
        self.known = flag(fields["gain_known"], "gain_known") or gain_count == 1
        self.before = None if before is None else laws(before, "before", 2)
        self.erasure = None if erasure is None else probability(erasure, "erasure")
        self.symbols = self.count if self.before is None else len(self.before)
        if not self.sigma > 0 or len(self.law) != gain_count:
            raise ValueError("sigma must be positive, and gain_law needs an entry for each gain")
        if self.before is not None and self.before.shape[1] != self.count:
            raise ValueError("before needs a column for each point")
        self._afford(self.count)
        (a, b), (c, d) = self.gains[..., None], self.points
        self.means = np.stack([a * c - b * d, a * d + b * c]) / self.sigma  # [axis, gain, point]

    def matrix(self, better: bool, evidence: Evidence) -> Chances:
        """Every entry counts as possible, so no transmitter knows an output without feedback."""
        if "lattice" in evidence.fields:
            rows = self._with_rest(self._on_lattice(*_lattice(evidence)), revealed=better)
        elif "cuts" in evidence.fields:
            rows = enclose(self._on_cuts(better, evidence))
        else:
            rows = ball(np.eye(self.count) if better else np.ones((self.count, 1)))
        if self.before is not None:
            rows = contract("xz,zy->xy", enclose(self.before), rows)
        if self.erasure is not None:
            erased = enclose(np.full((self.symbols, 1), self.erasure, object))
            rows = concatenate([rows * enclose(1 - self.erasure), erased], 1)
        return Chances(rows, np.ones(rows.shape, bool))

    def _on_cuts(self, better: bool, evidence: Evidence) -> np.ndarray:
        by_ratio = self.count == 2 and self.known
        axes = 2 if self.is_complex and not by_ratio else 1
        evidence.sizes["B"] = axes * len(self.law) if self.known and not by_ratio else axes
        cuts = evidence.reals("cuts", "BT")
        require((np.diff(cuts) >= 0).all(), "its cuts are out of order")
        self._afford(cuts.shape[1] ** axes)
        if by_ratio:
            masses = self._ratio_masses(_exact(cuts[0]))
            return _split_ratios(masses, _balls(cuts[0])) if better else masses
        cuts, blocks = _exact(cuts) / self.sigma, self.means[:axes].reshape(len(cuts), -1)
        if better:
            require("pairs" in evidence.fields, "it names no pairs")
            evidence.sizes.update({"2": 2, "I": cuts.shape[1] - 1})
            pairs = _exact(evidence.reals("pairs", "B2I")) / self.sigma
            parts = [_split_densities(*block) for block in zip(blocks, cuts, pairs, strict=True)]
        else:
            parts = [_masses(t - x[:, None]) for x, t in zip(blocks, cuts, strict=True)]
        parts, *imaginary = np.reshape(parts, (axes, len(self.law), self.count, -1))
        if imaginary:  # the noise on the two axes is independent
            parts = parts[..., None] * imaginary[0][:, :, None]
        parts = parts.reshape(len(self.law), self.count, -1) * self.law[:, None, None]
        rows = parts.transpose(1, 2, 0).reshape(self.count, -1) if self.known else parts.sum(0)
        if not better:
            return rows
        return np.hstack([rows, (1 - rows.sum(1, keepdims=True)) * self._names().astype(object)])

    def _on_lattice(self, spacing: fmpq, radius: int) -> Ball:
        """h² φ(node − mean), at the nodes within `radius` steps of one that is nearest a mean."""
        self._afford(radius**2)
        steps, axis = self.means / spacing, np.arange(-radius, radius + 1)
        require((abs(steps) < 2**50).all(), "its nodes are too many steps from 0")
        disc = (axis[:, None] + 1j * axis)[axis[:, None] ** 2 + axis**2 <= radius**2]
        nearest, parts, outputs = _nearest(steps).astype(float), [], 0
        for gains in np.split(np.arange(len(self.law)), len(self.law) if self.known else 1):
            nodes = np.unique((nearest[0, gains] + 1j * nearest[1, gains])[..., None] + disc)
            self._afford((outputs := outputs + len(nodes)) // (len(self.law) // len(gains)))
            real, imaginary = (
                _sampled(steps[axis, gains], places, spacing)
                for axis, places in enumerate([np.real(nodes), np.imag(nodes)])
            )
            parts.append(contract("g,gzy->zy", enclose(self.law[gains]), real * imaginary))
        return concatenate(parts, 1)

    def _with_rest(self, rows: Ball, revealed: bool) -> Ball:
        """What each row lacks goes to one more output, or to one that reveals its point."""
        rest = ball(np.ones((self.count, 1))) - rows.sum(1, keepdims=True)
        return concatenate([rows, rest * self._names() if revealed else rest], 1)

    def _names(self) -> np.ndarray:
        """An output for each point, which equal points share."""
        first_equal = (self.points[..., None] == self.points[:, None]).all(0).argmax(1)
        return np.eye(self.count, dtype=int)[first_equal]

    def _ratio_masses(self, levels: np.ndarray) -> np.ndarray:
        """The distribution of the log-likelihood ratio of two points, between these levels."""
        total: Any = 0
        for (real, imaginary), weight in zip(np.diff(self.means).T[0], self.law, strict=True):
            if real or imaginary:
                gap = arb(real**2 + imaginary**2).sqrt()
                masses = _masses(_balls(levels) / gap + np.array([[gap / 2], [-gap / 2]]))
            else:  # the ratio is 0, and a level there may send it either way
                below = [fmpq(int(level > 0) + int(level >= 0), 2) for level in levels]
                masses = np.tile(_balls(np.diff(np.array([0, *below, 1], object))), (2, 1))
            total = total + masses * weight
        return total

    def _afford(self, outputs: int) -> None:
        if max(len(self.law) * self.count, self.symbols) * outputs > _MAX_DENSITIES:
            raise ValueError(f"the noise needs more than the limit of {_MAX_DENSITIES:,} densities")


def lattice_error(evidence: Evidence) -> arb:
    """The most nats by which sampling the density changes the information of any input."""
    return arb(fmpq(26, 5) * _lattice(evidence)[0] ** 8 if "lattice" in evidence.fields else 0)


def _lattice(evidence: Evidence) -> tuple[fmpq, int]:
    """The spacing h and the radius. For h ≤ ½ the nodes sum to 1 within 1e-33, inside any ball."""
    evidence.sizes["2"] = 2
    spacing, radius = evidence.reals("lattice", "2").tolist()
    require(0 < spacing <= 0.5 and radius >= 0, "its lattice needs a spacing of at most 1/2")
    return fmpq(*spacing.as_integer_ratio()), int(radius)


def _sampled(steps: np.ndarray, places: np.ndarray, spacing: fmpq) -> Ball:
    """h φ(h (place − step)) along one axis, with the places last."""
    distinct, index = np.unique(places, return_inverse=True)
    densities = _density((_exact(distinct) - steps[..., None]) * spacing)
    return enclose(densities * (spacing / (2 * arb.pi()).sqrt()))[..., index]


def _parts(numbers: Any, name: str) -> np.ndarray:
    if isinstance(numbers, dict):
        return rationals([with_keys(numbers, name, _PARTS)[part] for part in _PARTS], name, 2)
    return rationals(numbers, name, 1) * np.array([[1], [0]], object)


def _masses(distances: np.ndarray) -> np.ndarray:
    """The probabilities between rising distances, from the nearer tails to keep the digits."""
    above = np.asarray(distances > 0, bool)
    tails = _erfc(_balls(np.where(above, distances, -distances)) / arb(2).sqrt()) / 2
    # Φ is the signed tail, and 1 more above the mean.
    crossing = np.diff(above.astype(int), prepend=0, append=1).astype(object)
    return np.diff(np.where(above, -tails, tails), prepend=0, append=0) + crossing


def _split_ratios(masses: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Each interval's mass goes to the likelihood ratios at its ends, 0 and ∞ included."""
    ratios = _exp(levels)
    require(all(np.diff(levels) > 0), "its cuts repeat")
    low, high = np.array([1, *np.ones_like(ratios), 0]), np.array([0, *ratios, 1])
    step = high[1:] * low[:-1] - high[:-1] * low[1:]
    upward = (masses[1] * low[:-1] - masses[0] * high[:-1]) / step
    downward = (masses[0] * high[1:] - masses[1] * low[1:]) / step
    return np.stack([low, high]) * (np.append(downward, 0) + np.append(0, upward))


def _split_densities(means: np.ndarray, nodes: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Between nodes l < r, a(y) φ(l − x) + b(y) φ(r − x) equals φ(y − x) at the pair x = m, n.

    Elsewhere it is too large by at most the factor exp(max((x − m)(x − n), 0) (r − l)² / 8). An
    interval whose pair does not rise is left out.
    """
    weights = np.zeros(len(nodes), object)
    excess = np.full((len(means), len(nodes)), fmpq(0), object)
    for place in np.flatnonzero((pairs[0] < pairs[1]) & (np.diff(nodes) > 0)):
        ends, (m, n) = slice(place, place + 2), pairs[:, place]
        distances = nodes[ends] - pairs[:, place, None]
        (from_m, from_n), ((lm, rm), (ln, rn)) = _masses(distances)[:, 1], _density(distances)
        solved = np.array([from_m * rn - from_n * rm, from_n * lm - from_m * ln])
        weights[ends] += solved / (lm * rn - ln * rm)
        bound = (means - m) * (means - n) * (np.diff(nodes[ends]) ** 2 / 8)
        excess[:, ends] = np.maximum(excess[:, ends], bound[:, None])
    return weights * _exp(_balls(-((nodes - means[:, None]) ** 2) / 2 - excess))


def _density(distances: np.ndarray) -> np.ndarray:
    """φ, without its constant factor."""
    return _exp(_balls(-(distances**2) / 2))
