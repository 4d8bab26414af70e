"""The forward recursion over given outputs, against Dynamax and a Numba loop on every core."""

import jax
import jax.numpy as jnp
import numba
import numpy as np
from dynamax.hidden_markov_model import hmm_filter

import ehjax
from experiments.benchmarks.harness import Comparison, check_agreement, measure

SEQUENCES, LENGTH = 256, 8192


@jax.jit
def dynamax_bits(
    start: jax.Array, moves: jax.Array, emits: jax.Array, outputs: jax.Array
) -> jax.Array:
    def one(sequence: jax.Array) -> jax.Array:
        return hmm_filter(start, moves, jnp.log(emits).T[sequence]).marginal_loglik

    return jax.vmap(one)(outputs) / np.log(2)


@numba.njit(parallel=True, fastmath=True, error_model="numpy")
def numba_bits(start: np.ndarray, into: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """The scaled recursion, which takes a logarithm only when it has to rescale.

    `into[y, t, s]` = p(y, t | s), so that the inner loop is a contiguous dot product.
    """
    states = start.size
    bits = np.zeros(len(outputs))
    for sequence in numba.prange(len(outputs)):
        belief, joint, total = start.copy(), np.empty(states), 0.0
        for y in outputs[sequence]:
            chance = 0.0
            for t in range(states):
                entry = 0.0
                for s in range(states):
                    entry += into[y, t, s] * belief[s]
                joint[t] = entry
                chance += entry
            scale = 1.0
            if chance < 1e-100:
                total += np.log2(chance)
                scale = 1 / chance
            for t in range(states):
                belief[t] = joint[t] * scale
        bits[sequence] = total + np.log2(belief.sum())
    return bits


def compare(states: int) -> list[Comparison]:
    random = np.random.default_rng(states)
    moves = random.dirichlet(np.ones(states), states)
    emits = random.dirichlet(np.ones(2), states)
    start = np.linalg.matrix_power(moves, 2**12)[0]
    outputs = random.integers(2, size=(SEQUENCES, LENGTH), dtype=np.int32)
    into = np.ascontiguousarray(emits.T[:, None] * moves.T)
    on_device = jnp.asarray(outputs)
    channel = ehjax.FiniteStateChannel(emits[:, None, :, None] * moves[:, None, None, :])
    source = ehjax.MarkovSource([[1.0]])

    ours = measure(lambda: ehjax.log_likelihood(channel, source, on_device), repeats=15)
    peers = [
        ("Dynamax", "5×", measure(lambda: dynamax_bits(start, moves, emits, on_device))),
        ("Numba", "2×", measure(lambda: numba_bits(start, into, outputs), repeats=15)),
    ]
    rows = []
    for name, target, peer in peers:
        note = check_agreement(np.asarray(peer.answer) / np.asarray(ours.answer), 1, 1e-9)
        work = f"forward recursion, {states} states"
        rows.append(Comparison(work, ours, name, peer.warm, target, f"{note} in ratio"))
    return rows


def run() -> list[Comparison]:
    with jax.enable_x64(True):
        return [row for states in (2, 8, 32) for row in compare(states)]
