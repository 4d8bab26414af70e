"""The information of a real or complex AWGN output, with no bins and no code of ehjax."""

import numpy as np
from scipy.special import logsumexp


def information(law, points, sigma, gains=(1.0,), gain_law=None, gain_known=True, before=None):
    """In bits, by a quadrature around each amplitude."""
    law, points = np.asarray(law, float), np.asarray(points)
    gain_law = np.full(len(gains), 1 / len(gains)) if gain_law is None else np.asarray(gain_law)
    before = np.eye(len(points)) if before is None else np.asarray(before)
    if gain_known and len(gains) > 1:
        return gain_law @ [information(law, points, sigma, [g], before=before) for g in gains]
    means = np.outer(gains, points).ravel() / sigma
    mixing = np.hstack([chance * before for chance in gain_law])
    logs, weights = _around(means)
    mixed, nats = logsumexp(logs, -1, law @ mixing), 0.0
    for chance, row in zip(law, mixing, strict=True):
        if chance > 0:
            own = logsumexp(logs[row > 0], -1, row)
            nats += chance * row[row > 0] @ (own - mixed[row > 0]) @ weights
    return nats / np.log(2)


def divergences(law, points, sigma):
    """Of each point's output from the output under this distribution, in bits."""
    logs, weights = _around(np.asarray(points) / sigma)
    own = np.einsum("xzx->xz", logs)
    return (own - logsumexp(logs, -1, np.asarray(law))) @ weights / np.log(2)


def _around(means):
    """Log densities as [mean sent, noise, mean supposed], and the weight of each noise."""
    z = np.linspace(-10, 10, 401)
    if np.iscomplexobj(means):
        # Hermite's nodes, so that the rule is not that of the lattice under test.
        z, weights = np.polynomial.hermite_e.hermegauss(48 if len(means) > 16 else 160)
        z, weights = (z[:, None] + 1j * z).ravel(), np.outer(weights, weights).ravel()
        z, weights = z[weights > 1e-13], weights[weights > 1e-13]
    else:
        weights = np.exp(-(z**2) / 2)
    return -(abs(means[:, None, None] + z[:, None] - means) ** 2) / 2, weights / weights.sum()


def matrix_information(law, matrix):
    matrix = np.asarray(matrix)
    ratio = np.divide(matrix, law @ matrix, out=np.ones_like(matrix), where=matrix > 0)
    return law @ (matrix * np.log2(ratio)).sum(1)
