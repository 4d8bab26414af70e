"""The genie bound and the naive rate on periodic, reducible and slowly mixing kernels."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

import ehjax
from ehjax import FiniteStateChannel
from ehjax.finite_state.upper.genie._judge import GenieTables, judge_genie
from tests import peers
from tests.properties.generators import KERNEL_KINDS, generator, random_kernel

CLEAN, USELESS = np.eye(2), np.full((2, 2), 0.5)


def fading(moves, noises=(CLEAN, USELESS)):
    return FiniteStateChannel(jnp.einsum("st,suy->suyt", jnp.array(moves), np.array(noises)))


def contains(result, bits):
    return result.converged and result.lower <= bits <= result.upper


@pytest.mark.parametrize("rare", [0.1, 1e-12, 1e-40])
def test_a_slow_gilbert_elliott_channel(rare):
    channel = fading([[1 - rare, rare], [3 * rare, 1 - 3 * rare]])
    assert contains(ehjax.naive_rate(channel), 1 - peers.bits([0.125, 0.875]))
    assert contains(ehjax.genie_bound(channel), 0.75)


@pytest.mark.parametrize(
    ("moves", "bits"),
    [
        ([[0.0, 1.0], [1.0, 0.0]], 0.5),
        ([[1.0, 0.0], [0.0, 1.0]], 1),
        ([[1 - 1e-12, 1e-12], [0.0, 1.0]], 0),
    ],
    ids=["periodic", "frozen", "absorbing"],
)
def test_the_genie_bound_is_that_of_the_best_first_state(moves, bits):
    assert contains(ehjax.genie_bound(fading(moves)), bits)


@pytest.mark.long
def test_the_genie_never_uses_an_input_that_leads_into_a_trap():
    kernel = np.zeros((2, 3, 2, 2))
    kernel[0, 0, 0, 0] = kernel[0, 1, 1, 0] = kernel[0, 2, 0, 1] = kernel[1, :, 0, 1] = 1
    result = ehjax.genie_bound(FiniteStateChannel(kernel))
    assert contains(result, 1)
    np.testing.assert_allclose(result.params["p_x"][0], [0.5, 0.5, 0])


@pytest.mark.long
def test_the_genie_bound_of_a_run_length_limit_is_its_capacity():
    channel = ehjax.constrained(ehjax.MemorylessChannel(CLEAN), ehjax.run_length_graph(2, 7))
    growth = optimize.brentq(lambda z: (z ** -np.arange(3.0, 9)).sum() - 1, 1, 2, xtol=1e-15)
    assert contains(ehjax.genie_bound(channel), np.log2(growth))


def test_the_naive_rate_leaves_a_stationary_point_that_is_no_maximum():
    """The output is the input plus the one before it, so a uniform input is useless."""
    state, sent = np.indices((2, 2))
    kernel = np.zeros((2, 2, 2, 2))
    kernel[state, sent, state ^ sent, sent] = 1

    def bits(p):
        return peers.bits([2 * p * (1 - p), 1 - 2 * p * (1 - p)]) - peers.bits([p, 1 - p])

    result = ehjax.naive_rate(FiniteStateChannel(kernel))
    assert result.converged
    assert float(result) == pytest.approx(peers.peak(lambda p: bits(p / 2)), abs=1e-9)


@pytest.mark.long
@pytest.mark.parametrize("function", [ehjax.genie_bound, ehjax.naive_rate])
def test_the_slope_as_a_transient_state_comes_into_play(function):
    noises = [[0.9, 0.1], [0.1, 0.9]], [[0.7, 0.3], [0.4, 0.6]]
    at = jax.jit(
        jax.value_and_grad(lambda e: function(fading([[1 - e, e], [0.2, 0.8]], noises)).value)
    )
    np.testing.assert_allclose(at(0.0)[1], (at(1e-7)[0] - at(0.0)[0]) / 1e-7, atol=1e-4)


def test_the_judge_gives_a_true_bracket_for_any_tables():
    kernel, rng = fading([[0.9, 0.1], [0.3, 0.7]]).kernel, np.random.default_rng(0)
    tables = GenieTables(rng.random((99, 2, 2)), rng.random((99, 2, 2, 2)), rng.random((99, 2, 2)))
    feasible = jnp.ones((2, 2), bool)
    ends = jax.jit(jax.vmap(lambda tables: judge_genie(kernel, feasible, tables)))(tables)
    assert (ends.lower <= 0.75 * np.log(2)).all() and (ends.upper >= 0.75 * np.log(2)).all()


@pytest.mark.long
@pytest.mark.parametrize("kind", KERNEL_KINDS[:5])
def test_the_genie_bound_agrees_with_a_convex_program_over_flows(kind):
    for repeat in range(4):
        kernel = random_kernel(generator(kind, repeat), kind, 4, 3, 2)
        rows, flow = kernel.reshape(4, 3, -1), cp.Variable((4, 3), nonneg=True)
        nats = -cp.sum(cp.multiply(special.entr(rows).sum(2), flow)) - sum(
            cp.sum(cp.rel_entr(flow[s] @ rows[s][:, rows[s].any(0)], cp.sum(flow[s])))
            for s in range(4)
        )
        balance = sum(flow[s] @ kernel[s].sum(1) for s in range(4)) == cp.sum(flow, 1)
        peer = cp.Problem(cp.Maximize(nats / np.log(2)), [balance, cp.sum(flow) == 1])
        peer.solve(solver=cp.CLARABEL)
        assert float(ehjax.genie_bound(FiniteStateChannel(kernel))) == pytest.approx(
            peer.value, abs=1e-5
        )


@pytest.mark.long
def test_the_genie_bound_closes_when_only_a_rare_state_still_gains():
    noise = [[0, 0, 1], [0.3878822503921876, 0, 0.6121177496078124], [0, 0, 1]]
    channel = ehjax.EnergyHarvestingChannel(
        0.9993719442810176, 1, 3, noise=noise, burstiness=1 - 1e-9, harvest_first=True
    )
    assert ehjax.genie_bound(channel).converged
