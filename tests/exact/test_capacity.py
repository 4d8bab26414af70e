import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ehjax
from ehjax import EnergyHarvestingChannel
from ehjax.exact._capacity import DEFAULT_HORIZON, MAX_HORIZON, capacity_shapes
from ehjax.exact._path_judge import genie_closed_form, path_bound
from ehjax.exact._policy_judge import attempts_and_gaps
from ehjax.timing._modulo_judge import uniform_modulo_rate
from tests.reference import reference

GRID = np.linspace(0.05, 0.99, 48)


def capacity(q, alphabet=2, **keywords):
    """One q at a time, so that every grid shares one compilation."""
    results = [
        ehjax.capacity(EnergyHarvestingChannel(one, alphabet=alphabet), **keywords)
        for one in np.atleast_1d(q)
    ]
    return jax.tree.map(
        lambda *leaves: np.stack(leaves) if np.ndim(q) else np.array(*leaves), *results
    )


@pytest.mark.parametrize("alphabet", [2, 3])
def test_reference_values(alphabet):
    q, expected = reference("capacity", alphabet)
    np.testing.assert_allclose(capacity(q, alphabet).value, expected, rtol=0, atol=2e-9)


@pytest.mark.long
@pytest.mark.parametrize("alphabet", [2, 3, 5])
def test_the_bracket_closes_to_the_tolerance(alphabet):
    usual, tight = capacity(GRID, alphabet), capacity(GRID, alphabet, tol=1e-10)
    assert usual.converged.all() and tight.converged.all()
    assert (usual.upper - usual.lower).max() <= 1e-9
    assert (tight.upper - tight.lower).max() <= 1e-10
    assert (np.maximum(usual.lower, tight.lower) <= np.minimum(usual.upper, tight.upper)).all()


@pytest.mark.long
@pytest.mark.parametrize("alphabet", [2, 3, 40])
def test_a_large_grid_agrees_with_each_q_alone(alphabet):
    grid = np.linspace(0.05, 0.9999, 2 * 67)
    together = ehjax.capacity(EnergyHarvestingChannel(grid, alphabet=alphabet))
    alone = capacity(grid, alphabet)
    assert together.converged.all()
    assert (together.lower <= alone.upper).all() and (alone.lower <= together.upper).all()


@pytest.mark.parametrize("tol", [1e-9, 1e-4])
def test_a_huge_alphabet_with_nearly_certain_harvests(tol):
    assert capacity(1 - np.logspace(-9, -1, 17), 1024, tol=tol).converged.all()


def test_it_lies_between_extended_modulo_and_both_bounds():
    channel, result = EnergyHarvestingChannel(GRID), capacity(GRID)
    assert (ehjax.extended_modulo_rate(channel).lower <= result.upper).all()
    assert (result.lower <= ehjax.genie_bound(channel).upper).all()
    assert (result.lower <= ehjax.leakage_bound(channel).upper).all()


def test_one_percent():
    result = capacity(0.01)
    assert result.converged and result.upper - result.lower <= 1e-9
    assert 0.045640069 < result.value < 0.049033129  # modulo encoding and the genie bound


@pytest.mark.long
def test_a_tenth_of_a_percent():
    result = capacity(0.001)
    assert result.converged and result.upper - result.lower <= 1e-9
    assert 0.007216964 < result.lower < result.upper < 0.007216967  # an interior-point bracket


@pytest.mark.long
def test_the_largest_shapes_compile():
    result = capacity(0.5, tol=1e-10, horizon=MAX_HORIZON)
    assert result.converged and result.value == pytest.approx(0.6112849041, abs=2e-10)


@pytest.mark.long
@pytest.mark.parametrize(("q", "alphabet"), [(0.012, 2), (0.0107, 5), (0.012, 1000), (0.6, 2)])
def test_the_two_solvers_agree(q, alphabet):
    """A tight tolerance gives the interior-point method a band that holds these waits."""
    usual, tight = (capacity(q, alphabet, tol=tol, horizon=2048) for tol in (1e-9, 9e-10))
    assert usual.converged and tight.converged
    assert max(usual.lower, tight.lower) <= min(usual.upper, tight.upper)


@pytest.mark.long
def test_the_slope_where_energy_is_scarce():
    slope = jax.grad(lambda q: ehjax.capacity(EnergyHarvestingChannel(q)).value)(0.01)
    above, below = capacity(np.array([0.010002, 0.009998])).value
    assert slope == pytest.approx((above - below) / 4e-6, rel=1e-5)


@pytest.mark.parametrize("spoilt", [np.nan, np.inf, -np.inf])
def test_a_spoilt_rho_bounds_nothing(spoilt):
    rho = jnp.zeros(5000).at[4500].set(spoilt)
    assert np.isnan(jax.jit(path_bound)(0.5, 1.0, rho, 4999))


def test_the_end_points_are_exact_and_their_neighbours_converge():
    result = capacity(np.array([0, 1, 0.9999, 1 - 1e-9, 1 - 2**-53]), alphabet=3)
    assert result.converged.all()
    assert result.lower[:2].tolist() == result.upper[:2].tolist()
    np.testing.assert_allclose(result.value[[0, 1, 3, 4]], np.log2([1, 3, 3, 3]), atol=1e-7)


@pytest.mark.parametrize("alphabet", [2, 1000])
@pytest.mark.parametrize("q", [1e-4, 1e-6])
def test_a_tiny_q_gets_a_useful_bracket_that_has_not_converged(q, alphabet):
    result = capacity(q, alphabet)
    assert not result.converged
    assert result.lower < result.upper < 1.05 * result.lower


def test_the_closed_forms_against_the_full_methods():
    q = np.array([1e-300, 1e-9, 0.001, 0.01, 0.5, 0.999])
    rate, bound = uniform_modulo_rate(q, 1.0) / np.log(2), genie_closed_form(q, 1.0) / np.log(2)
    genie = np.array([ehjax.genie_bound(EnergyHarvestingChannel(one)).lower for one in q])
    assert (rate <= genie).all() and (genie <= bound).all()
    np.testing.assert_allclose(bound[:3], genie[:3], rtol=2e-3)
    assert 0.999 * 0.007206749 < rate[2] <= 0.007206749  # the best modulo rate


def test_only_a_q_that_can_be_solved_gets_a_long_horizon():
    horizons = [capacity_shapes(q, 1e-9)["horizon"] for q in (0.5, 0.01, 0.001, 1e-7)]
    assert horizons == [DEFAULT_HORIZON, 2048, MAX_HORIZON, DEFAULT_HORIZON]
    assert capacity_shapes(0.05, 1e-10)["horizon"] == DEFAULT_HORIZON


def test_a_short_horizon_widens_the_bracket_and_still_holds():
    q = np.array([0.05, 0.1, 0.3])
    short, full = capacity(q, horizon=16), capacity(q)
    assert not short.converged.any()
    assert (short.lower < full.lower).all() and (full.upper < short.upper).all()


def test_a_tolerance_out_of_reach_is_reported():
    result, usual = capacity(0.3, tol=1e-16), capacity(0.3)
    assert not result.converged
    assert usual.lower <= result.lower <= result.upper <= usual.upper


def test_the_lower_end_is_the_rate_of_the_returned_policy():
    result = capacity(0.37, 3)
    rate = ehjax.policy_rate(EnergyHarvestingChannel(0.37, alphabet=3), result.params["policy"])
    assert rate.value == pytest.approx(result.lower, abs=1e-12)


@pytest.mark.long
def test_the_slope_under_jit_vmap_and_grad():
    def value(q):
        result = ehjax.capacity(EnergyHarvestingChannel(q))
        return result.value, result

    q = np.array([0.5, 0.06, 0.23, 0.81, 0.98, 0.01, 1.5])
    slope, result = jax.jit(jax.vmap(jax.grad(value, has_aux=True)))(jnp.asarray(q))
    assert slope[0] == pytest.approx(0.6922, abs=5e-5)
    above, below = (capacity(q[:5] + step, tol=1e-12).value for step in (1e-5, -1e-5))
    np.testing.assert_allclose(slope[:5], (above - below) / 2e-5, atol=2e-6)
    # The default horizon does not serve q = 0.01, and 1.5 is no probability.
    assert result.converged.tolist() == [True] * 5 + [False] * 2
    assert result.lower[5] < capacity(0.01).value < result.upper[5]
    assert np.isnan(result.value[6])


def test_a_slot_by_slot_run_of_the_policy_has_the_predicted_gaps():
    q, batteries, rng = 0.3, 200_000, np.random.default_rng(0)
    policy = capacity(q).params["policy"]
    cumulative = policy.cumsum(1)

    def next_attempt(time, count):
        return time + 1 + np.searchsorted(cumulative[time], rng.random(count))

    charged, due = np.zeros(batteries, bool), next_attempt(0, batteries)
    gaps = np.zeros(batteries, int)
    for slot in range(1, 100):
        charged |= rng.random(batteries) < q
        gaps[(due == slot) & charged] = slot
        failed = (due == slot) & ~charged
        due[failed] = next_attempt(slot, failed.sum())
    assert gaps.all()
    predicted = batteries * attempts_and_gaps(jnp.asarray(q), jnp.asarray(policy))[1][:25]
    counts = np.bincount(gaps)[1:26]
    assert (abs(counts - predicted) < 4 * np.sqrt(predicted)).all()


def best_timing_rate(laws):
    """Blahut–Arimoto for max I(U;T) / E[T], as a bracket in bits."""
    laws = np.unique(laws, axis=0)
    durations = laws @ np.arange(1, laws.shape[1] + 1)
    entropies = -(laws * np.log(np.where(laws > 0, laws, 1))).sum(1)
    law = np.full(len(laws), 1 / len(laws))
    for _ in range(5000):
        divergences = -entropies - laws @ np.log(law @ laws)
        rate = law @ divergences / (law @ durations)
        law *= np.exp(divergences - rate * durations)
        law = np.where(law > 1e-200, law / law.sum(), 0)
    return rate / np.log(2), (divergences / durations).max() / np.log(2)


def test_attempt_sequences_do_as_well_as_all_mappings():
    arrivals, slots = np.arange(5), 8
    chances = 0.5**arrivals / (0.5**arrivals).sum()
    mappings = list(itertools.product(*(range(z + 1, slots + 1) for z in arrivals)))
    sequences = {
        tuple(min(t for t in attempts if t > z) for z in arrivals)
        for count in range(1, slots + 1)
        for attempts in itertools.combinations(range(1, slots + 1), count)
        if attempts[-1] > arrivals[-1]
    }
    assert (len(mappings), len(sequences)) == (6720, 64)
    brackets = [
        best_timing_rate(np.array([np.bincount(t, chances, slots + 1)[1:] for t in strategies]))
        for strategies in (mappings, sequences)
    ]
    np.testing.assert_allclose(brackets, 0.62204886647, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("q", "keywords", "cause"),
    [
        (0.5, {"tol": 0}, "tol must be a positive"),
        (0.5, {"horizon": 0}, "horizon"),
        (0.5, {"horizon": 10**6}, "limit of 16384"),
        (np.full(10**5, 0.5), {}, "use sweep"),
    ],
)
def test_bad_arguments_name_the_cause(q, keywords, cause):
    with pytest.raises(ValueError, match=cause):
        ehjax.capacity(EnergyHarvestingChannel(q), **keywords)
