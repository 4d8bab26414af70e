"""The virtual-battery bound on the capacity of a harvesting channel, in nats.

Tell the receiver each mode and harvest. The message is independent of them, so the information is
at most the mean divergence of the outputs from any test distribution r(y | mode, n). The node n
moves at random with the output, and then with the next mode and harvest; both sides may see those
draws. With W_x the noise after the symbol x, a transmitter that knows n earns at most the gain of

    (Tv)(mode, level, n) = max over feasible x of  D(W_x ‖ r(· | mode, n)) + E v(next).

`_process_judge` bounds that gain, with the sources. A good node is an estimate of the level.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ehjax.channels._battery import Battery
from ehjax.core._compiling import jit_brief
from ehjax.core._entropy import entropy_nats
from ehjax.finite_state.common._battery_judge import as_laws, before_harvest, clocked
from ehjax.finite_state.upper._process_judge import DecisionProcess, gain_bound

Values = Float[Array, "phase mode level n"]
Gains = Float[Array, "phase mode level x n"]


class VirtualProof(NamedTuple):
    """Any tables of these shapes give a true bound. Their names are those in a saved proof."""

    test_law: Float[Array, "phase mode n y"]
    after_output: Float[Array, "phase mode n y n"]
    after_harvest: Float[Array, "phase mode size n n"]  # by the mode that the harvest came with
    values: Values


class VirtualProcess(DecisionProcess):
    """For all phases of a clocked battery, or for a single one with the values of the next."""

    action_axis: ClassVar[int] = 3

    battery: Battery
    after_symbol: Float[Array, "phase mode x n n"]
    after_harvest: Float[Array, "phase mode size n n"]  # that of the next phase

    @staticmethod
    def of(battery: Battery, after_output: Array, after_harvest: Array) -> "VirtualProcess":
        after_symbol = jnp.einsum("xy,cmnyp->cmxnp", battery.noise, after_output)
        return VirtualProcess(battery, after_symbol, jnp.roll(after_harvest, -1, 0))

    def rewards(self, log_loss: Float[Array, "y phase mode n"]) -> Gains:
        noise, feasible = self.battery.noise, self.battery.feasible[..., None]
        divergences = jnp.einsum("xy,ycmn->cmxn", noise, log_loss) - entropy_nats(noise)[:, None]
        return jnp.where(feasible, divergences[:, :, None], -jnp.inf)

    def expectation(self, values: Values) -> Gains:
        battery, after_harvest = self.battery, jnp.roll(self.after_harvest, 1, 0)
        arriving = jnp.einsum("cmhnp,cmkhp->cmkhn", after_harvest, values[:, :, battery.filled])
        sent = before_harvest(battery, arriving)[:, :, battery.stored]
        return jnp.einsum("cmxnp,cmlxp->cmlxn", self.after_symbol, sent)


@jit_brief()
def virtual_bound(battery: Battery, proof: VirtualProof) -> Float[Array, ""]:
    test, *moves = map(as_laws, proof[:3])
    process = VirtualProcess.of(clocked(battery, len(proof.values)), *moves)
    return gain_bound(process.bellman(jnp.moveaxis(test, 3, 0), proof.values), proof.values)
