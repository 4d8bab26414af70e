"""Gaussian noise, and the finite matrices on either side of it, enclosed from its settings.

The evidence names cuts of the line. For a lower end the receiver quantises at them. For an upper
end they give a matrix from whose output a receiver could draw the real one. Without cuts it learns
nothing, or the point itself. docs/real-outputs.md derives both better channels.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from flint import arb, fmpq

from ehjax.proofs.checker._balls import concatenate, contract, enclose
from ehjax.proofs.checker._evidence import Evidence
from ehjax.proofs.checker._laws import MAX_NUMBERS, Chances, laws, rationals
from ehjax.proofs.checker._reading import flag, one_of, probability, rational, require, with_keys

_KEYS = "kind points sigma gains gain_law gain_known before erasure"
_MAX_DENSITIES = 4 * MAX_NUMBERS


def _entrywise(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return np.frompyfunc(function, 1, 1)


_balls, _exp, _erfc = map(_entrywise, (arb, arb.exp, arb.erfc))
_exact = _entrywise(lambda number: fmpq(*number.as_integer_ratio()))


class Gaussian:
    """Y = gain × points[Z] + σN, where `before` leads from the symbol to Z."""

    def __init__(self, fields: Any) -> None:
        one_of(fields, "kind", "the noise", ["GaussianNoise"])
        with_keys(fields, "the noise", _KEYS.split())
        self.points = rationals(fields["points"], "points", 1)
        self.sigma = rational(fields["sigma"], "sigma")
        gains, law, before, erasure = map(fields.get, ("gains", "gain_law", "before", "erasure"))
        self.gains = rationals([1] if gains is None else gains, "gains", 1)
        uniform = np.full(len(self.gains), fmpq(1, len(self.gains)), object)
        self.law = uniform if law is None else laws(law, "gain_law", 1)
        self.known = flag(fields["gain_known"], "gain_known") or len(self.gains) == 1
        self.before = None if before is None else laws(before, "before", 2)
        self.erasure = None if erasure is None else probability(erasure, "erasure")
        self.symbols = len(self.points if self.before is None else self.before)
        if not self.sigma > 0 or len(self.law) != len(self.gains):
            raise ValueError("sigma must be positive, and gain_law needs an entry for each gain")
        if self.before is not None and self.before.shape[1] != len(self.points):
            raise ValueError("before needs a column for each point")
        self._afford(len(self.points))

    def matrix(self, better: bool, evidence: Evidence) -> Chances:
        """Every entry counts as possible, so no transmitter knows an output without feedback."""
        if "cuts" not in evidence.fields:
            count = len(self.points)
            rows = enclose(np.eye(count, dtype=int) if better else np.ones((count, 1), int))
        else:
            rows = enclose(self._on_cuts(better, evidence))
        if self.before is not None:
            rows = contract("xz,zy->xy", enclose(self.before), rows)
        if self.erasure is not None:
            erased = enclose(np.full((self.symbols, 1), self.erasure, object))
            rows = concatenate([rows * enclose(1 - self.erasure), erased], 1)
        return Chances(rows, np.ones(rows.shape, bool))

    def _on_cuts(self, better: bool, evidence: Evidence) -> np.ndarray:
        by_ratio = len(self.points) == 2 and self.known
        evidence.sizes["B"] = len(self.gains) if self.known and not by_ratio else 1
        cuts = evidence.reals("cuts", "BT")
        require((np.diff(cuts) >= 0).all(), "its cuts are out of order")
        self._afford(cuts.shape[1])
        if by_ratio:
            masses = self._ratio_masses(_exact(cuts[0]))
            return _split_ratios(masses, _balls(cuts[0])) if better else masses
        means = self.gains[:, None] * self.points / self.sigma
        cuts, blocks = _exact(cuts) / self.sigma, means.reshape(len(cuts), -1)
        if better:
            require("pairs" in evidence.fields, "it names no pairs")
            evidence.sizes.update({"2": 2, "I": cuts.shape[1] - 1})
            pairs = _exact(evidence.reals("pairs", "B2I")) / self.sigma
            parts = [_split_densities(*block) for block in zip(blocks, cuts, pairs, strict=True)]
        else:
            parts = [_masses(t - x[:, None]) for x, t in zip(blocks, cuts, strict=True)]
        parts = np.reshape(parts, (*means.shape, -1)) * self.law[:, None, None]
        rows = (
            parts.transpose(1, 2, 0).reshape(len(self.points), -1) if self.known else parts.sum(0)
        )
        if not better:
            return rows
        first_equal = (self.points[:, None] == self.points).argmax(1)
        revealed = np.eye(len(rows), dtype=int)[first_equal].astype(object)
        return np.hstack([rows, (1 - rows.sum(1, keepdims=True)) * revealed])

    def _ratio_masses(self, levels: np.ndarray) -> np.ndarray:
        """The law of the log-likelihood ratio of two points, between these levels."""
        total: Any = 0
        for gain, chance in zip(self.gains, self.law, strict=True):
            half_gap = abs(gain * (self.points[1] - self.points[0])) / (2 * self.sigma)
            if half_gap > 0:
                masses = _masses(levels / (2 * half_gap) + np.array([[half_gap], [-half_gap]]))
            else:  # the ratio is 0, and a level there may send it either way
                below = [fmpq(int(level > 0) + int(level >= 0), 2) for level in levels]
                masses = np.tile(_balls(np.diff(np.array([0, *below, 1], object))), (2, 1))
            total = total + masses * chance
        return total

    def _afford(self, outputs: int) -> None:
        if max(len(self.gains) * len(self.points), self.symbols) * outputs > _MAX_DENSITIES:
            raise ValueError(f"the noise needs more than the limit of {_MAX_DENSITIES:,} densities")


def _masses(distances: np.ndarray) -> np.ndarray:
    """The normal law between rising distances, from the nearer tails to keep the digits."""
    above = np.asarray(distances > 0, bool)
    tails = _erfc(_balls(abs(distances)) / arb(2).sqrt()) / 2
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
    """φ, but for a factor that cancels."""
    return _exp(_balls(-(distances**2) / 2))
