"""The candidates for the general bracket that other methods give, in bits."""

from jaxtyping import Array, Float

from ehjax.channels._batching import Channel
from ehjax.channels._energy_harvesting import EnergyHarvestingChannel
from ehjax.channels._unit_battery import can_act_as_unit_battery
from ehjax.channels._views import every_action_shape
from ehjax.methods._ceiling import trivial_bits
from ehjax.methods._genie import genie_bound
from ehjax.methods._storage import infinite_storage_capacity
from ehjax.timing._modulo import modulo_rate

Bits = dict[str, Float[Array, ""]]


def known_rates(channel: Channel) -> Bits:
    if not (isinstance(channel, EnergyHarvestingChannel) and can_act_as_unit_battery(channel)):
        return {}
    # When energy is very scarce the searches are too short, and this scheme does better.
    unit = EnergyHarvestingChannel(channel.q, alphabet=channel.alphabet)
    return {"modulo": modulo_rate(unit).value}


def known_bounds(channel: Channel) -> Bits:
    symbols = min(channel.feasible.shape[1], every_action_shape(channel)[2])
    bounds = {"trivial": trivial_bits(channel, symbols), "genie": genie_bound(channel).upper}
    if isinstance(channel, EnergyHarvestingChannel):
        bounds["infinite_storage"] = infinite_storage_capacity(channel).upper
    return bounds
