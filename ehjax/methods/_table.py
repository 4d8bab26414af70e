"""The methods of the general bracket. The plain call, the traced call and `certify` read this."""

from ehjax.channels._channel import Channel
from ehjax.finite_state._method import MOST_DENSE_STATES, Method
from ehjax.finite_state.lower._table import LOWER_BOUNDS
from ehjax.finite_state.upper._table import UPPER_BOUNDS
from ehjax.methods._borrowed import INFINITE_STORAGE, MODULO, TRIVIAL

METHODS = {
    one.name: one for one in (TRIVIAL, INFINITE_STORAGE, *UPPER_BOUNDS, MODULO, *LOWER_BOUNDS)
}
SCHEMES = {name: one.scheme for name, one in METHODS.items() if one.scheme is not None}


def methods_for(channel: Channel) -> list[Method]:
    """Those that may be asked about this channel at all."""
    outputs_alone = channel._has_battery and channel._seen_count == 1
    is_vast = outputs_alone and len(channel.feasible) > MOST_DENSE_STATES
    return [method for method in METHODS.values() if not (is_vast and method.needs_kernel)]
