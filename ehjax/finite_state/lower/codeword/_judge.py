"""A floor under the rate of a code for a harvesting channel without feedback, in nats.

A codeword is a sequence of letters u, drawn from p(u | phase, z), and its memory z follows the
letters. The transmitter draws each symbol from p(x | u, z, mode, level, flag), where the flag is a
private memory that follows the level. The decoder takes the letters in turn, so it knows z, and a
node n that follows the earlier letters and outputs. For any guess Q, the rate is at least the
long-run mean of

    log Q(u | phase, z, n, this output, the classes of the next few) − log p(u | phase, z),

because the product of the Q is a law on the codewords given the outputs. Here Q is Bayes' rule for
any `mass`. For any v, the least entry of R + Pv − v is below that mean from every start.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ehjax.channels._battery import Battery
from ehjax.core._compiling import jit_brief
from ehjax.core._entropy import steep_log, xlogx
from ehjax.core._reductions import strict_min
from ehjax.finite_state.common._battery_judge import as_laws, before_harvest, clocked

# Below, a level stands for level × flags + flag.
PerState = Float[Array, "phase mode level z n"]


class Code(NamedTuple):
    """Any tables of these shapes are a code."""

    flags: Int[Array, "level flag"]  # the next flag, at the next level
    policy: Float[Array, "phase z u"]
    update: Float[Array, "phase z u z"]
    sending: Float[Array, "phase mode level z u x"]
    successors: Float[Array, "phase n u y n"]
    classes: Float[Array, "y class"]  # all that the guess reads of a later output


class CodewordProof(NamedTuple):
    code: Code
    mass: PerState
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


def lawful(battery: Battery, code: Code) -> Code:
    """The code with its tables as laws, on the feasible symbols."""
    return code._replace(
        policy=as_laws(code.policy),
        update=as_laws(code.update),
        sending=as_laws(code.sending * battery.feasible[:, None, None]),
        successors=as_laws(code.successors),
        classes=as_laws(code.classes),
    )


def rewards(battery: Battery, code: Code, mass: PerState, slots: int) -> PerState:
    """R, for a guess that reads this many outputs."""
    # The law of the outputs from each letter on, built from the last slot back.
    noises = [battery.noise @ code.classes] * (slots - 1) + [battery.noise]
    outputs = code.sending @ noises[0]
    for noise in noises[1:]:
        later = jnp.einsum("czu,cmlzuw->cmlzw", code.policy, outputs)
        ahead = code.sending[..., None] * _after_sending(battery, code.update, later)
        outputs = jnp.einsum("xy,cmlzuxw->cmlzuyw", noise, ahead)
        outputs = outputs.reshape(*ahead.shape[:5], -1)
    joint = code.policy[:, None, None, ..., None] * outputs
    # Bayes' rule is the best guess, so it need not move with the channel or the code.
    seen = jnp.einsum("cmlzn,cmlzuw->cznuw", jnp.abs(mass), jax.lax.stop_gradient(joint))
    seen += jnp.finfo(float).tiny
    guesses = steep_log(seen / seen.sum(3, keepdims=True))
    guessed = jnp.einsum("cmlzuw,cznuw->cmlzn", joint, guesses)
    return guessed - xlogx(code.policy).sum(2)[:, None, None, :, None]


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


def surplus(battery: Battery, proof: CodewordProof, slots: int) -> PerState:
    """R + Pv − v."""
    battery = as_run(battery, len(proof.values), proof.code.flags)
    code = lawful(battery, proof.code)
    earned = rewards(battery, code, proof.mass, slots)
    return earned + onward(battery, code, proof.values) - proof.values


@jit_brief(2)
def codeword_floor(battery: Battery, proof: CodewordProof, slots: int) -> Float[Array, ""]:
    return strict_min(surplus(battery, proof, slots))


@jit_brief(2)
def mean_floor(battery: Battery, proof: CodewordProof, slots: int) -> Float[Array, ""]:
    """A number with the floor's slope in the channel and in the code."""
    return jnp.vdot(proof.mass, surplus(battery, proof, slots))
