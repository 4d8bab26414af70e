"""The search for a good delay bound. It need not be right.

`_judge` defines the decision process, and `common._soft_game` descends its gain.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ehjax.core._checks import at_hand
from ehjax.core._entropy import entropy_nats
from ehjax.finite_state.common._output_classes import output_classes
from ehjax.finite_state.common._q_graph import Report
from ehjax.finite_state.upper._soft_game import Logits, SoftGame, descend
from ehjax.finite_state.upper.window._contexts import context_graph
from ehjax.finite_state.upper.window._judge import WindowProof, before_noise
from ehjax.finite_state.upper.window._search import WindowSizes

Kernel = Float[Array, "s x z s"]
Noise = Float[Array, "z y"]
PerState = Float[Array, "window n s"]
PerAction = Float[Array, "x window n s"]


def search_delay(
    kernel: Kernel,
    noise: Noise,
    driven: Float[Array, "s u y s"],
    sizes: WindowSizes,
    report: Report | None,
) -> tuple[Float[Array, ""], WindowProof]:
    """`kernel` is that of the clean outputs, and `driven` that of the strategies and the noise."""
    window, nodes, evaluations = sizes
    classes = output_classes(at_hand(driven), window.classes)
    successors = context_graph(driven, classes, window.classes, nodes)
    by_class = at_hand(noise) @ (1.0 * (classes[:, None] == np.arange(window.classes)))
    game = _DelayGame(window.past, kernel, noise, by_class, np.eye(len(successors))[successors])
    states = len(noise) ** window.past, len(successors), len(kernel)
    logits = noise.shape[1], window.classes**window.past * len(successors)
    bound, values, test_law = descend(game, states, logits, evaluations, report)
    return bound, WindowProof._make((classes, successors, test_law, values))


class _DelayGame(SoftGame):
    kernel: Kernel
    noise: Noise
    by_class: Float[Array, "z class"]
    node_moves: Float[np.ndarray, "n class n"]

    def rewards(self, surprise: Logits) -> PerAction:
        surprise = before_noise(self.noise, self.by_class, surprise, self.past)
        surprise = surprise.reshape(len(self.noise), -1, len(self.node_moves))
        entropies = entropy_nats(self.kernel.sum(3) @ self.noise).T
        return jnp.einsum("sxz,zwn->xwns", self.kernel.sum(3), surprise) - entropies[:, None, None]

    def onward(self, values: PerState) -> PerAction:
        ahead = jnp.einsum("oc,ncm,wmt->wont", self.by_class, self.node_moves, values)
        ahead = ahead.reshape(len(self.noise), *values.shape)
        return jnp.einsum("sxzt,zwnt->xwns", self.kernel, ahead)
