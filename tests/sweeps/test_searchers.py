import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest

import ehjax
from ehjax.sweeps import _searchers
from ehjax.sweeps._searchers import Job, Searchers

pytestmark = pytest.mark.long


def job(rate="zero-storage", **variant):
    return Job(rate, ehjax.EnergyHarvestingChannel(0.5, **variant), {}, 0, "the job")


def test_a_process_returns_outcomes_and_errors_and_is_missed_when_it_dies():
    searchers = Searchers(1, in_processes=True)
    try:
        edited = eqx.tree_at(lambda c: c.q, job().channel, jnp.array(0.5 + 1e-8))
        closer = searchers.run(dataclasses.replace(job(), channel=edited))
        rested = set(_searchers._resting)
        outcome = searchers.run(job())
        assert 1e-9 < closer.figures[0] - outcome.figures[0] < 1e-7
        assert outcome.figures[0] == pytest.approx(np.log2(1.25), abs=1e-12)
        np.testing.assert_allclose(outcome.params["p_u"], [0.6, 0.4])
        process = Searchers(1, in_processes=True)._take()  # as the next sweep would
        assert process in rested
        with pytest.raises(ValueError, match="not battery 2"):
            process.run(job("modulo", battery=2))
        process._process.stdin.close()  # as when the sweep is killed
        assert process._process.wait(60) == 0
        process.end()
    finally:
        searchers.close()


def test_a_killed_process_is_named():
    searchers = Searchers(1, in_processes=True)
    process = searchers._take()
    process._process.kill()
    with pytest.raises(ChildProcessError, match="computed the job ended with status -9"):
        process.run(job())
    searchers.close()
