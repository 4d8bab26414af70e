"""The schemes whose tables are the whole of a result's `params`, and whose rate needs no judge."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from ehjax.channels._channel import Channel
from ehjax.channels._source import for_each_letter, input_count, letter_probs
from ehjax.channels._transmitter import Transmitter, source_transmitter
from ehjax.channels._unit_battery import can_act_as_unit_battery, stores_nothing
from ehjax.core._compiling import jit_brief
from ehjax.core._entropy import LN2, mutual_information_nats
from ehjax.exact._policy_judge import rate_nats
from ehjax.finite_state._method import Candidate, Nats, Problem, Scheme, check_fit, refusal
from ehjax.methods._memoryless import is_memoryless
from ehjax.methods._naive import one_slot_nats
from ehjax.methods._source_rate import source_rate
from ehjax.methods._storage import strategy_rows, strategy_symbols
from ehjax.timing._grid import just_below_one
from ehjax.timing._modulo_judge import modulo_rate_nats, uniform_frame_rate
from ehjax.timing._transmitters import attempting_transmitter

_modulo_nats = jit_brief()(modulo_rate_nats)


class PlainScheme(Scheme):
    """Its `rate` is the rate itself, or NaN if the channel's values forbid the scheme."""

    suits: Any = staticmethod(lambda channel: True)
    # Whether no decoder could do better with what a channel shows.
    is_exact: Any = staticmethod(lambda channel: not getattr(channel, "receiver_sees", None))

    def params(self, channel: Channel, candidate: Candidate) -> dict[str, Any]:
        return candidate.tables

    def rebuilt(self, problem: Problem, params: dict[str, Any]) -> Candidate:
        if not self.suits(problem.channel):
            raise refusal(self.name, self.needs)
        return Candidate(tables=params)

    def transmitter(self, problem: Problem, candidate: Candidate, key: PRNGKeyArray) -> Transmitter:
        raise refusal(self.name, self.needs)


class AttemptPolicy(PlainScheme):
    """As in `policy_rate`. Where energy is very scarce, a `uniform_frame` takes its place."""

    needs = "a channel that can act as the noiseless unit battery"
    suits = staticmethod(can_act_as_unit_battery)

    def rate(self, channel: Any, candidate: Candidate) -> Nats:
        q, pulses = just_below_one(channel.q), channel.alphabet - 1.0
        policy, frame = candidate.tables["policy"], candidate.tables.get("uniform_frame", 0.0)
        uniform = uniform_frame_rate(q, pulses, jnp.maximum(frame, 1))
        return jnp.where(frame > 0, uniform, rate_nats(q, pulses, policy))

    def transmitter(self, problem: Any, candidate: Candidate, key: PRNGKeyArray) -> Transmitter:
        policy, frame = candidate.tables["policy"], candidate.tables.get("uniform_frame", 0.0)
        return attempting_transmitter(
            problem.channel, policy, jnp.maximum(frame, 1), key, frame > 0
        )


class ModuloScheme(AttemptPolicy):
    def rate(self, channel: Any, candidate: Candidate) -> Nats:
        return _modulo_nats(just_below_one(channel.q), channel.alphabet - 1.0, **candidate.tables)

    def transmitter(self, problem: Any, candidate: Candidate, key: PRNGKeyArray) -> Transmitter:
        waits, frame = candidate.tables["p_u"], candidate.tables["frame"]
        return attempting_transmitter(problem.channel, waits[None], frame, key)


class ZeroStorageStrategies(PlainScheme):
    needs = (
        "battery=0 and harvest_first=True, with independent harvests that the receiver cannot see"
    )
    suits = staticmethod(stores_nothing)

    def rate(self, channel: Any, candidate: Candidate) -> Nats:
        rows, probs = strategy_rows(channel), candidate.tables["p_u"]
        check_fit("strategies", len(probs), len(rows))
        return mutual_information_nats(probs, rows)

    def transmitter(self, problem: Any, candidate: Candidate, key: PRNGKeyArray) -> Transmitter:
        symbols, probs = strategy_symbols(problem.channel), candidate.tables["p_u"]
        check_fit("strategies", len(probs), len(symbols))
        return source_transmitter(probs[None], _per_state(symbols, problem), key)


class InputDistribution(PlainScheme):
    needs = "a memoryless channel, with a budget that it meets"
    suits = staticmethod(is_memoryless)

    def rate(self, channel: Any, candidate: Candidate) -> Nats:
        probs, budget = candidate.tables["p_x"], getattr(channel, "budget", None)
        rows = channel.input_kernel[0, :, :, 0] if budget is None else channel._finite_matrix
        check_fit("states and inputs", (1, *probs.shape)[-2:], (1, len(rows)))
        nats = mutual_information_nats(probs.ravel(), rows)
        if budget is None:
            return nats
        overspent = probs.ravel() * (channel.costs - budget)
        return nats * jnp.where(overspent.sum() <= 1e-12 * abs(overspent).sum(), 1, jnp.nan)


class DrivingSource(PlainScheme):
    """A source on all the channel's inputs. `source_rate` brackets its rate."""

    def rate(self, channel: Channel, candidate: Candidate) -> Nats:
        return source_rate(channel, candidate.tables["source"]).value * LN2

    def transmitter(self, problem: Any, candidate: Candidate, key: PRNGKeyArray) -> Transmitter:
        source, symbols = candidate.tables["source"], problem.channel._driven_strategies
        check_fit("inputs", input_count(source), len(symbols))
        probs, symbols = letter_probs(source), _per_state(symbols, problem)
        return source_transmitter(probs, for_each_letter(symbols.T, probs).T, key)


class NaiveSource(DrivingSource):
    needs = "a channel that forgets its first state"
    is_exact = staticmethod(is_memoryless)

    def rate(self, channel: Channel, candidate: Candidate) -> Nats:
        check_fit("inputs", len(candidate.tables["p_u"]), channel._kernel_shape[1])
        return one_slot_nats(channel, candidate.tables["p_u"])


SOURCE = DrivingSource("source")
# Released results do not name their scheme, so each goes by the keys of its `params`.
PLAIN_SCHEMES: dict[frozenset[str], PlainScheme] = {
    frozenset(keys.split()): scheme
    for scheme, *layouts in (
        (AttemptPolicy("policy"), "policy", "policy rho uniform_frame"),
        (ModuloScheme("modulo"), "frame p_u"),
        (ZeroStorageStrategies("zero_storage"), "p_u"),
        (InputDistribution("p_x"), "p_x", "p_x multiplier"),
        (NaiveSource("naive"), "source p_u"),
        (SOURCE, "source"),
    )
    for keys in layouts
}


def _per_state(symbols: np.ndarray, problem: Problem) -> np.ndarray:
    return np.repeat(symbols, problem.states // symbols.shape[1], axis=1)
