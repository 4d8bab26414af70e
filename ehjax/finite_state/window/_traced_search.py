"""`_search` in arrays of fixed size, for a traced channel. It need not be right.

The window has its full length from the start, and the graph only remembers the outputs before it.
"""

import jax.numpy as jnp
from jaxtyping import Array

from ehjax.finite_state.common._traced_game import Process, descend
from ehjax.finite_state.source._judge import Kernel
from ehjax.finite_state.window._judge import Window, WindowProof, members, noise_entropies
from ehjax.finite_state.window._traced_contexts import last_outputs, output_classes


def search_window(kernel: Kernel, window: Window, nodes: int, steps: int) -> WindowProof:
    states, inputs, outputs, _ = kernel.shape
    classes = output_classes(kernel, window.classes)
    successors = last_outputs(window.classes, nodes)
    by_class = jnp.einsum("suyt,yc->sutc", kernel, members(classes, window))
    noise = noise_entropies(kernel, window.noise)
    shape = states, len(successors), inputs, inputs**window.past

    def rewards(test_law: Array) -> Array:
        surprise = jnp.einsum("suy,yr->sru", kernel.sum(3), -jnp.log(test_law))
        for _ in range(window.past):
            later = surprise.reshape(states, window.classes, -1)
            surprise = jnp.einsum("sutc,tcr->sru", by_class, later)
        return (surprise.reshape(states, -1, noise.shape[1]) - noise[:, None]).reshape(shape)

    def onward(values: Array) -> Array:
        return jnp.einsum("sutc,tncr->snru", by_class, values[:, successors]).reshape(shape)

    process = Process(
        states=(states, len(successors), inputs**window.past),
        rewards=rewards,
        onward=onward,
        largest=lambda gains: gains.max(2),
        total=lambda gains: gains.sum(2),
        for_actions=lambda values: values[:, :, None],
    )
    found = descend(process, outputs, window.classes**window.past * len(successors), steps)
    return WindowProof(classes, jnp.asarray(successors), *found)
