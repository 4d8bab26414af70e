"""A lower bound on the rate of a code for a harvesting channel without feedback, in nats.

A codeword is a sequence of letters u, drawn from p(u | phase, z), and its memory z follows the
letters. The transmitter draws each symbol from p(x | u, z, mode, level, flag), where the flag is a
private memory that follows the level. The decoder takes the letters in turn, so it knows z, and a
node n that follows the earlier letters and outputs. For any backward channel Q, the rate is at
least the long-run mean of

    log Q(u | phase, z, n, this output, the classes of the next few) − log p(u | phase, z),

because the product of the Q is a distribution of the codewords given the outputs. This is the
auxiliary-backward-channel bound (Arnold, Loeliger, Vontobel, Kavčić and Zeng, IEEE Transactions on
Information Theory 52(8), 2006). Here Q is Bayes' rule for any distribution of the chain's states.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ehjax.channels._battery import Battery
from ehjax.core._compiling import jit_brief
from ehjax.core._entropy import steep_log, xlogx
from ehjax.finite_state.common._battery_judge import as_laws, before_harvest, clocked
from ehjax.finite_state.common._chain_judge import RewardChain, reward_bounds

# Below, a level stands for level × flags + flag.
PerState = Float[Array, "phase mode level z n"]


class Code(NamedTuple):
    """Any tables of these shapes are a code."""

    flags: Int[Array, "level flag"]  # the next flag, at the next level
    policy: Float[Array, "phase z u"]
    update: Float[Array, "phase z u z"]
    sending: Float[Array, "phase mode level z u x"]
    successors: Float[Array, "phase n u y n"]
    classes: Float[Array, "y class"]  # all that Q reads of a later output


class CodewordProof(NamedTuple):
    code: Code
    mass: PerState  # the distribution for Bayes' rule, named as in saved proofs
    values: PerState


def as_run(battery: Battery, period: int, flags: Int[Array, "level flag"]) -> Battery:
    """The clocked battery, with the flag as the lowest digit of each level."""
    count = flags.shape[1]
    own, flags = jnp.arange(count)[:, None], jnp.clip(flags, 0, count - 1)
    stored = battery.stored[:, None] * count + own
    filled = battery.filled[:, None] * count + flags[battery.filled[:, None], own]
    return clocked(battery, period)._replace(
        feasible=jnp.repeat(battery.feasible, count, axis=0),
        stored=stored.reshape(-1, stored.shape[2]),
        kept=None if battery.kept is None else jnp.kron(battery.kept, jnp.eye(count)),
        filled=filled.reshape(-1, filled.shape[2]),
    )


def normalised(battery: Battery, code: Code) -> Code:
    """The code with its tables as distributions, on the feasible symbols."""
    return code._replace(
        policy=as_laws(code.policy),
        update=as_laws(code.update),
        sending=as_laws(code.sending * battery.feasible[:, None, None]),
        successors=as_laws(code.successors),
        classes=as_laws(code.classes),
    )


def rewards(battery: Battery, code: Code, distribution: PerState, slots: int) -> PerState:
    """R, for a Q that reads this many outputs."""
    # The distribution of the outputs from each letter on, built from the last slot back.
    noises = [battery.noise @ code.classes] * (slots - 1) + [battery.noise]
    outputs = code.sending @ noises[0]
    for noise in noises[1:]:
        later = jnp.einsum("czu,cmlzuw->cmlzw", code.policy, outputs)
        ahead = code.sending[..., None] * _after_sending(battery, code.update, later)
        outputs = jnp.einsum("xy,cmlzuxw->cmlzuyw", noise, ahead)
        outputs = outputs.reshape(*ahead.shape[:5], -1)
    joint = code.policy[:, None, None, ..., None] * outputs
    # Bayes' rule is the best Q, so its own movement adds nothing to a gradient.
    seen = jnp.einsum("cmlzn,cmlzuw->cznuw", abs(distribution), jax.lax.stop_gradient(joint))
    seen += jnp.finfo(float).tiny
    log_backward = steep_log(seen / seen.sum(3, keepdims=True))
    decoded = jnp.einsum("cmlzuw,cznuw->cmlzn", joint, log_backward)
    return decoded - xlogx(code.policy).sum(2)[:, None, None, :, None]


def onward(battery: Battery, code: Code, values: PerState) -> PerState:
    """Pv."""
    chances = code.policy[:, None, None, ..., None] * code.sending
    flows = chances[..., None] * _after_sending(battery, code.update, values)
    node_moves = jnp.einsum("xy,cnuyp->cuxpn", battery.noise, code.successors)
    return jnp.einsum("cmlzuxp,cuxpn->cmlzn", flows, node_moves)


def _after_sending(
    battery: Battery,
    update: Float[Array, "phase z u z"],
    table: Float[Array, "phase mode level z w"],
) -> Float[Array, "phase mode level z u x w"]:
    """The mean of a table on the next state and memory."""
    ahead = before_harvest(battery, table[:, :, battery.filled])
    ahead = jnp.einsum("czup,cmkpw->cmkzuw", update, ahead)
    return jnp.moveaxis(ahead[:, :, battery.stored], 3, 5)


def codeword_chain(battery: Battery, code: Code, slots: int) -> RewardChain:
    """The chain of the phase, the mode, the level with its flag, the memory and the node."""
    battery = as_run(battery, len(code.policy), code.flags)
    code = normalised(battery, code)
    return RewardChain(
        lambda distribution: rewards(battery, code, distribution, slots),
        lambda values: onward(battery, code, values),
    )


@jit_brief(2)
def codeword_bound(battery: Battery, proof: CodewordProof, slots: int) -> Float[Array, ""]:
    return reward_bounds(codeword_chain(battery, proof.code, slots), proof.mass, proof.values)[0]
