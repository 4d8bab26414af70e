"""The plan bound, in nats: max(Tv − v) over a plan for k slots, a belief β and a node n.

An action extends the plan to p, of k + 1 slots, and earns

    E[−log r(Y_k | n, classes of Y_0 … Y_k−1) | p, β] − H(Y_j | Y_0 … Y_j−1, p, β).

In a flat index the newest symbol is the highest digit. Only proofs up to version 3 use this bound.
"""

import itertools
from typing import NamedTuple

import numpy as np
from flint import arb

from ehjax.proofs.checker._balls import Ball, ball, blocks, concatenate, contract
from ehjax.proofs.checker._channel import Channel, every_action
from ehjax.proofs.checker._dual import read_splits
from ehjax.proofs.checker._evidence import Evidence
from ehjax.proofs.checker._laws import last_entropy
from ehjax.proofs.checker._reading import afford, require
from ehjax.proofs.checker._window import clean_costs, read_contexts

_MAX_PLANS = 2**18


class _Plans(NamedTuple):
    action: np.ndarray
    onward: np.ndarray  # the shorter plan that follows each symbol
    prefix: np.ndarray  # the plan without its last slot
    laws: Ball  # of the symbols sent, from each state


def plan_bound(channel: Channel, feedback: bool, evidence: Evidence) -> arb:
    require(not feedback, "it does not hold with feedback")
    clean, (noise, _), misfit = channel.split(evidence)
    kernel = every_action(channel, clean)
    (s, u, x, _), y = kernel.possible.shape, noise.shape[1]
    evidence.sizes.update(s=s, u=u, x=x, y=y)
    past, noise_slots, members, successors, costs = read_contexts(evidence)
    n, c = successors.shape
    lists = every_plan(kernel.ball, kernel.possible.sum((0, 3)) > 0, past + 1)
    action, onward, prefix, laws = lists[-1]
    evidence.sizes.update(w=len(lists[-2].action))
    beliefs, corners, weights, rest = read_splits(kernel.ball, evidence, "x")
    values, (b, _, _, k) = evidence.reals("values", "wbn"), corners.shape
    entries = max(len(action) * b * n, values.size * u * max(k, c), max(x, c) ** (past + 1) * n)
    block = b * max(x, y) ** noise_slots
    afford("the plan bound", max(entries, block), 64 * len(lists[noise_slots].action) * block)

    by_class, costs = clean_costs(noise, members, costs, past)
    gains = contract("bs,psn->pbn", beliefs, contract("an,psa->psn", costs.reshape(-1, n), laws))
    entropies = plan_entropies(lists, beliefs, noise, noise_slots)

    for symbol in range(x):
        ahead = contract("c,wbnc->wbn", by_class[symbol], values[..., successors])
        after = contract("buk,wbukn->uwbn", weights[:, :, symbol], ahead[:, corners[:, :, symbol]])
        after += contract("bus,wsn->uwbn", rest[:, :, symbol], ahead[:, :s])
        gains += after[action, onward[:, symbol]]
    return (gains - entropies[..., None] - values[prefix]).largest() + misfit


def plan_entropies(lists: list[_Plans], beliefs: Ball, noise: Ball, slots: int) -> Ball:
    """H(the last of a plan's first `slots` outputs | the others), for each plan and belief."""
    laws, block = lists[slots].laws, beliefs.shape[0] * max(noise.shape) ** slots
    parts = [_entropies(laws[some], beliefs, noise, slots) for some in blocks(laws.shape[0], block)]
    entropies = concatenate(parts, 0)
    for longer in lists[slots + 1 :]:
        entropies = entropies[longer.prefix]
    return entropies


def _entropies(laws: Ball, beliefs: Ball, noise: Ball, slots: int) -> Ball:
    (plans, states, _), (x, y) = laws.shape, noise.shape
    for slot in range(slots):
        laws = contract("xy,axr->ayr", noise, laws.reshape(plans * states * y**slot, x, -1))
    return last_entropy(contract("bs,psyr->pbry", beliefs, laws.reshape(plans, states, y, -1)))


def every_plan(kernel: Ball, sends: np.ndarray, slots: int) -> list[_Plans]:
    """The plans of 0, 1 … `slots` slots, each list in lexical order."""
    states, _, symbols, _ = kernel.shape
    none = np.zeros(1, int)
    lists, places = [_Plans(none, none, none, ball(np.ones((1, states, 1))))], {}
    for slot in range(1, slots + 1):
        shorter = lists[-1]
        count = sum(len(shorter.action) ** int(sent) for sent in sends.sum(1))
        if count > _MAX_PLANS:
            raise ValueError(f"the plan bound needs more than the limit of {_MAX_PLANS:,} plans")
        afford("the plan bound", count * states * symbols * max(symbols ** (slot - 1), states))
        plans = [
            (action, *after)
            for action, sent in enumerate(sends)
            for after in itertools.product(
                *(range(len(shorter.action) if one else 1) for one in sent)
            )
        ]
        # The prefix of the first plan in a list is the first in the list before.
        prefix = [
            places[plan[0], *shorter.prefix[list(plan[1:])]] if places else 0 for plan in plans
        ]
        places, table = {plan: place for place, plan in enumerate(plans)}, np.array(plans)
        action, onward = table[:, 0], table[:, 1:]
        laws = contract("spxt,pxtr->psrx", kernel[:, action], shorter.laws[onward])
        lists.append(_Plans(action, onward, np.array(prefix), laws.reshape(count, states, -1)))
    return lists
