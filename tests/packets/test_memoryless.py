"""Short packets on memoryless channels, against sums over every joint type."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq, linprog
from scipy.special import rel_entr
from scipy.stats import binom, multinomial, norm

import ehjax
from ehjax import MemorylessChannel
from ehjax.packets import _sums
from ehjax.packets._union_bound import _last_within

SLOTS = 24


def flips(up, down):
    return jnp.array([[1 - up, up], [down, 1 - down]])


def variances(rows, law):
    density = np.log2(np.where(rows > 0, rows, 1) / (law @ rows))
    return (rows * density**2).sum(1) - (rows * density).sum(1) ** 2


def exact_union_bound(rows, law, slots, error, ones=None):
    """log₂ M from the union bound of a 2 × 2 channel: for independent letters, or for one type."""
    logs, chances, rivals = np.log(rows), [], []
    for received in range(slots + 1):
        # A word has a ones where the output is 0, and b where it is 1.
        a, b = np.meshgrid(np.arange(slots - received + 1), np.arange(received + 1))
        score = np.tensordot(logs.ravel(), [slots - received - a, received - b, a, b], 1).ravel()
        drawn = (binom.pmf(a, slots - received, law[1]) * binom.pmf(b, received, law[1])).ravel()
        drawn = drawn if ones is None else drawn * (a + b == ones).ravel()
        drawn /= drawn.sum()
        chances.append(math.comb(slots, received) * drawn * np.exp(score))
        rivals.append((score >= score[:, None] - 1e-9) @ drawn)
    chances, rivals = np.concatenate(chances), np.concatenate(rivals)
    others = brentq(lambda x: chances @ np.minimum(1, 2**x * rivals) - error, -200, 200)
    return math.log2(1 + 2**others)


def best_test(rows, counts, outputs, error):
    """−log₂ β of the best test between one codeword's outputs and independent ones."""
    p, q = np.ones(1), np.ones(1)
    for row, count in zip(rows, counts, strict=True):
        kinds = [k for k in itertools.product(range(count + 1), repeat=len(row)) if sum(k) == count]
        if count:
            p = np.outer(p, multinomial.pmf(kinds, count, row)).ravel()
            q = np.outer(q, multinomial.pmf(kinds, count, outputs)).ravel()
    order = np.argsort(q / p)
    return -np.log2(np.interp(1 - error, np.cumsum([0, *p[order]]), np.cumsum([0, *q[order]])))


@pytest.mark.parametrize("error", [1e-12, 1e-3, 0.7])
def test_the_table_brackets_a_binomial_sum(error):
    rows, values, slots = jnp.array([[0.8, 0.2]]), jnp.array([[0.5, -0.9]]), 300

    @jax.jit
    def table(error):
        def log_moment(tilt):
            return slots * _sums.log_moments(rows, values, tilt)[0]

        contour = _sums.contour_for(_sums.chernoff_tilt(log_moment, error), error, 2**13)
        shape = slots * _sums.log_transform(_sums.transforms(rows, values, contour))[:, 0]
        return _sums.tabulate(shape, log_moment, contour, error)

    thresholds, lower, upper = np.array(table(error))
    low = np.arange(slots + 1)
    terms = np.exp(np.minimum(thresholds[:, None] - 0.5 * slots + 1.4 * low, 0))
    exact = terms @ binom.pmf(low, slots, 0.2)
    assert (lower <= exact).all() and (exact <= upper).all()
    near = np.abs(exact - error).argmin()
    assert upper[near] - lower[near] < 0.03 * error


def test_a_table_that_never_meets_the_error_shows_no_code():
    table = _sums.Table(jnp.arange(3.0), jnp.zeros(3), jnp.array([0.2, 0.21, 0.22]))
    assert _last_within(table, 0.1) == -np.inf and 1 < _last_within(table, 0.215) < 1.1


@pytest.mark.long
def test_a_very_dear_input_does_not_loosen_the_budget():
    """Without noise the best code is the list of all words with at most ten ones."""
    best = math.log2(sum(math.comb(100, ones) for ones in range(11)) / (1 - 1e-3)) / 100
    noisy = np.asarray(ehjax.symmetric_noise(0.05, 3))
    expected = np.array([0.9, 0.1, 0]) @ variances(noisy, np.array([0.9, 0.1, 0]))
    for costs, budget in ([0, 1, 1e30], 0.1), ([0, 1, 1e300], 0.1), ([0, 1e-30, 1], 1e-31):
        result = ehjax.coding_rate(MemorylessChannel(np.eye(3), costs, budget), 100, 1e-3)
        assert best - 0.11 < result.lower <= best <= result.upper < best + 0.03
        spread = ehjax.dispersion(MemorylessChannel(noisy, costs, budget))
        assert spread.converged and spread.value == pytest.approx(expected)
    assert ehjax.dispersion(MemorylessChannel(np.eye(3), [0, 1, 20], 0.1)).converged


def test_the_dispersion_has_its_closed_forms():
    p = np.array([0, 1e-9, 0.11, 0.5 - 1e-7, 0.5])
    result = ehjax.dispersion(MemorylessChannel(jax.vmap(flips)(p, p)))
    expected = p * (1 - p) * np.log2((1 - p) / np.maximum(p, 1e-300)) ** 2
    assert result.converged.all() and not result.stderr.any()
    assert (result.lower <= expected).all() and (expected <= result.upper).all()


def test_a_source_adds_the_variance_between_its_inputs():
    rows, law = np.array(flips(0.1, 0.3)), np.array([0.8, 0.2])
    density, joint = np.log2(rows / (law @ rows)), law[:, None] * rows
    result = ehjax.dispersion(MemorylessChannel(rows), ehjax.MarkovSource([law]))
    assert result.value == pytest.approx((joint * density**2).sum() - (joint * density).sum() ** 2)


@pytest.mark.long
def test_of_several_best_laws_the_dispersion_takes_the_least_variance():
    """Two families of rows with one entropy, each of which can make the outputs uniform."""
    flat = np.array([0.5, 0.5, 0])
    side = brentq(lambda t: ehjax.entropy([1 - 2 * t, t, t]) - 1, 0.01, 0.3, xtol=1e-16)
    peaked = np.array([1 - 2 * side, side, side])
    rows = np.array([np.roll(row, turn) for row in (peaked, flat) for turn in range(3)])
    each = variances(rows, np.full(6, 1 / 6))
    least = linprog(each, A_eq=rows.T, b_eq=np.full(3, 1 / 3)).fun
    result = ehjax.dispersion(MemorylessChannel(rows))
    assert result.converged and each.mean() > least + 0.3
    assert result.value == pytest.approx(least, abs=1e-9)


@pytest.mark.long
def test_the_dispersion_within_a_budget_and_its_slopes():
    rows = np.random.default_rng(0).dirichlet(np.ones(3) / 2, 4)
    other, costs = np.roll(rows, 1, 1), np.arange(4.0)

    def channel(point):
        return MemorylessChannel(rows + point[0] * (other - rows), costs, point[1])

    solve = jax.jit(jax.value_and_grad(lambda point: ehjax.dispersion(channel(point)).value))
    for point in np.array([[0.1, 0.4], [0.2, 2.9]]):
        value, slopes = solve(point)
        law = np.asarray(ehjax.capacity(channel(point)).params["p_x"])
        assert value == pytest.approx(law @ variances(channel(point).matrix, law), abs=1e-8)
        steps = [(solve(point + h)[0] - solve(point - h)[0]) / 2e-6 for h in 1e-6 * np.eye(2)]
        np.testing.assert_allclose(slopes, steps, rtol=1e-6, atol=1e-8)


@pytest.mark.long
def test_the_reference_case_and_its_slopes():
    def bits(point):
        result = ehjax.coding_rate(MemorylessChannel(flips(point[0], point[1])), 500, point[2])
        return 500 * result.value, result

    solve, point = jax.jit(jax.value_and_grad(bits, has_aux=True)), np.array([0.11, 0.11, 1e-3])
    (lower, result), _ = solve(point)
    upper = 500 * result.upper
    # The union bound is 190.96 and the meta-converse 193.28.
    assert result.converged and 190.7 < lower < 190.97 and 193.27 < upper < 193.4
    assert 500 * result.params["normal"] == pytest.approx(189.31, abs=0.01)

    point = np.array([0.05, 0.2, 1e-3])
    slopes = solve(point)[1]
    for step in np.array([[1e-3, 2e-3, 0], [0, 0, 1e-4]]):
        change = (solve(point + step)[0][0] - solve(point - step)[0][0]) / 2
        np.testing.assert_allclose(slopes @ step, change, rtol=0.03)
    (_, z_channel), _ = solve(np.array([0, 0.3, 1e-3]))
    assert 0 < 500 * (z_channel.upper - z_channel.lower) < 6
    (_, invalid), _ = solve(np.array([0.1, 0.1, 1.5]))
    assert not invalid.converged


@pytest.mark.long
def test_random_budgets_against_every_joint_type():
    random = np.random.default_rng(1)
    for budget, error in (0.15, 0.1), (0.3, 1e-3), (0.3, 0.6), (1.0, 0.1):
        rows = np.array(flips(*random.uniform(0.002, 0.1, 2)))
        result = ehjax.coding_rate(MemorylessChannel(rows, [0, 1], budget), SLOTS, error)
        law, most = np.asarray(result.params["p_x"]), int(budget * SLOTS)
        ones = None if budget == 1 else int(SLOTS * law[1] + 1e-9)
        union = exact_union_bound(rows, law, SLOTS, error, ones)
        if budget == 1:
            union = max(union, exact_union_bound(rows, law, SLOTS, error, int(SLOTS * law[1])))
        assert result.converged and union - 2.5 < SLOTS * result.lower <= union
        # No output law can rule out what the best law for the best single type allows.
        laws = [np.array([t, 1 - t]) for t in np.linspace(0.01, 0.99, 50)]
        ones = min(most, round(SLOTS * law[1]))
        converse = min(best_test(rows, [SLOTS - ones, ones], one, error) for one in laws)
        assert math.log2(int(2**converse)) - 0.02 <= SLOTS * result.upper < converse + 3


@pytest.mark.long
def test_a_list_of_lengths_adds_a_last_axis():
    channel = MemorylessChannel(flips(0.02, 0.1), [0, 1], [0.2, 0.4, 0.6])
    result = ehjax.coding_rate(channel, np.array([SLOTS, 100]), 0.01)
    assert result.params["p_x"].shape == (3, 2, 2) and result.converged.all()
    alone = ehjax.coding_rate(channel, 100, 0.01)
    jax.tree.map(np.testing.assert_array_equal, result[:, 1], alone)


@pytest.mark.long
def test_three_inputs_against_the_best_test():
    """A symmetric channel's meta-converse needs one codeword and the uniform law."""
    random = np.random.default_rng(2)
    for error in 1e-6, 0.01, 0.5:
        row = random.dirichlet([20, 2, 1])
        rows = np.array([np.roll(row, turn) for turn in range(3)])
        result = ehjax.coding_rate(MemorylessChannel(rows), 60, error)
        converse = best_test(rows[:1], [60], np.full(3, 1 / 3), error)
        assert converse - 1e-3 <= 60 * result.upper < converse + 0.6
        assert converse - 5 < 60 * result.lower < converse
        assert result.upper <= result.params["bounds"]["fano"]
        assert rel_entr(result.params["p_x"], 1 / 3).sum() < 1e-12


@pytest.mark.long
def test_a_real_output_has_codes_of_its_quantiser_and_a_converse_of_its_own():
    hard, real = (
        ehjax.coding_rate(MemorylessChannel(noise, [0, 1], 0.3), SLOTS, 0.1)
        for noise in (flips(norm.sf(2), norm.sf(2)), ehjax.GaussianNoise([0, 1], 0.25, bins=2))
    )
    assert 0 < real.lower == hard.lower and real.upper > hard.upper + 0.01


def test_the_dispersion_of_a_real_output_is_refused():
    with pytest.raises(ValueError, match="real number"):
        ehjax.dispersion(MemorylessChannel(ehjax.GaussianNoise([-1, 1], 1.0)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0, 0.1), "blocklength"),
        (([], 0.1), "number of blocklengths"),
        (([10, 2.5], 0.1), "blocklength"),
        (([[10, 20]], 0.1), "blocklength"),
        ((10**5, 0.1), "limit of 16384"),
        ((10, 0), "error must be"),
        ((10, 1), "error must be"),
        ((10, [0.1, 0.2]), "single number"),
        ((10, 0.1, [[0.5, 0.5]]), "MarkovSource"),
        ((10, 0.1, None, 7), "key"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        ehjax.coding_rate(MemorylessChannel(np.eye(2)), *arguments)


def test_a_source_may_not_ignore_a_budget():
    channel, source = MemorylessChannel(np.eye(2), [0, 1], 0.2), ehjax.MarkovSource([[0.5, 0.5]])
    with pytest.raises(ValueError, match="budget"):
        ehjax.coding_rate(channel, 10, 0.1, source)
    with pytest.raises(ValueError, match="budget"):
        ehjax.dispersion(channel, source)
