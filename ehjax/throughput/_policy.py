"""The policy behind the online throughput, for a transmitter that sees only its harvests."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from ehjax.throughput._worth import Margins, best_choice

# A harvest that the process holds impossible then leaves the belief as it was, and no mode is
# ever ruled out for good.
_LEAST_CHANCE = 1e-9


class OnlinePolicy(eqx.Module):
    """The best spending in each mode, and a belief about the mode that follows the harvests.

    `replay` runs it from phase 0 of its cycle. It spends the mean, under its belief, of what is
    best in each mode, so it is the best policy wherever the harvests show the mode. A trace
    must start in the phase in which the fitted one did.
    """

    levels: Float[Array, "*batch node"]
    margins: Margins
    laws: Float[Array, "*batch phase mode size"]
    moves: Float[Array, "*batch phase mode mode"]
    memory: Float[Array, "*batch mode"]  # the law of the first mode
    unit: Float[Array, "*batch"]
    efficiency: Float[Array, "*batch"]
    harvest_first: bool = eqx.field(static=True)

    def __call__(
        self, available: Array, harvest: Array, step: Int[Array, ""], belief: Float[Array, " mode"]
    ) -> tuple[Float[Array, ""], Float[Array, " mode"]]:
        laws, moves = jnp.asarray(self.laws), jnp.asarray(self.moves)
        phase, modes = step % len(moves), jnp.arange(len(belief))
        # A harvest between two whole units counts towards both.
        sizes = jnp.arange(laws.shape[-1])
        nearness = jnp.maximum(1 - jnp.abs(jnp.minimum(harvest / self.unit, sizes[-1]) - sizes), 0)
        belief = belief * ((laws[phase] * nearness).sum(-1) + _LEAST_CHANCE)
        belief /= belief.sum()
        in_each = jax.vmap(self.spending, (None, None, 0))
        spending = in_each(available, harvest, phase * len(modes) + modes)
        return (belief * spending).sum(), (belief[:, None] * moves[phase]).sum(0)

    def spending(
        self,
        available: Float[ArrayLike, "*n"],
        harvest: Float[ArrayLike, "*n"] = 0.0,
        mode: int | Array = 0,
    ) -> Float[Array, "*n"]:
        """What to spend of the energy available, when the mode is known.

        The harvest matters only if it may be spent at once and storing it would lose some.
        """
        margins = jax.tree.map(lambda table: jnp.asarray(table)[mode], self.margins)
        outside = jnp.asarray(harvest) * self.harvest_first
        held = jnp.asarray(available) - outside
        return best_choice(
            jnp.asarray(self.levels), margins, self.efficiency, held, outside
        ).spending
