"""The virtual-battery bound on the capacity of a harvesting channel, in nats.

Tell the receiver each mode and harvest. The message is independent of them, so the information is
at most the mean divergence of the outputs from any test law r(y | mode, n). The node n moves at
random with the output, and then with the next mode and harvest; both sides may see those draws.
A transmitter that knows n, as it does with feedback, can at best reach the gain of

    (Tv)(mode, level, n) = max over feasible x of  D(W_x ‖ r(· | mode, n)) + E v(next).

For any v, max(Tv − v) bounds that gain. A good node is an estimate of the level.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ehjax.channels._battery import Battery
from ehjax.core._compiling import jit_brief
from ehjax.core._reductions import strict_max
from ehjax.finite_state.common._battery_judge import as_laws, before_harvest, clocked, divergences

Values = Float[Array, "phase mode level n"]


class VirtualProof(NamedTuple):
    """Any tables of these shapes give a true bound."""

    test_law: Float[Array, "phase mode n y"]
    after_output: Float[Array, "phase mode n y n"]
    after_harvest: Float[Array, "phase mode size n n"]  # by the mode that the harvest came with
    values: Values


def rewards(battery: Battery, test_law: Array) -> Float[Array, "phase mode 1 x n"]:
    return divergences(battery, test_law).swapaxes(2, 3)[:, :, None]


def after_symbol(battery: Battery, after_output: Array) -> Float[Array, "phase mode x n n"]:
    return jnp.einsum("xy,cmnyp->cmxnp", battery.noise, after_output)


def ahead(
    battery: Battery, after_symbol: Array, after_harvest: Array, values: Values
) -> Float[Array, "phase mode level x n"]:
    """E v(next)."""
    arriving = jnp.einsum("cmhnp,cmkhp->cmkhn", after_harvest, values[:, :, battery.filled])
    sent = before_harvest(battery, arriving)[:, :, battery.stored]
    return jnp.einsum("cmxnp,cmlxp->cmlxn", after_symbol, sent)


@jit_brief()
def virtual_bound(battery: Battery, proof: VirtualProof) -> Float[Array, ""]:
    """max(Tv − v)."""
    battery = clocked(battery, len(proof.values))
    moves = after_symbol(battery, as_laws(proof.after_output)), as_laws(proof.after_harvest)
    gains = rewards(battery, as_laws(proof.test_law)) + ahead(battery, *moves, proof.values)
    return strict_max(gains - proof.values[:, :, :, None], where=battery.feasible[..., None])
