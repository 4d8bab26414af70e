"""The gradient of the genie's rate in the channel."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ehjax.core._chains import value_changes
from ehjax.core._compiling import jit_brief
from ehjax.core._entropy import steep_log
from ehjax.finite_state.upper.genie._judge import GenieTables, Kernel


@jit_brief()
def first_order(
    kernel: Kernel, tables: GenieTables, states: Float[Array, " s"]
) -> Float[Array, ""]:
    """A number that has the gradient of the gain. `states` is their long-run distribution."""
    return (_gradient(*jax.lax.stop_gradient((kernel, tables, states))) * kernel).sum()


def _gradient(kernel: Kernel, tables: GenieTables, states: Float[Array, " s"]) -> Kernel:
    """The derivative of the gain in each entry of the kernel, at a fixed policy.

    A move that no input can make is taken to open for all inputs alike, revealing no more than
    the output beside it does.
    """
    policy, outcomes, values = tables
    of_output = steep_log(kernel.sum(3)) - steep_log(outcomes.sum(2))[:, None]
    of_outcome = steep_log(kernel) - steep_log(outcomes)[:, None]
    surprise = jnp.where(outcomes[:, None] > 0, of_outcome, of_output[..., None])
    gained = value_changes(values).sum(0)
    return (states[:, None] * policy)[..., None, None] * (surprise + gained[:, None, None])
