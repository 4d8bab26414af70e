"""The schemes behind lower ends that do not come from the table of methods.

Each is recognised by the keys of its `params`, and has a rate in closed form.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ehjax.channels._channel import Channel
from ehjax.channels._source import for_each_letter, input_count, letter_probs
from ehjax.channels._transmitter import Transmitter, source_transmitter
from ehjax.channels._unit_battery import can_act_as_unit_battery, stores_nothing
from ehjax.core._entropy import mutual_information_nats
from ehjax.exact._policy_judge import rate_nats
from ehjax.finite_state._method import check_fit
from ehjax.methods._borrowed import IMITATION
from ehjax.methods._memoryless import is_memoryless
from ehjax.methods._naive import one_slot_nats
from ehjax.methods._storage import strategy_rows, strategy_symbols
from ehjax.timing._grid import just_below_one
from ehjax.timing._modulo_judge import modulo_rate_nats, uniform_frame_rate
from ehjax.timing._transmitters import attempting_transmitter

Params = dict[str, Any]
Nats = Float[Array, ""]

_COST_ROUNDING = 1e-12  # relative to what a law spends and saves


class PlainScheme(NamedTuple):
    name: str
    needs: str
    suits: Callable[[Channel], bool]
    nats: Callable[[Any, Params], Nats]  # on a single channel; NaN if its values forbid the scheme
    transmitter: Callable[[Any, Params, PRNGKeyArray], Transmitter] | None
    # Whether no decoder could do better with what this channel shows.
    is_exact: Callable[[Any], bool] = lambda _: True


def _policy_nats(channel: Any, params: Params) -> Nats:
    q, pulses = just_below_one(channel.q), channel.alphabet - 1.0
    frame = params.get("uniform_frame", 0.0)
    uniform = uniform_frame_rate(q, pulses, jnp.maximum(frame, 1))
    return jnp.where(frame > 0, uniform, rate_nats(q, pulses, params["policy"]))


def _policy_transmitter(channel: Any, params: Params, key: PRNGKeyArray) -> Transmitter:
    frame = params.get("uniform_frame", 0.0)
    return attempting_transmitter(channel, params["policy"], jnp.maximum(frame, 1), key, frame > 0)


def _modulo_nats(channel: Any, params: Params) -> Nats:
    q, pulses = just_below_one(channel.q), channel.alphabet - 1.0
    return modulo_rate_nats(q, pulses, params["p_u"], params["frame"])


def _modulo_transmitter(channel: Any, params: Params, key: PRNGKeyArray) -> Transmitter:
    return attempting_transmitter(channel, params["p_u"][None], params["frame"], key)


def _zero_storage_nats(channel: Any, params: Params) -> Nats:
    rows = strategy_rows(channel)
    check_fit("strategies", len(params["p_u"]), len(rows))
    return mutual_information_nats(params["p_u"], rows)


def _zero_storage_transmitter(channel: Any, params: Params, key: PRNGKeyArray) -> Transmitter:
    return source_transmitter(
        params["p_u"][None], _per_state(strategy_symbols(channel), channel), key
    )


def _memoryless_nats(channel: Any, params: Params) -> Nats:
    law, budget = params["p_x"], getattr(channel, "budget", None)
    rows = channel.input_kernel[0, :, :, 0] if budget is None else channel._finite_matrix
    check_fit("states and inputs", (1, *law.shape)[-2:], (1, len(rows)))
    nats = mutual_information_nats(law.ravel(), rows)
    if budget is None:
        return nats
    overspent = law.ravel() * (channel.costs - budget)
    return nats * jnp.where(overspent.sum() <= _COST_ROUNDING * abs(overspent).sum(), 1, jnp.nan)


def _naive_nats(channel: Any, params: Params) -> Nats:
    check_fit("inputs", len(params["p_u"]), channel._kernel_shape[1])
    return one_slot_nats(channel, params["p_u"])


def driven_transmitter(channel: Any, params: Params, key: PRNGKeyArray) -> Transmitter:
    """A source on all the channel's strategies."""
    probs, symbols = letter_probs(params["source"]), channel._driven_strategies
    check_fit("inputs", input_count(params["source"]), len(symbols))
    return source_transmitter(probs, for_each_letter(_per_state(symbols, channel).T, probs).T, key)


def _per_state(symbols: np.ndarray, channel: Channel) -> np.ndarray:
    return np.repeat(symbols, len(channel.feasible) // symbols.shape[1], axis=1)


def _hides_harvests(channel: Any) -> bool:
    return not channel.receiver_sees


_POLICY = PlainScheme(
    "policy", IMITATION, can_act_as_unit_battery, _policy_nats, _policy_transmitter, _hides_harvests
)
_MEMORYLESS = PlainScheme(
    "p_x",
    "a memoryless channel, with a budget that it meets",
    is_memoryless,
    _memoryless_nats,
    None,
)
PLAIN_SCHEMES = {
    frozenset({"policy"}): _POLICY,
    frozenset({"policy", "rho", "uniform_frame"}): _POLICY,
    frozenset({"frame", "p_u"}): _POLICY._replace(
        name="modulo", nats=_modulo_nats, transmitter=_modulo_transmitter
    ),
    frozenset({"p_u"}): PlainScheme(
        "zero_storage",
        "battery=0 and harvest_first=True, with independent harvests that the receiver cannot see",
        stores_nothing,
        _zero_storage_nats,
        _zero_storage_transmitter,
    ),
    frozenset({"p_x"}): _MEMORYLESS,
    frozenset({"p_x", "multiplier"}): _MEMORYLESS,
    frozenset({"source", "p_u"}): PlainScheme(
        "naive",
        "a channel that forgets its first state",
        lambda _: True,
        _naive_nats,
        driven_transmitter,
        is_memoryless,
    ),
}
