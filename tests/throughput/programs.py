"""The two throughputs by routes that share no code with the library."""

import cvxpy as cp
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


def offline_by_cvxpy(energy, battery, circuit=0.0, peak=None, gains=1.0, **storage):
    """The load that a silent node pays must be paid. `on` is the duty cycle."""
    n, retained = len(energy), 1 - storage.get("leak", 0)
    paid = node_by_loop(lambda *_: 0, energy, battery, **storage)[1]
    direct, stored, drawn, level, on, sent = (cp.Variable(n, nonneg=True) for _ in range(6))
    fullest = retained * cp.hstack([0, level[:-1]]) + storage.get("efficiency", 1) * stored
    limits = [direct + stored <= energy, level == fullest - drawn, on <= 1]
    limits += [paid + sent + circuit * on <= direct + drawn]
    limits += [level <= battery] if storage["harvest_first"] else [fullest <= battery, direct == 0]
    limits += [] if peak is None else [sent <= peak * on]
    nats = -cp.sum(cp.rel_entr(on, on + cp.multiply(gains, sent)))
    return cp.Problem(cp.Maximize(nats), limits).solve(solver=cp.CLARABEL) / n / np.log(4)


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


def radio_by_search(spending, gain, circuit, peak):
    """The Gaussian rate at the best of many duty cycles."""
    on = np.linspace(0, 1, 20_001)[1:, None]
    return (on * gaussian(gain * np.clip(spending / on - circuit, 0, peak))).max(0)


def node_on_a_lattice(units, battery, steps, gain_law, price, **node):
    """The best policy that leaves only multiples of 1 / steps. It pays the load first."""
    levels, load, kept = (
        np.arange(round(battery * steps) + 1) / steps,
        node["load"],
        node["efficiency"],
    )
    table = np.linspace(0, battery + len(units), 1501)
    rewards = []
    for gain in node["gains"]:
        earned = radio_by_search(table, gain, node["circuit"], node["peak"])
        for harvest in range(len(units)):
            held = (1 - node["leak"]) * levels[:, None]
            if node["harvest_first"]:
                spent = harvest - np.maximum(levels - held, (levels - held) / kept) - load
            else:
                spent = np.minimum(held + kept * harvest, battery) - levels - load
            short = np.where(levels == 0, earned[0] + price * spent / load, -np.inf)
            rewards.append(np.where(spent > -1e-12, np.interp(spent, table, earned), short))
    chances, values = np.outer(gain_law, units).ravel(), np.zeros(len(levels))
    while True:
        gain = chances @ (np.array(rewards) + values).max(-1) - values
        if np.ptp(gain) < 1e-8:
            return gain.mean()
        values += 0.7 * (gain - gain.mean())


def node_by_loop(policy, energy, battery, harvest_first=False, efficiency=1, leak=0, load=0):
    """For each interval: what the radio spent, the load that was paid, and the level after it."""
    level, rows = 0.0, []
    for step, harvest in enumerate(energy):
        outside = harvest * harvest_first
        level = min((1 - leak) * level + efficiency * (harvest - outside), battery)
        paid = min(load, level + outside)
        available = level + outside - paid
        spent = np.clip(policy(available, harvest, step), 0, available)
        spare = outside - paid - spent
        level = max(min(level + min(spare, efficiency * spare), battery), 0)
        rows.append((spent, paid, level))
    return np.transpose(rows)
