"""The delay bound, in nats: max(Tv − v) over k clean outputs, a node n and a state s.

The symbol x earns

    E[−log r(Y_k | n, classes of Y_0 … Y_k−1) | z_0 … z_k−1, s, x] − H(Y | s, x).

In a flat index the newest clean output is the highest digit. docs/proofs.md says why it holds.
"""

from flint import arb

from ehjax.proofs.checker._balls import contract, entropy
from ehjax.proofs.checker._channel import Channel
from ehjax.proofs.checker._evidence import Evidence
from ehjax.proofs.checker._reading import afford, require
from ehjax.proofs.checker._window import clean_costs, read_contexts


def delay_bound(channel: Channel, feedback: bool, evidence: Evidence) -> arb:
    require(not feedback, "it does not hold with feedback")
    (kernel, _), (noise, _), misfit = channel.split(evidence)
    (s, x, z, _), y = kernel.shape, noise.shape[1]
    evidence.sizes.update(s=s, y=y)
    past, _, members, successors, costs = read_contexts(evidence)
    n, c = successors.shape
    entries = n * s * max(x, z, c) * max(z, c) ** past
    afford("the delay bound", entries, entries * (x * s + y + c * past))
    evidence.sizes.update(w=z**past)
    values = evidence.reals("values", "wns")

    by_class, costs = clean_costs(noise, members, costs, past)
    ahead = contract("oc,wnct->wont", by_class, values[:, successors]).reshape(z, -1, n, s)
    gains = contract("sxzt,zwnt->wnsx", kernel, ahead + costs.reshape(z, -1, n, 1))
    entropies = entropy(contract("sxz,zy->sxy", kernel.sum(3), noise), 2)
    return (gains - entropies - values[..., None]).largest() + misfit
