"""The mass and the values of a fixed controller on a given kernel, in pure JAX.

Both solve linear equations, by sweeps that start from the tables at hand. They need not be right:
`_judge` gives a true floor for any.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ehjax.finite_state.common._graph_judge import Kernel
from ehjax.finite_state.lower.controller._judge import ControllerProof, surplus

Table = Float[Array, "n s m"]

_MOVE = 0.9  # the share of its change that a sweep takes; all of it could cycle
# The floor is stationary in the mass, which may therefore be rougher.
_MASS_SETTLED, _VALUES_SETTLED = 1e-5, 1e-7
_MOST_SWEEPS = 5000
_LEAST_MASS = 1e-30  # the judge needs a positive mass


@jax.jit
def refitted(kernel: Kernel, proof: ControllerProof) -> tuple[Float[Array, ""], ControllerProof]:
    """The mean reward, which the floor approaches as the values settle, and the new tables."""
    live, one_slot_on = proof.live[..., None], _expectation(kernel, proof)

    def move_mass(mass: Table) -> tuple[Table, Array]:
        change = jax.linear_transpose(one_slot_on, mass)(mass)[0] - mass
        return change, jnp.abs(change).sum() > _MASS_SETTLED

    mass = proof.mass * live
    mass = _swept(move_mass, mass / mass.sum()) + _LEAST_MASS
    # The values hold the term log p(m | n) of the reward, which moves with the mass.
    start = proof.values + jnp.log(_memory_law(mass) / _memory_law(proof.mass))
    rewards = surplus(kernel, proof._replace(mass=mass, values=0 * start))

    def move_values(values: Table) -> tuple[Table, Array]:
        gains = rewards + one_slot_on(values) - values
        change = jnp.where(live, gains - jnp.vdot(mass, gains), 0)
        return change, change.min() < -_VALUES_SETTLED

    values = _swept(move_values, start)
    mean = jnp.vdot(mass, rewards + one_slot_on(values) - values)
    return mean, proof._replace(mass=mass, values=values)


def _expectation(kernel: Kernel, proof: ControllerProof) -> Callable[[Table], Table]:
    """v ↦ Pv. It is the part of the judge's Tv that has no logarithm."""
    _, memories, _, heads = proof.update.shape
    policy = (proof.policy / proof.policy.sum(1, keepdims=True))[:, :, None]
    update = (proof.update / proof.update.sum(-1, keepdims=True)).at[0, : memories - heads].set(0)

    def one_slot_on(values: Table) -> Table:
        ahead = values[proof.successors]
        onto_heads = jnp.einsum("suyt,nyth->unsyh", kernel, ahead[..., :heads])
        gains = jnp.einsum("unsyh,umyh->unsm", onto_heads, update)
        counted = jnp.einsum("syt,nytm->nsm", kernel[:, 0], ahead[..., heads:])
        counted = jnp.pad(counted, ((0, 0), (0, 0), (0, heads)))
        return sum((policy[:, u] * gain for u, gain in enumerate(gains)), policy[:, 0] * counted)

    return one_slot_on


def _memory_law(mass: Table) -> Float[Array, "n 1 m"]:
    return mass.sum(1, keepdims=True) / mass.sum((1, 2), keepdims=True)


def _swept(move: Callable[[Table], tuple[Table, Bool[Array, ""]]], start: Table) -> Table:
    def sweep(carry: tuple[Table, Array, Array]) -> tuple[Table, Array, Array]:
        change, unsettled = move(carry[0])
        return carry[0] + _MOVE * change, unsettled, carry[2] + 1

    first = start, jnp.asarray(True), jnp.asarray(0)
    return jax.lax.while_loop(lambda c: c[1] & (c[2] < _MOST_SWEEPS), sweep, first)[0]
