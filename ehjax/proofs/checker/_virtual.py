"""Two bounds in which the receiver is told the modes and the harvests, in nats.

docs/upper-bounds.md says why they hold.
"""

import functools

import numpy as np
from flint import arb

from ehjax.proofs.checker._balls import Ball, ball, contract, normalised
from ehjax.proofs.checker._channel import Channel
from ehjax.proofs.checker._evidence import Evidence
from ehjax.proofs.checker._parts import Parts
from ehjax.proofs.checker._reading import afford, require


def virtual_bound(channel: Channel, feedback: bool, evidence: Evidence) -> arb:
    """The largest D(W_x ‖ r(· | mode, n)) + E v(next) − v(mode, level, n) of a feasible symbol."""
    parts = Parts(channel, evidence)
    evidence.sizes["m"] = parts.modes
    test_law, values = evidence.weights("test_law", "mny"), evidence.reals("values", "mln")
    after_output = normalised(evidence.weights("after_output", "mnyn"), 3)
    after_harvest = evidence.weights("after_harvest", "mhnn")
    rows = parts.rows(evidence)
    m, levels, n, x, y = (evidence.sizes[axis] for axis in "mlnxy")
    entries = m * n * max(levels, n) * max(x, len(rows))
    afford("the virtual battery", entries, entries * (n + y))

    moves = normalised(after_harvest[:, rows], 3)
    arriving = contract("mhnp,mkhp->mkhn", moves, values[:, parts.filled])
    sent = parts.before_harvest(arriving)[:, parts.stored]
    ahead = contract("mxnp,mlxp->mlnx", contract("xy,mnyp->mxnp", parts.noise, after_output), sent)
    rewards = parts.divergences(test_law.reshape(-1, y)).reshape(m, 1, n, x)
    return (rewards + ahead - values[..., None]).largest(parts.feasible[:, None])


def throughput_bound(channel: Channel, feedback: bool, evidence: Evidence) -> arb:
    """Each cell of the mean level has a line above the information plus the worth that is left.

    The bound is the most by which the mean of those lines exceeds the worth, at the end of a cell.
    """
    parts = Parts(channel, evidence)
    evidence.sizes["m"] = parts.modes
    worth, levels = evidence.reals("worth", "mb"), evidence.reals("levels", "b")
    full, top = len(parts.filled) - 1, len(parts.feasible) - 1
    spans = levels[0] == 0 < full == levels[-1] and (np.diff(levels) > 0).all()
    require(spans, "its levels do not rise from empty to full")
    evidence.sizes["c"] = len(levels) - 1
    entries = len(levels) * len(parts.units)
    afford("the throughput", entries * max(worth.shape), 8 * entries * worth.size)
    height, price = _lines(parts, evidence)
    profits = [
        (ball(own) - price[mode][..., None] * levels).upper().max(2)
        for mode, own in enumerate(worth)
    ]

    # The next mean level is at most the highest, and at most what came: either bound will do.
    is_full = levels[:-1, None] + parts.units >= top
    surpluses = []
    for end in slice(None, -1), slice(1, None):
        came = ball(np.where(is_full, top, levels[end, None])) + parts.units * ~is_full
        arriving = (height + np.array(profits) + price * came)[..., None]
        ceilings = parts.before_harvest(arriving, leaks=False)[..., 0]
        surpluses.append((ceilings - worth[:, end]).largest())
    return functools.reduce(arb.max, surpluses)


def _lines(parts: Parts, evidence: Evidence) -> tuple[Ball, Ball]:
    """By mode, cell and harvest, a mixture of two lines α + λg above the information at g."""
    prices, positions = evidence.weights("prices", "j"), evidence.weights("lines", "mch")
    positions = positions[..., parts.rows(evidence)]
    require(positions.max() <= len(prices) - 1, "a cell names a line that is not there")
    profits = (
        parts.divergences(evidence.weights("test_law", "jy")) - ball(prices[:, None]) * parts.costs
    )
    heights = profits.upper()[:, parts.feasible[-1]].max(1)
    below, above = np.floor(positions).astype(int), np.ceil(positions).astype(int)
    share = ball(positions - below)  # exact
    height, price = (
        ball(one[below]) + share * (ball(one[above]) - one[below]) for one in (heights, prices)
    )
    return height, price
