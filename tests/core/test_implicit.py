"""The slopes of `optimize`, and the forms that its grid and its parameters can take."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ehjax

# Far cheaper to compile than L-BFGS, and enough for these hills.
PLAIN = {"optimizer": optax.sgd(0.4), "tol": 1e-11}


def test_the_optimiser_moves_with_q():
    def best(q):
        return ehjax.optimize(lambda x, q: -((x - q) ** 2), 0.0, q).params

    assert jax.grad(best)(0.3) == pytest.approx(1)


def test_the_optimiser_moves_with_what_the_objective_closes_over():
    def best(a):
        def hill(x, point):
            return -((x["u"] - jnp.sin(a * point)) ** 2) - ((x["v"] - x["u"] * a) ** 2).sum() / 4

        return ehjax.optimize(hill, {"u": 0, "v": 0.5}, over=[-2.0, 3.0], **PLAIN).params["v"].sum()

    def expected(a):
        return a * jnp.sin(a * jnp.array([-2.0, 3.0])).sum()

    for derivative in (jax.grad, jax.jacfwd):
        found = jax.jit(derivative(best))(0.7)
        np.testing.assert_allclose(found, derivative(expected)(0.7), atol=1e-8)
    with pytest.raises(ValueError, match="only first derivatives"):
        jax.eval_shape(jax.hessian(best), 0.7)


def test_logits_with_a_singular_hessian_give_the_slope_of_their_law():
    costs = np.array([0.0, 1.0, 2.5])

    def law(price):
        def free_energy(logits):
            p = jax.nn.softmax(logits)
            return -p @ (jnp.log(p) + price * costs)

        best = ehjax.optimize(free_energy, np.zeros(3), **PLAIN)
        return jax.nn.softmax(best.params), best.params.sum(), best.value

    of_law, of_sum, of_value = jax.jit(jax.jacrev(law))(0.6)
    np.testing.assert_allclose(
        of_law, jax.jacfwd(lambda price: jax.nn.softmax(-price * costs))(0.6), atol=1e-8
    )
    np.testing.assert_allclose(
        [of_sum, of_value], [0, -jax.nn.softmax(-0.6 * costs) @ costs], atol=1e-8
    )


@pytest.mark.long
def test_the_best_law_of_a_scheme_moves_as_finite_differences_say():
    def rate(logits, q):
        return ehjax.modulo_objective(ehjax.EnergyHarvestingChannel(q), jax.nn.softmax(logits))

    def first_symbol(q):
        best = ehjax.optimize(rate, np.zeros(4), q, optimizer=optax.sgd(2.0), tol=1e-11)
        return jax.nn.softmax(best.params)[0]

    at = jax.jit(jax.value_and_grad(first_symbol))
    np.testing.assert_allclose(at(0.4)[1], (at(0.401)[0] - at(0.399)[0]) / 0.002, atol=1e-5)


def once_differentiable(x):
    return ehjax.infinite_storage_capacity(
        ehjax.EnergyHarvestingChannel(jax.nn.sigmoid(x) / 2)
    ).value


@pytest.mark.parametrize(
    ("objective", "settings", "reason"),
    [
        (lambda x, q: once_differentiable(x) - (x - q) ** 2, {"init": 0.0}, "second derivative"),
        (lambda x, q, key: -((x - q) ** 2), {"init": 0.0, "key": jax.random.key(0)}, "noisy"),
        (lambda x, q: -((x - q) ** 2).sum(), {"init": np.zeros(5000)}, "at most 4,096"),
    ],
)
def test_where_the_optimiser_has_no_slope_the_value_still_has(objective, settings, reason):
    def best(q):
        return ehjax.optimize(lambda x, q, *key: objective(x, q, *key), q=q, **settings, **PLAIN)

    at = jax.jit(jax.value_and_grad(lambda q: best(q).value))
    np.testing.assert_allclose(at(0.4)[1], (at(0.401)[0] - at(0.399)[0]) / 0.002, atol=1e-6)
    with pytest.raises(ValueError, match=f"no derivative.*{reason}"):
        jax.eval_shape(jax.grad(lambda q: best(q).params.sum()), 0.4)


def test_a_nan_among_many_gradients_is_not_convergence():
    def objective(p, q):
        return 0 * jnp.sqrt(p @ p) - ((p - q) ** 2).mean()

    best = ehjax.optimize(objective, jnp.zeros(64), jnp.linspace(0.1, 0.9, 81), **PLAIN)
    assert not best.converged.any()


class Line(eqx.Module):
    layers: eqx.nn.MLP
    dropout: eqx.nn.Dropout
    counts: jax.Array

    def __call__(self, x):
        return self.layers(x) + 0 * self.dropout.p


def test_a_network_has_its_floats_trained_and_keeps_the_rest():
    layers = eqx.nn.MLP("scalar", "scalar", 1, 0, key=jax.random.key(0), dtype=jnp.float32)
    start = Line(layers, eqx.nn.Dropout(0.25), jnp.arange(3))

    def fit(line, slope=2.0):
        return -((line(1.0) - slope) ** 2 + (line(-1.0) + slope) ** 2) / 2

    alone = ehjax.optimize(fit, start, **PLAIN)
    on_grid = ehjax.optimize(fit, start, over=[[-3.0, 5.0]], **PLAIN)
    assert alone.converged and alone.value.shape == () and on_grid.converged.shape == (1, 2)
    np.testing.assert_allclose([alone.params(0.5), on_grid[0, 1].params(0.5)], [1, 2.5])
    for trained in (alone.params, on_grid[0, 0].params):
        assert trained.counts.tolist() == [0, 1, 2]
        assert type(trained.dropout.p) is float


def test_a_function_can_give_the_start_at_each_point():
    for init in (lambda point: point + 1, jax.tree_util.Partial(jnp.add, 1.0)):
        best = ehjax.optimize(lambda x, point: -((x - point - 1) ** 2), init, over=[2, 7], **PLAIN)
        assert (best.params.tolist(), best.steps.tolist()) == ([3, 8], [1, 1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"optimizer": optax.adam}, r"call it, as in optax\.adam\(\.\.\.\)"),
        ({"optimizer": "adam"}, "must be an optax optimiser"),
        ({"q": 0.5, "over": 3.0}, "one grid"),
        ({"over": [1.0, np.nan]}, "finite numbers, got nan"),
        ({"init": jnp.sin}, "needs q or over"),
        ({"init": {"name": "x"}}, "no real numbers"),
    ],
)
def test_bad_arguments_name_their_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        ehjax.optimize(lambda x: -(x**2), **{"init": 1.0} | arguments)
