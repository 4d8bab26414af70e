"""`information_rate` to a standard error of 1e-4, against the plain estimator in Numba."""

import math

import jax
import numba
import numpy as np

import ehjax
from experiments.benchmarks.harness import Comparison, check_agreement, measure

STDERR = 1e-4
PEER_CHAINS, PEER_PILOT_SLOTS = 512, 2**12
PEER_BURN_IN = 64


@numba.njit(inline="always")
def _draw(ends: np.ndarray, row: int) -> int:
    """Counting, where a search would mispredict its branches."""
    index, uniform = 0, np.random.random()
    for column in range(ends.shape[1] - 1):
        index += ends[row, column] <= uniform
    return index


@numba.njit(inline="always", fastmath=True, error_model="numpy")
def _filter(belief: np.ndarray, matrices: np.ndarray, which: int, joint: np.ndarray) -> float:
    chance = 0.0
    for t in range(belief.size):
        entry = 0.0
        for s in range(belief.size):
            entry += belief[s] * matrices[which, s, t]
        joint[t] = entry
        chance += entry
    for t in range(belief.size):
        belief[t] = joint[t] / chance
    return chance


def plain_estimator(kernel: np.ndarray, p_u: np.ndarray, slots: int) -> np.ndarray:
    """Each chain's (log p(y | u) − log p(y)) / slots, in bits, for an i.i.d. source."""
    states, inputs = kernel.shape[:2]
    step_ends = kernel.reshape(states * inputs, -1).cumsum(1)
    given_input = kernel.transpose(1, 2, 0, 3).reshape(-1, states, states)
    averaged = np.ascontiguousarray(np.einsum("u,suyt->yst", p_u, kernel))
    return _run_chains(p_u.cumsum()[None], step_ends, given_input, averaged, slots)


@numba.njit(parallel=True, fastmath=True, error_model="numpy")
def _run_chains(
    input_ends: np.ndarray,
    step_ends: np.ndarray,
    given_input: np.ndarray,
    averaged: np.ndarray,
    slots: int,
) -> np.ndarray:
    inputs, (outputs, states, _) = input_ends.size, averaged.shape
    rates = np.zeros(PEER_CHAINS)
    for chain in numba.prange(PEER_CHAINS):
        np.random.seed(chain)
        state, total, ratio = 0, 0.0, 1.0
        blind, told, joint = np.ones(states) / states, np.ones(states) / states, np.empty(states)
        for slot in range(-PEER_BURN_IN, slots):
            if slot == 0:
                total, ratio = 0.0, 1.0
            u = _draw(input_ends, 0)
            y, state = divmod(_draw(step_ends, state * inputs + u), states)
            ratio *= _filter(told, given_input, u * outputs + y, joint)
            ratio /= _filter(blind, averaged, y, joint)
            if not 1e-100 < ratio < 1e100:
                total, ratio = total + np.log2(ratio), 1.0
        rates[chain] = (total + np.log2(ratio)) / slots
    return rates


def compare(name: str, channel: ehjax.EnergyHarvestingChannel, p_u: list[float]) -> Comparison:
    """Each side sizes its run from a pilot that is not timed."""
    source, kernel, law = ehjax.MarkovSource([p_u]), np.asarray(channel.kernel), np.array(p_u)
    key = jax.random.key(0)

    def ours_with(samples: int) -> ehjax.Result:
        return ehjax.information_rate(channel, source, key=key, samples=samples)

    samples = 2**15
    while (error := float(ours_with(samples).stderr)) > STDERR:
        samples = math.ceil(samples * 1.2)
    jax.clear_caches()
    ours = measure(lambda: ours_with(samples), repeats=15)

    spread = plain_estimator(kernel, law, PEER_PILOT_SLOTS).std(ddof=1)
    slots = math.ceil(PEER_PILOT_SLOTS * (spread / STDERR) ** 2 / PEER_CHAINS)
    peer = measure(lambda: plain_estimator(kernel, law, slots), repeats=1)
    peer_error = peer.answer.std(ddof=1) / math.sqrt(PEER_CHAINS)
    note = check_agreement(ours.answer.value, peer.answer.mean(), 4 * math.hypot(peer_error, error))
    note += f"; {samples:,} samples against {slots * PEER_CHAINS:,}"
    work = f"`information_rate` to a standard error of 1e-4, {name}"
    return Comparison(work, ours, "Numba", peer.warm, "2×", note)


def run() -> list[Comparison]:
    with jax.enable_x64(True):
        noisy = ehjax.EnergyHarvestingChannel(0.5, 2, noise=ehjax.symmetric_noise(0.1))
        return [
            compare("unit battery", ehjax.EnergyHarvestingChannel(0.5), [0.4, 0.6]),
            compare("noisy battery 2", noisy, [0.4, 0.1, 0.1, 0.4]),
        ]
