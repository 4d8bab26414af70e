"""Seeded random channels of the awkward kinds, for any test that wants them.

Set EHJAX_DRAWS to a whole number to draw that many times more, and EHJAX_SEED for other channels.
"""

import os

import jax
import numpy as np

from ehjax import CausalStateChannel, EnergyHarvestingChannel, HarvestProcess

DRAWS = int(os.environ.get("EHJAX_DRAWS", "1"))
SEED = int(os.environ.get("EHJAX_SEED", "0"))

MATRIX_KINDS = (
    "dense",
    "peaked",
    "sparse",
    "deterministic",
    "nearly equal",
    "repeated",
    "mixtures",
    "bells",
    "private outputs",
)
KERNEL_KINDS = ("dense", "sparse", "deterministic", "reducible", "periodic", "slow", "peaked")


def generator(*labels):
    """A stream of its own for each combination of labels."""
    return np.random.default_rng([SEED, *repr(labels).encode()])


def normalised(weights, axes=-1):
    return weights / weights.sum(axes, keepdims=True)


def random_matrix(rng, kind, inputs, outputs):
    shape = inputs, outputs
    if kind == "dense":
        return rng.dirichlet(np.ones(outputs), inputs)
    if kind == "peaked":
        return normalised(rng.random(shape) ** rng.choice([5, 30, 200]) + 1e-300)
    if kind == "deterministic":
        return np.eye(outputs)[rng.integers(outputs, size=inputs)]
    if kind == "sparse":
        some = rng.random(shape) * (rng.random(shape) < rng.choice([0.03, 0.1, 0.3]))
        return normalised(some + random_matrix(rng, "deterministic", *shape))
    if kind == "nearly equal":
        return normalised(rng.random(outputs) * (1 + 10 ** -rng.uniform(1, 14) * rng.random(shape)))
    plain = rng.choice(MATRIX_KINDS[:3])
    if kind == "repeated":
        rows = random_matrix(rng, plain, *shape)[rng.integers(max(inputs // 4, 2), size=inputs)]
        return normalised(rows * (1 + rng.choice([0, 1e-12, 1e-8, 1e-4]) * rng.random(shape)))
    if kind == "mixtures":
        return rng.dirichlet([0.3] * 3, inputs) @ random_matrix(rng, plain, 3, outputs)
    if kind == "bells":
        distances = np.linspace(0, 1, inputs)[:, None] - np.linspace(-0.2, 1.2, outputs)
        return normalised(np.exp(-(distances**2) * 10 ** rng.uniform(0, 3)))
    assert kind == "private outputs"
    private = outputs // 2
    rare = 10 ** -rng.uniform(1, 12, (inputs, 1)) * (rng.random((inputs, 1)) < 0.3)
    own = rare * random_matrix(rng, "deterministic", inputs, private)
    return normalised(np.hstack([own, random_matrix(rng, "mixtures", inputs, outputs - private)]))


def random_budget(rng, inputs):
    """Costs, and a budget that is often the least possible, tiny, or the cost of some input."""
    costs = [
        rng.normal(size=inputs),
        rng.integers(3, size=inputs).astype(float),
        10 ** rng.uniform(-6, 6, inputs),
        np.linspace(-3, 3, inputs) ** 2,
    ][rng.integers(4)]
    shares = np.array([0, 10 ** -rng.uniform(0, 14), rng.random(), 2])
    return costs, rng.choice([*(costs.min() + np.ptp(costs) * shares), rng.choice(costs)])


def random_kernel(rng, kind, states, inputs, outputs):
    shape = states, inputs, outputs, states
    if kind in MATRIX_KINDS:
        return random_matrix(rng, kind, states * inputs, outputs * states).reshape(shape)
    weights = random_kernel(rng, rng.choice(["dense", "sparse"]), *shape[:3])
    if kind == "reducible":  # the state never moves to an earlier group
        group = np.sort(rng.integers(states, size=states))
        allowed = group[:, None] == group if rng.random() < 0.3 else group[:, None] <= group
    elif kind == "periodic":
        period = rng.integers(2, states + 1)
        allowed = (np.arange(states)[:, None] + 1) % period == np.arange(states) % period
    else:
        assert kind == "slow"
        group = rng.permutation(states) % rng.integers(2, states + 1)
        allowed = np.where(group[:, None] == group, 1, 10 ** -rng.uniform(3, 12, (states, 1)))
    fallback = (rng.random(shape) * allowed[:, None, None]).reshape(states, inputs, -1).argmax(-1)
    weights = weights + 0.1 * np.eye(outputs * states)[fallback].reshape(shape)
    return normalised(weights * allowed[:, None, None], (2, 3))


def random_probabilities(rng, count):
    """Mostly ordinary, but often at an edge or very near one."""
    near = 10 ** -rng.uniform(1, 9, count)
    options = [rng.random(count), near, 1 - near, np.zeros(count), np.ones(count)]
    return np.choose(rng.choice(5, count, p=[0.6, 0.12, 0.12, 0.08, 0.08]), options)


def random_harvesting(rng, count, largest_battery=3):
    """One random combination of the variants, as a batch of channels with random parameters."""
    alphabet = int(rng.integers(2, 4))
    options = {
        "noise": np.stack(
            [random_matrix(rng, rng.choice(MATRIX_KINDS), alphabet, 3) for _ in range(count)]
        ),
        "costs": [0, *rng.integers(3, size=alphabet - 1).tolist()],
        "harvest_size": 2,
        "burstiness": np.minimum(random_probabilities(rng, count), 1 - 1e-9),
        "discharge": random_probabilities(rng, count),
        "harvest_first": True,
    }
    if rng.random() < 0.3:
        del options["harvest_size"], options["burstiness"]
        options["harvest"] = random_process(rng, count)
    chosen = {name: x for name, x in options.items() if name == "harvest" or rng.random() < 0.5}
    battery = int(rng.integers(largest_battery + 1))
    return EnergyHarvestingChannel(random_probabilities(rng, count), battery, alphabet, **chosen)


def random_process(rng, count):
    """A batch of harvest processes: independent, Markov or periodic."""
    units = np.stack([random_matrix(rng, rng.choice(MATRIX_KINDS[:4]), 2, 3) for _ in range(count)])
    transitions = [None, random_matrix(rng, "dense", 2, 2), [[0, 1], [1, 0]]][rng.integers(3)]
    if transitions is None:
        return jax.vmap(HarvestProcess)(units[:, 0])
    return HarvestProcess(units, transitions)


def random_causal_state(rng, kind, states=2):
    """A transmitter that sees the state, with binary symbols. Half have noise after the kernel."""
    kernel = random_kernel(rng, kind, states, 2, 2)
    if rng.random() < 0.5:
        kernel = np.einsum(
            "sxzt,zy->sxyt", kernel, 0.7 * np.eye(2) + 0.3 * random_matrix(rng, "dense", 2, 2)
        )
    feasible = np.ones((states, 2), bool)
    feasible[0, rng.integers(2)] = False
    return CausalStateChannel(0.98 * kernel + 0.02 * kernel.mean(3, keepdims=True), feasible)
