"""Small harvesting channels with every part, and random tables for the methods that read those."""

import numpy as np

import ehjax
from ehjax.finite_state._method import Problem
from ehjax.finite_state.lower.codeword._judge import Code, CodewordProof

# Two phases of two modes each.
STEP = np.kron([[0, 1], [1, 0]], np.ones((2, 2)))


def clocked_channel(rng, discharge=0.1):
    """It has 3 levels, 3 symbols and 3 outputs."""
    moves = STEP * rng.uniform(0.1, 1, (4, 4))
    process = ehjax.HarvestProcess(
        rng.dirichlet([2, 1, 0.5], 4), moves / moves.sum(1, keepdims=True)
    )
    noise = 0.7 * np.eye(3) + 0.3 * rng.dirichlet([0.3] * 3, 3)
    options = {"costs": [0, 1, 2], "discharge": discharge, "harvest": process}
    return ehjax.EnergyHarvestingChannel(rng.uniform(0.3, 1), 2, 3, noise, **options)


def by_parts(channel, feedback=False):
    """A problem on which a battery's own methods run, however small it is."""
    problem = Problem(channel._checked(), feedback, period=channel._period)
    vars(problem)["battery"] = problem.channel._battery()
    return problem


def random_code(rng, channel, memories=2, nodes=3, letters=2, flags=2, classes=2):
    period, (levels, symbols) = channel._period, channel._affordable.shape
    outputs, states = channel._outputs, (period, channel._modes // period, levels * flags, memories)
    code = Code(
        rng.integers(flags, size=(levels, flags)),
        rng.random((period, memories, letters)),
        rng.random((period, memories, letters, memories)),
        rng.random((*states, letters, symbols)) ** 4,
        rng.random((period, nodes, letters, outputs, nodes)),
        rng.random((outputs, classes)),
    )
    return CodewordProof(code, *rng.random((2, *states, nodes)))
