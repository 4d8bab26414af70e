"""The request for a single kernel survives the ways in which a program can be put together."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ehjax.core._compiling import one_kernel

ROW = np.linspace(0.1, 1.0, 256)


def powers(row, scale, count):
    total = jax.lax.fori_loop(0, count, lambda _, total: total * row + scale, jnp.zeros(256))
    return total, scale, jnp.ones(3)


def in_a_loop(function, scale):
    return jax.lax.map(lambda count: function(ROW, scale, count)[0], jnp.arange(4))


@pytest.mark.parametrize(
    "program",
    [
        lambda function, scale: function(ROW, scale, 5),
        lambda function, scale: function(ROW, 2.0, 5),
        lambda function, scale: function(ROW, scale, 5)[1:],
        lambda function, scale: function(scale, scale, 5)[0] + function(ROW, 1.0, 5)[0],
        lambda function, scale: jax.vmap(function, (None, None, 0))(ROW, scale, jnp.arange(3)),
        lambda function, scale: jax.grad(lambda x: x * function(ROW, 2.0, 5)[0].sum())(scale),
        in_a_loop,
    ],
    ids=["traced", "constant", "unused", "twice", "vmap", "grad", "loop"],
)
def test_the_result_is_unchanged(program):
    expected = jax.jit(program, static_argnums=0)(powers, 0.3)
    found = jax.jit(program, static_argnums=0)(one_kernel(powers), 0.3)
    for left, right in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(left, right, rtol=1e-14)
