"""The two throughputs by routes that share no code with the library."""

import numpy as np
from scipy.optimize import brentq, linprog


def gaussian(spending):
    return np.log2(1 + spending) / 2


def offline_by_linear_program(energy, battery, harvest_first, efficiency, pieces):
    """The offline throughput of the rate min over (intercept, slope) `pieces` of their lines."""
    n = len(energy)
    one, none, total = np.eye(n), np.zeros((n, n)), np.tril(np.ones((n, n)))
    # The variables: what each interval earns, spends at once, stores, and draws from the battery.
    rows = [np.hstack([one, -slope * one, none, -slope * one]) for _, slope in pieces]
    limits = [np.full(n, intercept) for intercept, _ in pieces]
    fullest = total if harvest_first else total - one
    rows += [
        np.hstack([none, one, one, none]),
        np.hstack([none, none, -efficiency * total, total]),
        np.hstack([none, none, efficiency * total, -fullest]),
    ]
    limits += [energy, np.zeros(n), np.full(n, battery)]
    bounds = [(None, None)] * n + [(0, None if harvest_first else 0)] * n + [(0, None)] * 2 * n
    costs = np.repeat([-1 / n, 0, 0, 0], n)
    return -linprog(costs, np.vstack(rows), np.concatenate(limits), bounds=bounds).fun


def offline_by_cvxpy(cp, energy, battery, harvest_first, efficiency):
    direct, stored, drawn = (cp.Variable(len(energy), nonneg=True) for _ in range(3))
    level = cp.cumsum(efficiency * stored - drawn)
    limits = [direct + stored <= energy, level >= 0]
    limits += [level <= battery] if harvest_first else [level + drawn <= battery, direct == 0]
    problem = cp.Problem(cp.Maximize(cp.sum(cp.log1p(direct + drawn))), limits)
    return problem.solve(solver=cp.CLARABEL) / len(energy) / np.log(4)


def full_recharge(chance, battery):
    """Water-filling over the intervals since the last recharge (arXiv 1511.00353)."""
    reached = chance * (1 - chance) ** np.arange(2000)

    def spending(water):
        return np.maximum(water * reached - 1, 0)

    water = brentq(lambda water: spending(water).sum() - battery, 0, 1e9, xtol=1e-13)
    return reached @ gaussian(spending(water))


def online_on_a_lattice(units, moves, battery, harvest_first, efficiency, steps, rate=gaussian):
    """The best policy that leaves only multiples of 1 / steps, by trying every one of them."""
    levels = np.arange(round(battery * steps) + 1) / steps
    change = levels - levels[:, None]
    rewards = []
    for harvest in range(units.shape[1]):
        if harvest_first:
            spent = harvest - np.where(change > 0, change / efficiency, change)
        else:
            spent = np.minimum(levels + efficiency * harvest, battery)[:, None] - levels
        rewards.append(np.where(spent > -1e-12, rate(np.maximum(spent, 0)), -np.inf))
    worth = np.zeros((len(units), len(levels)))
    while True:
        best = (np.array(rewards) + worth[:, None, None]).max(-1)
        gain = moves @ np.einsum("mk,mkb->mb", units, best) - worth
        if np.ptp(gain) < 1e-8:
            return gain.mean()
        worth += 0.7 * (gain - gain.mean())
