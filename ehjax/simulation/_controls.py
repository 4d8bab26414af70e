"""Control variates: statistics of known mean, regressed out of the estimate.

Most of the noise in a simulated rate comes from how often a chain happened to visit each state and
input. The stationary distribution says how often it should have.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ehjax.core._entropy import entropy_nats, safe_log
from ehjax.simulation._forward import Beliefs, Slot
from ehjax.simulation._hidden_chain import Model
from ehjax.simulation._sampling import one_hot, pick

# Each fitted coefficient adds noise of its own, so controls stay far fewer than chains.
_CHAINS_PER_CONTROL = 6
# As a share of the controls' variance. They are collinear, and this is safe in float32.
_RIDGE = 1e-5
# A control's mean is left unexplained only beyond this many of its standard errors.
_PLAUSIBLE = 6


class Mean(NamedTuple):
    value: Float[Array, ""]
    variance: Float[Array, ""]


def slot_controls(
    model: Model, distribution: Float[Array, "h s"], beliefs: Beliefs, slot: Slot
) -> list[Float[Array, "control c"]]:
    """Groups of statistics of one slot, and of the beliefs before it, that each have mean 0."""
    _, inputs, outputs, _ = model.kernel.shape
    chains = slot.input.size
    room = chains // _CHAINS_PER_CONTROL
    input_and_state = model.probs.T @ distribution
    output_distribution = jnp.einsum("us,suyt->y", input_and_state, model.kernel)

    # Each entry pairs a statistic with its mean.
    sent = one_hot(slot.input, inputs)
    joint = [(sent[:, None] * beliefs.given_inputs, input_and_state)]
    marginals = [(beliefs.given_inputs, distribution.sum(0)), (sent, input_and_state.sum(1))]
    candidates = [
        (_excess_surprise(slot.given_outputs, slot.output), jnp.zeros(())),
        (_excess_surprise(slot.given_inputs, slot.output), jnp.zeros(())),
        (one_hot(slot.output, outputs), output_distribution),
        *(joint if input_and_state.size <= room // 2 else marginals),
        (beliefs.given_outputs, distribution)
        if distribution.size <= room // 3
        else (beliefs.given_outputs.sum(0), distribution.sum(0)),
    ]
    groups = []
    for statistic, mean in candidates:
        if mean.size <= room:
            groups.append((statistic - mean[..., None]).reshape(-1, chains))
            room -= mean.size
    return groups


def controlled_mean(terms: Float[Array, " c"], controls: Float[Array, "control c"]) -> Mean:
    """The mean of independent terms, less what controls of mean 0 explain.

    Each chain is corrected with coefficients fitted to the other chains. So the fit adds no bias,
    and cannot flatter the variance.
    """
    chains = terms.size
    offsets = controls.mean(1)
    centred, deviations = controls - offsets[:, None], terms - terms.mean()
    gram = centred @ centred.T
    ridge = _RIDGE * jnp.trace(gram) + chains * jnp.finfo(gram.dtype).eps
    influence = jnp.linalg.solve(gram + ridge * jnp.eye(len(gram)), centred)
    coefficients = influence @ deviations
    leverage = 1 / chains + (centred * influence).sum(0)
    left_out = (deviations - coefficients @ centred) / (1 - leverage)
    corrected = deviations - coefficients @ controls + (controls * influence).sum(0) * left_out

    # A state that no chain visited leaves its control off 0, with no spread to show for it.
    unexplained = jnp.abs(offsets) - _PLAUSIBLE * controls.std(1) / math.sqrt(chains)
    variance = corrected.var(ddof=1) / chains + (jnp.maximum(unexplained, 0) ** 2).sum()
    return Mean(terms.mean() + corrected.mean(), variance)


def _excess_surprise(prediction: Float[Array, "y c"], output: Array) -> Float[Array, " c"]:
    return -pick(safe_log(prediction), output) - entropy_nats(prediction, 0)
