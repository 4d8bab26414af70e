"""Both ends for a memoryless channel W, in nats.

For an input distribution p within the budget, any test distribution r and any λ ≥ 0,

    I(p)  ≤  capacity  ≤  max over x of  D(W_x ‖ r) − λ (cost_x − budget).

With the mean harvest as the budget, the right side bounds a harvesting channel too. If W samples
Gaussian noise on a lattice, both ends move outwards by its `lattice_error`.
"""

import numpy as np
from flint import arb, fmpq

from ehjax.proofs.checker._balls import Ball, ball, contract, enclose, entropy, surprise
from ehjax.proofs.checker._channel import Channel
from ehjax.proofs.checker._evidence import Evidence
from ehjax.proofs.checker._gaussian import lattice_error
from ehjax.proofs.checker._harvesting import Harvesting
from ehjax.proofs.checker._laws import MAX_NUMBERS
from ehjax.proofs.checker._reading import Unproved, require


def memoryless_rate(channel: Channel, feedback: bool, evidence: Evidence) -> arb:
    rows = channel.rows()
    if rows.shape[0] > MAX_NUMBERS:
        raise ValueError(f"the channel has more than the limit of {MAX_NUMBERS:,} inputs")
    evidence.sizes["x"] = rows.shape[0]
    weights = np.array([fmpq(*w.as_integer_ratio()) for w in evidence.weights("law", "x")], object)
    if channel.overspent is not None:
        dear, spent = channel.overspent > 0, weights * channel.overspent
        debt, savings = spent[dear].sum(), -spent[~dear].sum()
        if debt > savings:  # make the dear inputs rarer, to meet the budget exactly
            weights[dear] *= savings / debt
    require(weights.sum() > 0, "its distribution has no input within the budget")
    law = enclose(weights / weights.sum())
    noise = contract("x,x->", law, entropy(rows, 1))
    return (entropy(contract("x,xy->y", law, rows), 0) - noise).least() - lattice_error(evidence)


def memoryless_bound(channel: Channel, feedback: bool, evidence: Evidence) -> arb:
    overspent = channel.overspent
    bound = _bound(channel.rows(), enclose(0 if overspent is None else overspent), evidence)
    return bound + lattice_error(evidence)


def infinite_storage_bound(channel: Channel, feedback: bool, evidence: Evidence) -> arb:
    """For any values v of the modes, the mean harvest is at most max E[units + v′ − v | mode]."""
    if not isinstance(channel, Harvesting):
        raise Unproved("only a harvesting channel has a mean harvest")
    require(channel.shown != "battery", "the battery tells the receiver more than the outputs")
    evidence.sizes["m"] = channel.modes
    values, arrivals = evidence.reals("values", "m"), enclose(channel.arrivals)
    income = (ball(values) - values[:, None])[..., None] + np.arange(arrivals.shape[2])
    budget = contract("mnk,mnk->m", arrivals, income).largest()
    return _bound(channel.noise.ball, ball(channel.costs) - enclose(budget), evidence)


def _bound(rows: Ball, overspent: Ball, evidence: Evidence) -> arb:
    evidence.sizes["y"] = rows.shape[1]
    costs = contract("y,xy->x", surprise(evidence.weights("test_law", "y"), 0), rows)
    return (costs - entropy(rows, 1) - overspent * evidence.weights("multiplier", "")).largest()
