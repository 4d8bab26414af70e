"""Slopes at the edge of a probability, and parameters that refuse a slope."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ehjax
from ehjax.core._derivatives import opened
from ehjax.core._envelope import optimum_bracket

GRID = jnp.array([0.2, 0.5])


def toy(q):
    nats = q**2 * np.log(2)
    params = {"law": jnp.stack([q, 1 - q]), "frame": jnp.asarray(3)}
    return optimum_bracket(nats, nats, gradient_of=nats, quote="lower", tol=1e-9, params=params)


OVER_A_GRID = {
    "vmap": jax.vmap(toy),
    "jit": jax.jit(jax.vmap(jax.jit(toy))),
    "map": lambda grid: jax.lax.map(toy, grid),
    "scan": lambda grid: jax.lax.scan(
        lambda last, q: (toy(q).params["law"], toy(q)), jnp.zeros(2), grid
    )[1],
    "cond": lambda grid: jax.lax.cond(grid[0] > 0, jax.vmap(toy), jax.vmap(toy), grid),
    "batched cond": jax.vmap(lambda q: jax.lax.cond(q > 0.3, toy, toy, q)),
    "checkpoint": jax.checkpoint(lambda grid: jax.lax.map(jax.jit(toy), grid)),
}


@pytest.mark.parametrize("solve", OVER_A_GRID.values(), ids=OVER_A_GRID)
def test_params_refuse_a_derivative_only_when_it_is_asked_for(solve):
    def total(grid):
        result = solve(grid)
        return result.value.sum(), result

    for derivative in (jax.grad, jax.jacfwd):
        for wrap in (jax.jit, lambda function: function):
            slopes, result = wrap(derivative(total, has_aux=True))(GRID)
            np.testing.assert_allclose(slopes, 2 * GRID)
            np.testing.assert_allclose(result.params["law"][:, 0], GRID)
    with pytest.raises(ValueError, match=r"no derivative.*stop_gradient"):
        jax.grad(lambda grid: solve(grid).params["law"][0, 0])(GRID)
    assert np.isnan(jax.jacfwd(lambda grid: solve(grid).params["law"][0, 0])(GRID)).all()


def test_params_can_be_held_fixed():
    assert jax.grad(lambda q: q * jax.lax.stop_gradient(toy(q).params["law"][0]))(0.3) == 0.3


def test_a_named_rate_refuses_the_slope_of_its_optimiser():
    with pytest.raises(ValueError, match="no derivative"):
        jax.grad(lambda q: ehjax.genie_bound(ehjax.EnergyHarvestingChannel(q)).params["p_x"][1, 1])(
            0.5
        )


@pytest.mark.parametrize(
    "function",
    [
        ehjax.binary_entropy,
        lambda e: ehjax.binary_entropy(1 - e),
        lambda e: ehjax.entropy(jnp.array([1 - e, e, 0])),
        lambda e: -ehjax.mutual_information([0.3, 0.7], jnp.array([[1 - e, e], [e, 1 - e]])),
        lambda e: -ehjax.mutual_information([0.3, 0.7], jnp.array([[1, 0, 0], [e, 1 - e, 0]])),
        lambda e: ehjax.mutual_information(jnp.array([1 - e, e]), np.eye(2)),
    ],
)
@pytest.mark.filterwarnings("ignore:matrix is being differentiated")
def test_an_infinite_slope_is_very_steep_and_of_the_right_sign(function):
    assert jax.grad(function)(0.0) >= jax.grad(function)(1e-12) > 10


def erasure(e):
    return jnp.array([[1 - e, 0, e], [0, 1 - e, e]])


def uneven(e):
    return opened(1 - e) * np.eye(2, 4) + opened(e) * np.array([[0, 0, 0.9, 0.1], [0, 0, 0.4, 0.6]])


@pytest.mark.parametrize("matrix", [erasure, uneven])
@pytest.mark.parametrize(("edge", "step"), [(0.0, 1e-7), (1.0, -1e-7)])
@pytest.mark.filterwarnings("ignore:matrix is being differentiated")
def test_a_finite_slope_at_an_edge_is_the_one_sided_difference(matrix, edge, step):
    def bits(e):
        return ehjax.mutual_information([0.3, 0.7], matrix(e))

    difference = (bits(edge + step) - bits(edge)) / step
    np.testing.assert_allclose(jax.grad(bits)(edge), difference, atol=1e-6)


@pytest.mark.parametrize(
    "build",
    [
        ehjax.MemorylessChannel,
        lambda rows: ehjax.FiniteStateChannel(rows[None, :, :, None]),
        lambda rows: ehjax.EnergyHarvestingChannel(0.5, noise=rows),
        lambda rows: ehjax.mutual_information([0.5, 0.5], rows),
    ],
    ids=["matrix", "kernel", "noise", "mutual information"],
)
@pytest.mark.filterwarnings("error")
def test_an_output_that_may_open_for_one_input_alone_draws_a_warning(build):
    def by_hand(e):
        return build(jnp.array([[1 - e, 0, e], [0, 1, 0]]))

    with pytest.warns(UserWarning, match="no input can produce"):
        jax.jvp(by_hand, (0.0,), (1.0,))
    jax.jvp(by_hand, (1e-9,), (1.0,))
    jax.jvp(lambda e: build(ehjax.erasure_noise(e)), (0.0,), (1.0,))
    by_hand(0.0)
