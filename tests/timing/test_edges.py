"""Slopes at q = 0, at q = 1 and at zero probabilities, and the derivatives of `params`."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ehjax
from ehjax import EnergyHarvestingChannel, MarkovSource

LAW = np.array([0.4, 0.3, 0.2, 0.1])


def channel(q):
    return EnergyHarvestingChannel(q, alphabet=3)


def binary_source(attempts):
    return MarkovSource(jnp.stack([1 - jnp.asarray(attempts), jnp.asarray(attempts)], axis=1))


def of_source(q, attempts):
    return ehjax.source_rate(EnergyHarvestingChannel(q), binary_source(attempts), horizon=64)


def of_mapping(q, law, frame):
    mapping = ehjax.modulo_mapping(frame)
    return ehjax.timing_rate(channel(q), mapping, law, longest_wait=4, horizon=64)


def towards(start, end, share):
    return (1 - share) * jnp.asarray(start, float) + share * jnp.asarray(end, float)


# Each is a rate along a path that starts at an edge, and whether its slope there is finite.
PATHS = {
    "modulo, q = 0": (lambda e: ehjax.modulo_objective(channel(e), LAW, 3), True),
    "modulo, q = 1": (lambda e: ehjax.modulo_objective(channel(1 - e), LAW), True),
    "extended, q = 1": (lambda e: ehjax.modulo_objective(channel(1 - e), LAW, 2), False),
    "a new class": (
        lambda e: ehjax.modulo_objective(channel(0.4), towards([0.5, 0, 0.5, 0], LAW, e), 2),
        False,
    ),
    "a new late symbol": (
        lambda e: ehjax.modulo_objective(channel(0.4), towards([0.5, 0.5, 0, 0], LAW, e), 2),
        True,
    ),
    "mapping, q = 1": (lambda e: of_mapping(1 - e, LAW, 4), True),
    "mapping, confusable at q = 1": (lambda e: of_mapping(1 - e, LAW, 2), False),
    "mapping, a new late symbol": (
        lambda e: of_mapping(0.4, towards([0.5, 0.5, 0, 0], LAW, e), 2),
        True,
    ),
    "policy, q = 0": (lambda e: ehjax.policy_rate(channel(e), [LAW] * 2), True),
    "policy, q = 1": (lambda e: ehjax.policy_rate(channel(1 - e), [LAW] * 2), False),
    "one policy, q = 1": (lambda e: ehjax.policy_rate(channel(1 - e), np.eye(4)[[1, 2]]), True),
    "policy, a new wait": (
        lambda e: ehjax.policy_rate(channel(0.4), towards(np.eye(4)[[0, 0]], [LAW] * 2, e)),
        True,
    ),
    "leakage, q = 0": (lambda e: ehjax.leakage_objective(channel(e), [0, 0, 0, 1.0]), True),
    "leakage, q = 1": (lambda e: ehjax.leakage_objective(channel(1 - e), LAW), False),
    "source, q = 0": (lambda e: of_source(e, [0.6, 0.4]), True),
    "source, q = 1": (lambda e: of_source(1 - e, [0.6, 0.4]), False),
    "source, two attempts in a row": (lambda e: of_source(0.5, [0.6, e]), False),
    "source, a first silence": (lambda e: of_source(0.5, [1 - e, 1 - e]), True),
    "source, two silences in a row": (lambda e: of_source(0.5, [1 - e, 0.4]), True),
    "source of order 2": (lambda e: of_source(0.5, [0.5, 0.3, 0.6, e]), False),
}


@pytest.mark.long
@pytest.mark.parametrize("name", PATHS)
def test_a_slope_at_an_edge_is_one_sided(name):
    path, finite = PATHS[name]
    value = jax.jit(lambda e: path(e).value)
    at_edge, slope = jax.jit(jax.value_and_grad(value))(0.0)
    assert at_edge == pytest.approx(float(value(0.0)), abs=1e-13)
    coarse, fine = (float(value(step) - value(0.0)) / step for step in (1e-6, 1e-8))
    if finite:
        assert slope == pytest.approx(fine, abs=1e-4)
    else:
        assert abs(fine - coarse) > 1e-2
        assert (slope - fine) / (fine - coarse) > 2  # as steep as a difference over 1e-12


@pytest.mark.parametrize("function", [ehjax.capacity, ehjax.leakage_bound, ehjax.modulo_rate])
def test_certain_harvests_give_the_logarithm_of_the_alphabet(function):
    for alphabet in (3, 8, 10, 1024):
        result = function(EnergyHarvestingChannel(1.0, alphabet=alphabet))
        assert result.lower == result.upper == math.log2(alphabet)


@pytest.mark.parametrize(
    "params",
    [
        lambda channel: ehjax.capacity(channel).params["policy"],
        lambda channel: ehjax.capacity(channel).params["rho"],
        lambda channel: ehjax.leakage_bound(channel).params["p_t"],
        lambda channel: ehjax.modulo_rate(channel).params["p_u"],
        lambda channel: ehjax.extended_modulo_rate(channel).params["p_u"],
        lambda channel: ehjax.markov_rate(channel).params["source"].probs,
    ],
    ids=["policy", "rho", "leakage", "modulo", "extended", "markov"],
)
def test_an_optimiser_refuses_a_derivative(params):
    with pytest.raises(ValueError, match="no derivative"):
        jax.eval_shape(jax.grad(lambda q: params(EnergyHarvestingChannel(q)).ravel()[0]), 0.5)


def test_params_that_were_given_keep_their_derivative():
    def first(share):
        return ehjax.modulo_objective(channel(0.5), jnp.array([share, 1 - share])).params["p_u"][0]

    assert jax.grad(first)(0.3) == pytest.approx(1)


def test_edits_are_checked_where_they_are_used():
    edited = eqx.tree_at(lambda c: c.q, channel(0.5), 1.5)
    for use in (
        ehjax.extended_modulo_rate,
        lambda c: ehjax.policy_rate(c, [LAW]),
        lambda c: ehjax.modulo_encoder(c, [0, 1], 2),
    ):
        with pytest.raises(ValueError, match=r"q must lie in \[0, 1\]"):
            use(edited)
    source = eqx.tree_at(lambda s: s.probs, MarkovSource([[0.5, 0.5]]), np.array([[0.9, 0.6]]))
    with pytest.raises(ValueError, match="optimise logits"):
        ehjax.source_rate(EnergyHarvestingChannel(0.5), source)


@pytest.mark.parametrize(
    "rate",
    [
        lambda q: ehjax.policy_rate(channel(q), [LAW] * 2),
        lambda q: ehjax.modulo_objective(channel(q), LAW, 3),
        lambda q: ehjax.leakage_objective(channel(q), LAW),
        lambda q: of_mapping(q, LAW, 3),
        lambda q: of_source(q, [0.6, 0.4]),
    ],
    ids=["policy", "modulo", "leakage", "mapping", "source"],
)
def test_float32_products_ask_for_full_precision(rate):
    with jax.enable_x64(False):
        program = jax.jit(jax.value_and_grad(lambda q: rate(q).value)).lower(0.5).as_text()
    products = [line for line in program.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
