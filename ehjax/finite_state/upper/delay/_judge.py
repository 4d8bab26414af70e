"""The delay bound on the capacity without feedback of a transmitter that sees the state, in nats.

Each output is a clean output z through memoryless noise, and the test law r is that of the window
bound. Let the transmitter learn each z at once, and the noisy outputs k slots late, so that it
knows their node n. Conditioning on the present state and symbol lowers each term of H(Yⁿ), so a
slot adds at most

    R(z_0 … z_k−1, n, s, x) = E[−log r(Y_k | n, Y_0 … Y_k−1) | z_0 … z_k−1, s, x] − H(Y | s, x).

That is a decision process on (z_0 … z_k−1, n, s), whose actions are the symbols. For any v,
max(Tv − v) bounds its gain. The conditioning loses nothing if the message and the outputs fix the
state, as they do when the receiver sees the harvests.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ehjax.core._compiling import jit_brief
from ehjax.core._entropy import entropy_nats
from ehjax.core._reductions import strict_max
from ehjax.finite_state.upper.window._judge import Window, WindowProof, clean_surprises


@jit_brief(3)
def delay_bound(
    kernel: Float[Array, "s x z s"], noise: Float[Array, "z y"], proof: WindowProof, window: Window
) -> Float[Array, ""]:
    """max(Tv − v). The values are `values[window, n, s]`, with the newest z highest."""
    by_class, surprise = clean_surprises(noise, proof, window)
    # The oldest clean output leaves the window, and its noisy copy moves the node.
    ahead = jnp.einsum("oc,wnct->wont", by_class, proof.values[:, proof.successors])
    ahead = ahead.reshape(*surprise.shape, -1) + surprise[..., None]
    gains = jnp.einsum("sxzt,zwnt->xwns", kernel, ahead.reshape(len(noise), *proof.values.shape))
    entropies = entropy_nats(kernel.sum(3) @ noise).T
    return strict_max(gains - entropies[:, None, None] - proof.values)
