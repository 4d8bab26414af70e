"""The judge of the capacity's lower end: the exact rate of an attempt policy, in nats.

`policy[k, j]` is the chance that an attempt at time k is followed by one at k + j + 1. Past its
rows every slot is an attempt. docs/capacity.md derives the formulas, in which nothing is truncated.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ehjax.core._entropy import entropy_nats, steep_log, xlogx
from ehjax.core._geometric import charged_within, still_empty

Scalar = Float[Array, ""]
Policy = Float[Array, "rows waits"]


def rate_nats(q: Scalar, m: Float[ArrayLike, ""], policy: Policy) -> Scalar:
    """(I(U;T) + log m) / E[T], where U is the sequence of attempts."""
    attempts, output = attempts_and_gaps(q, policy)
    end, waits = len(attempts), jnp.arange(1, policy.shape[1] + 1)
    empty, hit = still_empty(q, jnp.arange(end + 1)), charged_within(q, waits)
    failures = attempts * empty[:-1]

    # An edge sends with the chance w = empty × hit, so w log w splits into a row's and a wait's.
    of_waits = jnp.stack([hit, xlogx(hit), waits], axis=1)
    by_row = jnp.matmul(policy, of_waits, precision="highest")
    by_row = jnp.vstack([by_row, jnp.tile(of_waits[0], (end - len(policy), 1))])
    mean_hit, mean_hit_log_hit, mean_wait = by_row.T
    noise = -(failures * (mean_hit * steep_log(empty[:-1]) + mean_hit_log_hit)).sum()

    # Every strategy attempts in each slot from `end` on, so later outputs carry no information.
    information = entropy_nats(output) - noise
    # Multiplied through by q, to stay finite at q = 0.
    return q * (information + jnp.log(m)) / (q * (failures * mean_wait).sum() + empty[-1])


def attempts_and_gaps(
    q: Scalar, policy: Policy
) -> tuple[Float[Array, " end"], Float[Array, " end"]]:
    """The chance of an attempt at k = 0 … end − 1, and p(t) for t = 1 … end.

    end = rows + waits − 1 is the first time at which every strategy attempts.
    """
    rows, width = policy.shape
    empty = still_empty(q, jnp.arange(rows + width - 1))
    hit = charged_within(q, jnp.arange(1, width + 1))

    def depart(ahead: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        """`ahead` holds what earlier edges bring to the next slots: attempts, and pulses."""
        row, still = now
        flow = ahead[0, 0] * row
        arriving = jnp.stack([flow, flow * still * hit])
        return jnp.pad(ahead[:, 1:], ((0, 0), (0, 1))) + arriving, ahead[:, 0]

    start = jnp.zeros((2, width), jnp.result_type(policy, hit)).at[0, 0].set(1)
    ahead, early = jax.lax.scan(depart, start, (policy, empty[:rows]))
    every_slot = jnp.cumsum(ahead[0, :-1])
    late = ahead[1] + jnp.pad(every_slot * empty[rows:] * q, (1, 0))
    return jnp.concatenate([early[:, 0], every_slot]), jnp.concatenate([early[1:, 1], late])
