import jax
import numpy as np
import pytest

import ehjax
from ehjax import EnergyHarvestingChannel as Channel
from ehjax import FiniteStateChannel, MarkovSource
from tests.enumeration import joint_steps, random_model, sequence_law, stationary_distribution

KEY = jax.random.key(0)
UNIFORM = MarkovSource([[0.5, 0.5]])


def test_inputs_and_outputs_have_the_enumerated_joint_law():
    probs, kernel = random_model(2, states=3, order=2, outputs=3)
    count = 2**17
    sample = ehjax.simulate_channel(
        FiniteStateChannel(kernel), MarkovSource(probs), 3, key=KEY, sequences=count
    )
    steps = joint_steps(probs, kernel)
    expected = count * sequence_law(stationary_distribution(steps), steps.reshape(6, 12, 12), 3)
    codes = np.asarray(3 * sample.inputs + sample.outputs) @ [36, 6, 1]
    assert (abs(np.bincount(codes, minlength=216) - expected) < 4.5 * np.sqrt(expected)).all()


def test_the_states_are_those_in_which_the_slots_began():
    sample = jax.device_get(ehjax.simulate_channel(Channel([0, 0.5]), UNIFORM, 200, key=KEY))
    assert sample.outputs.shape == (2, 200) and not sample.outputs[0].any()
    np.testing.assert_array_equal(sample.outputs, sample.inputs * sample.states)
    assert 40 < sample.outputs[1].sum() < 90


@pytest.mark.long
def test_the_likelihood_of_a_sample_peaks_at_the_channel_that_made_it():
    outputs = ehjax.simulate_channel(Channel(0.3), UNIFORM, 10**5, key=KEY).outputs
    grid = np.array([0.27, 0.3, 0.33])
    assert ehjax.log_likelihood(Channel(grid), UNIFORM, outputs).argmax() == 1


@pytest.mark.long
def test_under_jit_and_vmap_a_bad_setting_is_an_error():
    def outputs(q):
        return ehjax.simulate_channel(Channel(q), UNIFORM, 200, key=KEY).outputs

    run, grid = jax.jit(jax.vmap(outputs)), np.array([0, 0.5])
    np.testing.assert_array_equal(run(grid), outputs(grid))
    with pytest.raises(Exception, match="out of range"):
        run(grid + 1).block_until_ready()


@pytest.mark.long
def test_a_reducible_source_is_refused():
    with pytest.raises(ValueError, match="the source is reducible"):
        ehjax.simulate_channel(Channel(0.5), MarkovSource(np.eye(2)), 5, key=KEY)


def test_an_oversize_sample_is_refused():
    with pytest.raises(ValueError, match="the sample would hold"):
        ehjax.simulate_channel(Channel(0.5), UNIFORM, 10**6, key=KEY, sequences=10**6)
