"""A snapshot computes what its function does now, and equal functions share one program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ehjax.core._user_function import jit_bounded, snapshot

X = np.float64(0.7)


def scaled_slope(scale):
    @jax.custom_jvp
    def same(x):
        return x

    same.defjvp(lambda x, dx: (same(*x), scale() * dx[0]))
    return same


def scaled_cotangent(scale):
    @jax.custom_vjp
    def same(x):
        return x

    same.defvjp(lambda x: (x, None), lambda _, dy: (scale() * dy,))
    return same


def in_a_loop(scale):
    return lambda x: jax.lax.fori_loop(0, 2, lambda _, y: scale() * y, x)


KINDS = {
    "literal": lambda scale: lambda x: jax.nn.relu(scale() * x) + jax.nn.softplus(x),
    "array": lambda scale: lambda x: (np.full(3, scale()) * x).sum(),
    "exponent": lambda scale: lambda x: x ** int(scale()),
    "loop": in_a_loop,
    "jit": lambda scale: lambda x: jax.jit(lambda y: (np.full(3, scale()) * y).sum())(x),
    "key": lambda scale: lambda x: x * jax.random.uniform(jax.random.key(int(scale()))),
    "jvp": scaled_slope,
    "vjp": scaled_cotangent,
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_change_is_seen_and_an_equal_function_is_not_compiled_again(kind):
    traces, now = [], {}

    @jit_bounded
    def run(function, x):
        traces.append(function)
        return jax.value_and_grad(function)(x)

    function = KINDS[kind](lambda: now["scale"])
    for now["scale"] in (2.0, 3.0, 2.0):
        expected = jax.value_and_grad(function)(X)
        np.testing.assert_allclose(run(snapshot(function, X), X), expected, rtol=1e-14)
    run(snapshot(KINDS[kind](lambda: 3.0), X), X)
    assert len(traces) == (1 if kind in ("literal", "array", "key") else 2)


def test_what_a_function_closes_over_is_differentiated():
    run = jit_bounded(lambda function, tree: (function(tree), "text"))

    def value(scale):
        tree = {"a": X, "b": jnp.arange(2.0)}
        return run(snapshot(lambda t: scale**2 * t["a"] + t["b"].sum(), tree), tree)[0]

    assert jax.grad(value)(3.0) == pytest.approx(6 * X)
    assert jax.jit(jax.grad(value))(4.0) == pytest.approx(8 * X)


def test_old_programs_are_dropped():
    traces = []
    run = jit_bounded(lambda label: traces.append(label))
    for label in [*range(40), 39, 0]:
        run(label)
    assert traces == [*range(40), 0]
