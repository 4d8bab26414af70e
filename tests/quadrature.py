"""The information of Gaussian noise with a real output, with no bins and no code of ehjax."""

import numpy as np
from scipy.special import logsumexp


def information(law, points, sigma, gains=(1.0,), gain_law=None, gain_known=True, before=None):
    """In bits, by the trapezoid rule around each amplitude, which converges geometrically."""
    law, points = np.asarray(law, float), np.asarray(points, float)
    gain_law = np.full(len(gains), 1 / len(gains)) if gain_law is None else np.asarray(gain_law)
    before = np.eye(len(points)) if before is None else np.asarray(before)
    if gain_known and len(gains) > 1:
        return gain_law @ [information(law, points, sigma, [g], before=before) for g in gains]
    means = np.outer(gains, points).ravel() / sigma
    mixing = np.hstack([chance * before for chance in gain_law])
    z = np.linspace(-10, 10, 401)
    weights = np.exp(-(z**2) / 2) / np.exp(-(z**2) / 2).sum()
    logs = -((means[:, None, None] + z[:, None] - means) ** 2) / 2
    mixed, nats = logsumexp(logs, -1, law @ mixing), 0.0
    for chance, row in zip(law, mixing, strict=True):
        if chance > 0:
            own = logsumexp(logs[row > 0], -1, row)
            nats += chance * row[row > 0] @ (own - mixed[row > 0]) @ weights
    return nats / np.log(2)


def matrix_information(law, matrix):
    matrix = np.asarray(matrix)
    ratio = np.divide(matrix, law @ matrix, out=np.ones_like(matrix), where=matrix > 0)
    return law @ (matrix * np.log2(ratio)).sum(1)
