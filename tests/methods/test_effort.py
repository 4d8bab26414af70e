"""More effort never widens a bracket, whatever a search does."""

import contextlib
import logging
import threading
from concurrent.futures import CancelledError

import jax
import numpy as np
import pytest
import threadpoolctl

import ehjax
from ehjax.finite_state.upper.dual import _method as dual
from ehjax.methods import _scheduler
from ehjax.methods._table import METHODS
from ehjax.methods._threads import one_blas_thread
from experiments.kernels import swapping

TRAPDOOR = swapping(True)
EVERY_SECOND_SLOT = ehjax.HarvestProcess([[1, 0], [0, 1]], [[0, 1], [1, 0]])
PERIODIC = ehjax.EnergyHarvestingChannel(
    1, noise=ehjax.erasure_noise(0.5), harvest=EVERY_SECOND_SLOT
)


def delayed(kernel, slots):
    """The same channel, whose outputs come late."""
    for _ in range(slots):
        states, inputs, outputs, _ = kernel.shape
        kernel = np.einsum("suzt,ay->sauytz", kernel, np.eye(outputs))
        kernel = kernel.reshape(states * outputs, inputs, outputs, -1)
    return kernel


@pytest.fixture
def short_stages(monkeypatch):
    monkeypatch.setattr(_scheduler, "SCHEDULE", _scheduler.Schedule(stages=(0.3, 0.8, 1.6)))


def brackets(channel, efforts):
    results = [ehjax.capacity(channel, feedback=True, effort=effort) for effort in efforts]
    lower, upper = np.array([(result.lower, result.upper) for result in results]).T
    assert (np.diff(lower) >= 0).all() and (np.diff(upper) <= 0).all()
    return lower, upper


@pytest.mark.long
def test_the_periodic_harvester(short_stages):
    lower, upper = brackets(PERIODIC, range(3))
    assert 0.4425 < lower[-1] <= 0.4428885 and 0.4428875 <= upper[-1] < 0.4432


@pytest.mark.long
@pytest.mark.parametrize(("slots", "most"), [(1, 0.587), (2, 0.580), (3, 0.579)])
def test_delayed_outputs_do_not_make_the_search_swing(short_stages, slots, most):
    """Late feedback is worth little more than none, with which the capacity is 0.57495."""
    lower, upper = brackets(ehjax.FiniteStateChannel(delayed(TRAPDOOR.kernel, slots)), (0, 2))
    assert lower[-1] > 0.565 and 0.57493 < upper[-1] < most


@pytest.mark.long
@pytest.mark.parametrize("fault", [np.nan, 50.0])
def test_a_search_that_goes_wrong_cannot_spoil_the_bracket(short_stages, monkeypatch, fault):
    first = ehjax.capacity(TRAPDOOR, feedback=True, effort=0)
    search, found = dual.search_dual, []

    def boastful(*arguments):
        if not found:
            found.extend(search(*arguments))
            return tuple(found)
        values = found[1].values.copy()
        values[0, 0] = fault
        return 0.1, found[1]._replace(values=values), 1.0

    monkeypatch.setattr(dual, "search_dual", boastful)
    assert ehjax.capacity(TRAPDOOR, feedback=True, effort=1).upper == first.upper


def test_the_search_stops_at_the_tolerance_and_reports_progress(short_stages, monkeypatch, caplog):
    monkeypatch.setattr(_scheduler, "SCHEDULE", _scheduler.SCHEDULE._replace(report_every=0.1))

    def lines(tol):
        caplog.clear()
        with caplog.at_level(logging.INFO, "ehjax.progress"):
            result = ehjax.capacity(TRAPDOOR, feedback=True, effort=1, tol=tol)
        return bool(result.converged), list(caplog.messages)

    (met, few), (missed, many) = lines(0.01), lines(1e-9)
    assert met and not missed and len(few) < len(many)
    assert many[-1].startswith("about 0.69") and "bits so far" in many[-1]


def test_a_plain_call_shows_its_progress_if_asked(capsys):
    ehjax.capacity(TRAPDOOR, feedback=True, effort=0)
    assert not capsys.readouterr().err
    ehjax.capacity(TRAPDOOR, feedback=True, effort=0, progress=True)
    assert "ehjax: about 0.00000 to " in capsys.readouterr().err


def test_ctrl_c_in_one_search_ends_the_other(monkeypatch):
    started, ended = threading.Event(), threading.Event()

    def interrupted(problem, run):
        started.wait(60)
        raise KeyboardInterrupt

    def endless(problem, run):
        started.set()
        with contextlib.suppress(CancelledError):
            while not ended.wait(0.01):
                run.report(0)
        ended.set()

    monkeypatch.setattr(METHODS["dual"].search, "on_host", interrupted)
    monkeypatch.setattr(METHODS["controller"].search, "on_host", endless)
    with pytest.raises(KeyboardInterrupt):
        ehjax.capacity(TRAPDOOR, feedback=True)
    try:
        assert ended.wait(60)
    finally:
        ended.set()


def test_overlapping_calls_restore_the_threads_of_blas():
    def threads():
        pools = threadpoolctl.threadpool_info()
        return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}

    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threads()  # a peer may have loaded a BLAS that has no threads
        first, second = one_blas_thread(), one_blas_thread()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert threads() == {1}
        second.__exit__(None, None, None)
        assert threads() == before and 2 in before


@pytest.mark.long
def test_a_traced_call_picks_among_the_schemes_of_its_efforts():
    def at(q):
        return ehjax.capacity(ehjax.EnergyHarvestingChannel(q, noise=ehjax.symmetric_noise(0.1)))

    assert {"source", "source_sizes"} <= jax.eval_shape(at, 0.5).params.keys()


@pytest.mark.long
def test_further_kernels_of_one_shape_compile_next_to_nothing(caplog):
    def solve(seed):
        laws = np.random.default_rng(seed).dirichlet(np.full(4, 0.3), (2, 2))
        ehjax.capacity(ehjax.FiniteStateChannel(laws.reshape(2, 2, 2, 2)), effort=0)

    solve(0), solve(1)
    caplog.clear()
    with jax.log_compiles():
        for seed in range(2, 6):
            solve(seed)
    compiled = [line for line in caplog.messages if line.startswith("Compiling")]
    assert len(compiled) <= 1, compiled  # a judge may meet one more class of sizes


@pytest.mark.long
def test_a_rule_with_hundreds_of_states_gets_only_the_searches_that_fit():
    def rule(charge, symbol):
        left = charge - symbol
        return None if left < 0 else [(0.5, symbol, min(left + 1, 400)), (0.5, symbol, left)]

    large = ehjax.channel_from_rule(rule, [0, 1], start=0, transmitter_sees_state=True)
    result = ehjax.capacity(large, effort=0)
    assert 0.9 < result.lower <= result.upper <= 1
    assert "dual" not in result.params["bounds"] and "controller" not in result.params["rates"]
