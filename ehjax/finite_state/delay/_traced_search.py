"""`_search` in arrays of fixed size, for a traced channel. It need not be right."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ehjax.core._entropy import entropy_nats
from ehjax.finite_state.common._traced_game import Process, descend
from ehjax.finite_state.window._judge import Window, WindowProof, clean_surprises, members
from ehjax.finite_state.window._traced_contexts import last_outputs


def search_delay(
    kernel: Float[Array, "s x z s"],
    noise: Float[Array, "z y"],
    classes: Int[Array, " y"],
    window: Window,
    nodes: int,
    steps: int,
) -> WindowProof:
    successors = jnp.asarray(last_outputs(window.classes, nodes))
    by_class = noise @ members(classes, window)
    entropies = entropy_nats(kernel.sum(3) @ noise).T
    shape = len(noise) ** window.past, len(successors), len(kernel)

    def rewards(test_law: Array) -> Array:
        contexts = WindowProof(classes, successors, test_law, jnp.zeros(()))
        surprise = clean_surprises(noise, contexts, window)[1].reshape(len(noise), *shape[:2])
        return jnp.einsum("sxz,zwn->xwns", kernel.sum(3), surprise) - entropies[:, None, None]

    def onward(values: Array) -> Array:
        ahead = jnp.einsum("oc,wnct->wont", by_class, values[:, successors])
        return jnp.einsum("sxzt,zwnt->xwns", kernel, ahead.reshape(len(noise), *shape))

    process = Process(
        states=shape,
        rewards=rewards,
        onward=onward,
        largest=lambda gains: gains.max(0),
        total=lambda gains: gains.sum(0),
        for_actions=lambda values: values[None],
    )
    found = descend(process, noise.shape[1], window.classes**window.past * len(successors), steps)
    return WindowProof(classes, successors, *found)
