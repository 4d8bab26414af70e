"""The paper's quantities by plain NumPy and SciPy routes that share nothing with the package."""

import numpy as np
from scipy.optimize import brentq, minimize, minimize_scalar
from scipy.special import entr, rel_entr


def bits(law, axis=None):
    return entr(np.asarray(law)).sum(axis) / np.log(2)


def peak(function):
    found = minimize_scalar(
        lambda p: -function(p), bounds=(1e-9, 1 - 1e-12), method="bounded", options={"xatol": 1e-12}
    )
    return max(-found.fun, function(1.0))


def genie(q, m):
    return peak(lambda p: q * (bits([p, 1 - p]) + p * np.log2(m)) / (q + p * (1 - q)))


def zero_storage(q, m):
    return peak(lambda p: bits([p * q, 1 - p * q]) - p * bits([q, 1 - q]) + p * q * np.log2(m))


def infinite_storage(q, m):
    return peak(lambda p: bits([p * q, 1 - p * q]) + p * q * np.log2(m))


def naive(q, m):
    def rate(p):
        full = q / (1 - (1 - p) * (1 - q))
        return bits([p * full, 1 - p * full]) - p * bits([full, 1 - full]) + p * full * np.log2(m)

    return peak(rate)


def iid_at(q, p, m=1):
    """Gaps between pulses are the sum of a wait for energy and a wait for an attempt."""
    slots = np.arange(1500)
    gaps = np.convolve(q * (1 - q) ** slots, p * (1 - p) ** slots)[: len(slots)]
    empty = (1 - q) ** (slots + 1)
    noise = p**2 * (1 - p) ** slots @ bits([empty, 1 - empty], 0)
    return (bits(gaps) + np.log2(m)) / (gaps @ (slots + 1)) - noise


def iid(q, m):
    return peak(lambda p: iid_at(q, max(p, 0.03), m))


def modulo(q, m, frames=range(2, 40)):
    def rate(frame):
        arrivals = np.arange(int(40 / q))
        waits = (np.arange(frame)[:, None] - arrivals) % frame + 1
        costs = (waits + arrivals) @ (q * (1 - q) ** arrivals)
        return brentq(lambda r: m * np.exp(-r * costs).sum() - 1, 1e-9, 9, xtol=1e-15) / np.log(2)

    return max(map(rate, frames))


def extended_rows(q, frame, symbols, slots):
    rows = np.zeros((symbols, slots))
    for u in range(symbols):
        times = np.arange(u, slots, frame)
        rows[u, times] = -np.diff((1 - q) ** np.append(0, times + 1))
    return rows


def extended_bracket(q, m, frame, steps=4000):
    """Blahut–Arimoto for information per unit time."""
    rows = extended_rows(q, frame, int(24 / min(q, 0.3)), int(45 / min(q, 0.3)))
    costs, law = rows @ np.arange(1, rows.shape[1] + 1), np.full(len(rows), 1 / len(rows))
    for _ in range(steps):
        gains = rel_entr(rows, law @ rows).sum(1) + np.log(m)
        rate = law @ gains / (law @ costs)
        law = np.maximum(law * np.exp(gains - rate * costs), 1e-200)
        law /= law.sum()
    return rate / np.log(2), (gains / costs).max() / np.log(2)


def leakage(q, m, horizon=45):
    """A general constrained solver on a horizon that is long enough for q ≥ 0.4."""
    t = np.arange(1, horizon + 1)
    arrival = q * (1 - q) ** (t - 1)
    leaked = bits([q, 1 - q]) / q - np.array([bits(arrival[:n] / arrival[:n].sum()) for n in t])

    def law(roots):
        return roots**2 / (roots @ roots)

    found = minimize(
        lambda x: -(bits(law(x)) - law(x) @ leaked + np.log2(m)) / (law(x) @ t),
        np.exp(-0.2 * t),
        method="SLSQP",
        constraints={"type": "ineq", "fun": lambda x: (arrival - law(x)).cumsum()[:20]},
        options={"ftol": 1e-14, "maxiter": 500},
    )
    return -found.fun
