"""How often the intervals of `information_rate` hold the exact rate.

python -m experiments.coverage [seeds [samples]]
"""

import sys
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

import ehjax
from ehjax import EnergyHarvestingChannel, FiniteStateChannel, MarkovSource
from experiments.kernels import dicode_erasure, gilbert_elliott

Channel = EnergyHarvestingChannel | FiniteStateChannel


class Case(NamedTuple):
    channel: Channel
    source: MarkovSource
    exact: Callable[[Channel, MarkovSource], float]


def memoryless(matrix: np.ndarray) -> FiniteStateChannel:
    return FiniteStateChannel(np.asarray(matrix)[None, :, :, None])


def unit_battery_rate(channel: Channel, source: MarkovSource) -> float:
    return float(ehjax.source_rate(channel, source).value)


def bursty_rate(channel: Channel, source: MarkovSource, points: int = 1001) -> float:
    """The rate of i.i.d. attempts on the unit battery with bursty harvests, without simulation.

    A pulse or an attempt empties the battery, so all that an observer then knows is one number:
    the chance of a harvest in that slot. That number is a Markov chain, solved here on a grid.
    """
    kernel, p_u = np.asarray(channel.kernel), np.asarray(source.probs[0])
    steps = kernel.transpose(1, 2, 0, 3) * p_u[:, None, None, None]
    grid = np.linspace(0, 1, points)

    def entropy_rate(quiet: np.ndarray, events: list[np.ndarray]) -> float:
        alive = np.outer(1 - grid, np.eye(4)[0]) + np.outer(grid, np.eye(4)[3])
        moves, entropy, time = np.zeros((points, points)), np.zeros(points), np.zeros(points)
        while alive.max() > 1e-16:
            time += alive.sum(1)
            for event in events:
                after = alive @ event
                chance = np.maximum(after.sum(1), 1e-300)
                entropy -= chance * np.log2(chance)
                cell, share = np.divmod(after[:, 3] / chance * (points - 1), 1)
                for offset, weight in enumerate((1 - share, share)):
                    columns = np.minimum(cell.astype(int) + offset, points - 1)
                    moves[np.arange(points), columns] += chance * weight
            alive = alive @ quiet
        law = np.linalg.solve(np.eye(points) - moves.T + 1, np.ones(points))
        return law @ entropy / (law @ time)

    of_outputs = entropy_rate(steps[:, 0].sum(0), [steps[1, 1]])
    of_both = entropy_rate(steps[0, 0], [steps[1, 0], steps[1, 1]])
    return float(of_outputs - of_both - p_u @ np.log2(p_u))


def cases() -> dict[str, Case]:
    def unit(q: float, *attempt: float) -> Case:
        source = MarkovSource([[1 - p, p] for p in attempt])
        return Case(EnergyHarvestingChannel(q), source, unit_battery_rate)

    def bursty(q: float, burstiness: float, p: float) -> Case:
        channel = EnergyHarvestingChannel(q, burstiness=burstiness)
        return Case(channel, MarkovSource([[1 - p, p]]), bursty_rate)

    uniform = MarkovSource([[0.5, 0.5]])
    constrained = MarkovSource([[1 - 0.467428, 0.467428], [1, 0]])
    return {
        "unit battery, q = 0.2": unit(0.2, 0.6),
        "unit battery, q = 0.02": unit(0.02, 0.05),
        "unit battery, q = 0.001": unit(0.001, 0.005),
        "unit battery, q = 0.99": unit(0.99, 0.5),
        "unit battery, q = 0.5, order 1": unit(0.5, 0.42, 0.3),
        "unit battery, q = 0.35, order 2": unit(0.35, 0.35, 0.2, 0.6, 0.1),
        "unit battery, q = 0.5, sticky source": unit(0.5, 0.01, 0.98),
        "burstiness 0.9, q = 0.5": bursty(0.5, 0.9, 0.4),
        "burstiness 0.99, q = 0.1": bursty(0.1, 0.99, 0.3),
        "Gilbert–Elliott": Case(gilbert_elliott(0.1, 0, 0.5), uniform, lambda *_: 0.2802246),
        "dicode, erasure 0.3": Case(dicode_erasure(0.3), uniform, lambda *_: 1 - 2 * 0.09 / 1.3),
        "erasure ½, no two ones": Case(
            memoryless(ehjax.erasure_noise(0.5)), constrained, lambda *_: 0.3908109
        ),
    }


class Coverage(NamedTuple):
    stderr: float  # the median
    mean_score: float  # a score is an error divided by its stated standard error
    rms_score: float
    within_95: float
    within_interval: float
    converged: float


def measure(case: Case, seeds: int, **options: int) -> Coverage:
    exact = case.exact(case.channel, case.source)
    results = [
        ehjax.information_rate(case.channel, case.source, key=jax.random.key(seed), **options)
        for seed in range(seeds)
    ]
    result = jax.tree.map(lambda *leaves: np.array(leaves), *jax.device_get(results))
    scores = (result.value - exact) / result.stderr
    return Coverage(
        stderr=float(np.median(result.stderr)),
        mean_score=scores.mean(),
        rms_score=np.sqrt(np.mean(scores**2)),
        within_95=np.mean(np.abs(scores) <= 1.96),
        within_interval=np.mean((result.lower <= exact) & (exact <= result.upper)),
        converged=result.converged.mean(),
    )


def main(seeds: int = 1000, samples: int = 2**19) -> None:
    jax.config.update("jax_enable_x64", True)
    print("| case | stderr | mean score | RMS score | within 1.96 | within interval | converged |")
    print("| --- " * 7 + "|")
    for name, case in cases().items():
        row = measure(case, seeds, samples=samples)
        shares = " | ".join(f"{share:.1%}" for share in row[3:])
        print(
            f"| {name} | {row.stderr:.1e} | {row.mean_score:+.2f} | {row.rms_score:.2f} | "
            f"{shares} |",
            flush=True,
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
