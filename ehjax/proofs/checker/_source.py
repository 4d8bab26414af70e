"""A lower bound on a source's rate, in nats: min(R + Pv − v) over the states X of a chain.

    R(X_0) = H(Y_k | Y_0 … Y_k−1, X_0) − E[−log Q(Y_j | Y_0 … Y_j−1, U_0 … U_j)]

for any distribution Q, and H(Y, S′ | S, U) may replace the second term. X is the source's memory h,
which is a history or is hidden, and the state. docs/lower-bounds.md says why it holds.
"""

import numpy as np
from flint import arb

from ehjax.proofs.checker._balls import (
    AT_ONCE,
    Ball,
    ball,
    contract,
    entropy,
    normalised,
    surprise,
)
from ehjax.proofs.checker._channel import Channel, driven_kernel, merged
from ehjax.proofs.checker._evidence import Evidence
from ehjax.proofs.checker._laws import block_laws
from ehjax.proofs.checker._reading import afford, require, whole

_MAX_SLOTS = 32


def source_rate(channel: Channel, feedback: bool, evidence: Evidence) -> arb:
    """`probs[h, w]` draws a letter w, which leads to the memory (h·|W| + w) mod |H|.

    Each input has the same number of letters, in a row: one in a Markov source, and one for each
    next memory in a hidden source.
    """
    kernel = merged(driven_kernel(channel, channel.symbol_kernel(), evidence), evidence).ball
    probs = normalised(evidence.weights("probs", "hw"), 1)
    mass, values = evidence.weights("mass", "hs"), evidence.reals("values", "hs")
    slots = whole(evidence.fields["output_slots"], "output_slots", 1, _MAX_SLOTS)
    noise_slots = whole(evidence.fields["noise_slots"], "noise_slots", 1, _MAX_SLOTS)
    h, w, s, u, y = (evidence.sizes[axis] for axis in "hwsuy")
    require(w in (u, u * h), f"the table 'probs' has {w} columns for {u} inputs")
    afford("the source", h * s * y * w * s, h * s * y**slots * (64 + max(u, w // u) * s // 2))
    noise_entries = max(s * y**noise_slots, h) * u**noise_slots
    afford("the source", noise_entries, noise_entries * s // 2)

    if w == u:
        following = np.arange(h * u).reshape(h, u) % h
        steps = contract("hu,suyt->hsyut", probs, kernel)
    else:  # the branches from each memory are then the next memories, and not the inputs
        following = np.tile(np.arange(h), (h, 1))
        steps = contract("hug,suyt->hsygt", probs.reshape(h, u, h), kernel)
    certain = ball(np.ones((h, s, 1)))
    surplus = _block_entropy(steps, following, certain, slots)
    surplus -= _block_entropy(steps, following, certain, slots - 1)
    # On a slow chain the values are huge, and only their differences keep the radius small.
    changes = ball(values[following][:, None]) - values[..., None, None]
    surplus += contract("hsut,hsut->hs", steps.sum(2), changes)

    inputs = first_input = probs.reshape(h, u, -1).sum(2)
    for _ in range(noise_slots - 1):
        if w == u:
            inputs = contract("hu,hua->hau", probs, inputs[following]).reshape(h, -1)
        else:
            inputs = contract("hug,ga->hau", probs.reshape(h, u, h), inputs).reshape(h, -1)
    block = block_laws(kernel, noise_slots)
    # Bayes' rule for `mass` makes the best Q. It may be rounded, since any Q is valid.
    mixed = np.einsum("sa,sapy->apy", mass.T @ inputs.mid, block.mid)
    by_window = contract("sa,ha->hs", (block * surprise(mixed, 2)).sum((2, 3)), inputs)
    with_states = contract("su,hu->hs", entropy(kernel, (2, 3)), first_input)
    return (surplus - by_window).least().max((surplus - with_states).least())


def _block_entropy(steps: Ball, following: np.ndarray, endings: Ball, slots: int) -> Ball:
    """−Σ p log p from each start, over `slots` outputs followed by one of some endings.

    `endings[h, s, e]` is the chance of each. With the empty ending alone this is an entropy.
    """
    histories, states, count = endings.shape
    if count > 1 and endings.mid.size * max(steps.shape[2:4]) > 2 * AT_ONCE:
        first, second = endings[..., : count // 2], endings[..., count // 2 :]
        part = _block_entropy(steps, following, first, slots)
        return part + _block_entropy(steps, following, second, slots)
    if slots == 0:
        return entropy(endings, 2)
    longer = contract("hsyut,hute->hsye", steps, endings[following])
    return _block_entropy(steps, following, longer.reshape(histories, states, -1), slots - 1)
