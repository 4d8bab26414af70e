import inspect
import json
import pickle
import subprocess
import sys

import numpy as np
import pytest

import ehjax
from ehjax import EnergyHarvestingChannel as Channel
from ehjax import HarvestProcess
from ehjax.channels._description import describe, from_description, replace
from ehjax.channels._energy_harvesting import channel_from_settings
from ehjax.channels._variants import SETTINGS, VARIANTS, Trait, obstacle

CYCLE = HarvestProcess([[1, 0], [0.25, 0.75]], [[0, 1], [1, 0]])
WEAKER = Trait.UNIT_BATTERY | Trait.IMITATES_UNIT_BATTERY


def test_every_argument_of_the_channel_is_declared_with_its_default():
    parameters = dict(inspect.signature(Channel.__init__).parameters)
    assert {variant.argument for variant in VARIANTS} == set(parameters) - {"self", "q", "copied"}
    assert describe(channel_from_settings(0.5)) == describe(Channel(0.5))


def test_the_declaration_loads_neither_jax_nor_numpy():
    code = "import sys, ehjax.channels._variants; assert not {'jax', 'numpy'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize(
    ("arguments", "spoiled"),
    [
        ({"alphabet": 3, "harvest_size": 2, "noise": np.eye(3), "discharge": [0, 0]}, Trait.NONE),
        ({"harvest": HarvestProcess([0, 0.5, 0.5])}, Trait.NONE),
        ({"battery": 2}, Trait.UNIT_BATTERY),
        ({"harvest_first": True}, Trait.UNIT_BATTERY),
        ({"strategies": [[0, 0]]}, Trait.UNIT_BATTERY),
        ({"battery": 0}, WEAKER),
        ({"discharge": [0, 0.1]}, WEAKER),
        ({"costs": [0, 2]}, WEAKER),
        ({"harvest": HarvestProcess([0.5, 0.5])}, WEAKER),
        ({"noise": [np.eye(2), np.full((2, 2), 0.5)]}, WEAKER | Trait.NOISELESS),
        ({"burstiness": 0.1}, WEAKER | Trait.INDEPENDENT_HARVESTS),
        ({"harvest": CYCLE}, WEAKER | Trait.INDEPENDENT_HARVESTS),
    ],
)
def test_what_each_variant_spoils(arguments, spoiled):
    channel = Channel(0.5, **arguments)
    assert [trait for trait in Trait if obstacle(channel, trait)] == list(spoiled)


def test_settings_become_arguments():
    channel = channel_from_settings(
        0.5, battery=3, miss=0.1, snr_db=20, bins=4, erasure=0.5, strategies="threshold"
    )
    noise = ehjax.GaussianNoise([0, 1], 0.1, before=ehjax.z_noise(0.1), erasure=0.5, bins=4)
    assert describe(channel)["noise"] == describe(Channel(0.5, noise=noise))["noise"]
    finite = channel_from_settings(0.5, miss=0.1, erasure=0.5).noise
    np.testing.assert_allclose(finite, ehjax.z_noise(0.1) @ ehjax.erasure_noise(0.5))
    np.testing.assert_array_equal(channel.strategies, ehjax.threshold_strategies(3))
    assert all(setting.needs in (None, *SETTINGS) for setting in SETTINGS.values())


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"bins": 8}, "bins has no effect without snr_db"),
        ({"snr_db": np.nan}, "snr_db must lie in"),
        ({"batery": 2}, "no setting 'batery'"),
        ({"battery": 1.5, "strategies": "threshold"}, "battery must be a whole number"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        channel_from_settings(0.5, **settings)


@pytest.mark.parametrize(
    "channel",
    [
        Channel([0.25, 0.5], 2, costs=[0, 2], harvest=CYCLE, strategies=[[0, 0, 0], [0, 0, 1]]),
        ehjax.MemorylessChannel([[0.75, 0.25], [0, 1]], [0, 1], 0.5),
        ehjax.FiniteStateChannel(np.full((2, 1, 2, 2), 0.25)),
    ],
    ids=lambda channel: type(channel).__name__,
)
def test_a_channel_survives_json_and_pickle(channel):
    written = describe(channel)
    assert describe(from_description(json.loads(json.dumps(written)))) == written
    assert describe(pickle.loads(pickle.dumps(channel))) == written


def test_a_copy_keeps_what_was_chosen_and_adapts_what_was_not():
    assert replace(Channel(0.5, discharge=0.1), alphabet=3).costs == (0, 1, 1)
    chosen = Channel(0.5, 2, strategies=ehjax.threshold_strategies(2))
    assert describe(replace(chosen, q=0.25)) == describe(chosen) | {"q": 0.25}


@pytest.mark.parametrize(
    ("shown", "text"),
    [
        (Channel(0.5), "EnergyHarvestingChannel(q=0.5)"),
        (
            Channel(np.linspace(0, 1, 99), 3, noise=[[0.9, 0.1], [0, 1]], harvest_first=True),
            "EnergyHarvestingChannel(q=<99 array>, battery=3, noise=[[0.9, 0.1], [0, 1]], "
            "harvest_first=True)",
        ),
        (CYCLE, "HarvestProcess(units=[[1, 0], [0.25, 0.75]], transitions=[[0, 1], [1, 0]])"),
        (ehjax.MemorylessChannel(np.eye(16)), "MemorylessChannel(matrix=<16×16 array>)"),
        (
            ehjax.FiniteStateChannel(np.full((5, 2, 3, 1, 2), 0.5)),
            "FiniteStateChannel(states=2, inputs=3, outputs=1, batch=[5])",
        ),
        (ehjax.MarkovSource([[0.4, 0.6]]), "MarkovSource(order=0, probs=[[0.4, 0.6]])"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_reprs_are_short(shown, text):
    assert repr(shown) == text
