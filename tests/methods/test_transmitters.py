"""Each transmitter, in the simulator, against what its scheme predicts on every legal variant."""

import functools
import itertools

import jax
import numpy as np
import pytest

import ehjax
from ehjax import EnergyHarvestingChannel as Battery
from ehjax import HarvestProcess, symmetric_noise
from ehjax.finite_state._method import Candidate, Run
from ehjax.methods._table import METHODS
from tests.batteries import by_parts, random_code
from tests.methods.test_schemes import BATCHES, KEY, OTHER_KEY, assert_pulses, pulses_of_attempts

pytestmark = pytest.mark.long

SIZES = HarvestProcess([0.2, 0.5, 0.3])
IMITATING = {
    "harvest first": {"harvest_first": True},
    "larger": {"battery": 3, "harvest_size": 2},
    "larger and first": {"battery": 2, "harvest_size": 3, "harvest_first": True},
    "sizes": {"battery": 2, "harvest": HarvestProcess([0, 0.5, 0.5]), "harvest_first": True},
    "seen": {"battery": 2, "receiver_sees": "harvest"},
}
# The variants of one home have the same states, inputs and outputs, so one scheme fits them all.
PLAIN = {"battery": 2, "noise": symmetric_noise(0.02)}
RICH = {"battery": 2, "alphabet": 3, "noise": symmetric_noise(0.02, 3), "costs": [0, 1, 2]}
RICH |= {"burstiness": 0.3, "receiver_sees": "harvest"}
FIRST = {"battery": 1, "harvest_first": True}
VARIANTS = {
    "plain": (PLAIN, [FIRST, {"harvest": SIZES, "discharge": 0.2, "noise": ehjax.z_noise(0.3)}]),
    "rich": (RICH, [FIRST | {"battery": 0, "harvest_size": 2}]),
}
ANYWHERE = ["controller", "blind_controller", "noiseless_controller", "source", "codeword"]
CASES = [*itertools.product(ANYWHERE, VARIANTS), ("hidden_source", "plain"), ("revealed", "plain")]


@functools.cache
def unit_battery_result(function):
    return function(Battery(0.5))


@pytest.mark.parametrize("variant", IMITATING)
def test_attempts_imitate_the_unit_battery(variant):
    channel = Battery(0.3, **IMITATING[variant])
    policy, modulo = map(unit_battery_result, (ehjax.capacity, ehjax.modulo_rate))
    assert_pulses(channel, policy, pulses_of_attempts(0.3, np.asarray(policy.params["policy"]), 1))
    waits, frame = np.asarray(modulo.params["p_u"])[None], int(modulo.params["frame"])
    assert_pulses(channel, modulo, pulses_of_attempts(0.3, waits, frame))


def found_on(name, channel):
    """The params of a short search, as `capacity` would hold them."""
    method, problem = METHODS[name], by_parts(channel, feedback=name == "controller")
    if name == "codeword":  # a random one, since its search takes long to compile
        proof = random_code(np.random.default_rng(0), problem.channel._with(receiver_sees=None))
        sending = proof.code.sending * np.repeat(problem.battery.feasible, 2, 0)[:, None, None]
        found = Candidate(tables=proof._replace(code=proof.code._replace(sending=sending)), sizes=1)
    else:
        (found, *_) = method.proposals(problem) or [method.searched(problem, Run(0.02, effort=1))]
    params = {"rates": {name: 1.0}, "strategies": problem.channel._listed_strategies}
    feedback = {"feedback": True} if problem.feedback else {}
    return params | feedback | method.scheme.params(problem.channel, found)


def predicted_levels(name, channel, params):
    """From the stationary distribution of the chain whose mean reward is the scheme's rate."""
    problem = by_parts(channel, "feedback" in params)
    tables = METHODS[name].scheme.rebuilt(problem, params).tables
    if name == "revealed":
        moves = np.einsum("sx,sxyt->st", tables.policy, channel.input_kernel)
        return np.linalg.matrix_power(moves, 4096)[0].reshape(3, -1).sum(1)
    by_state = np.moveaxis(np.asarray(tables.mass), 2 if name == "codeword" else 1, 0)
    return by_state.reshape(3, -1).sum(1)


@pytest.mark.parametrize(("name", "home"), CASES)
def test_a_transmitter_keeps_the_battery_as_its_scheme_predicts(name, home):
    settings, variants = VARIANTS[home]
    settings = settings | ({"receiver_sees": "battery"} if name == "revealed" else {})
    params = found_on(name, Battery(0.4, **settings))
    for variant in variants:
        channel = Battery(0.6, **settings | variant)
        sender = ehjax.transmitter(channel, params, key=KEY)
        levels = np.asarray(ehjax.simulate_battery(channel, sender, 50_000, key=OTHER_KEY).levels)
        shares = np.eye(3)[levels].reshape(BATCHES, -1, 3).mean(1)
        error = abs(shares.mean(0) - predicted_levels(name, channel, params))
        assert (error < 4 * shares.std(0) / BATCHES**0.5 + 1e-4).all(), variant


def test_a_code_is_refused_where_it_cannot_pay():
    params = found_on("codeword", Battery(0.4, **PLAIN))
    for function in ehjax.scheme_rate, functools.partial(ehjax.transmitter, key=KEY):
        with pytest.raises(ValueError, match="can pay for what it sends"):
            function(Battery(0.4, costs=[0, 2], **PLAIN), params)
    rate = jax.jit(lambda q: ehjax.scheme_rate(Battery(q, costs=[0, 2], **PLAIN), params))(0.4)
    assert np.isnan(rate.value) and not rate.converged
