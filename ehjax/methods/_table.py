"""The methods of the general bracket. The plain call, the traced call and `certify` read this."""

from ehjax.channels._channel import Channel
from ehjax.finite_state._method import MOST_DENSE_STATES, Method
from ehjax.finite_state.lower.codeword._method import CODEWORD
from ehjax.finite_state.lower.controller._method import (
    BLIND_CONTROLLER,
    CONTROLLER,
    NOISELESS_CONTROLLER,
)
from ehjax.finite_state.lower.filtered._method import FILTERED_SOURCE
from ehjax.finite_state.lower.revealed._method import REVEALED
from ehjax.finite_state.lower.source._method import HIDDEN_SOURCE, SOURCE
from ehjax.finite_state.upper.delay._method import DELAY
from ehjax.finite_state.upper.dual._method import CLOCKED_DUAL, DUAL
from ehjax.finite_state.upper.genie._method import GENIE
from ehjax.finite_state.upper.throughput._method import THROUGHPUT
from ehjax.finite_state.upper.virtual._method import VIRTUAL_BATTERY
from ehjax.finite_state.upper.window._method import WINDOW
from ehjax.methods._borrowed import INFINITE_STORAGE, MODULO, TRIVIAL

# Within each end, a stage runs the searches in this order.
_WITHOUT_SEARCH = TRIVIAL, INFINITE_STORAGE, GENIE, THROUGHPUT, MODULO, REVEALED
_UPPER = DUAL, CLOCKED_DUAL, VIRTUAL_BATTERY, DELAY, WINDOW
_SOURCES = FILTERED_SOURCE, SOURCE, HIDDEN_SOURCE
_LOWER = CONTROLLER, *_SOURCES, BLIND_CONTROLLER, NOISELESS_CONTROLLER, CODEWORD

METHODS = {method.name: method for method in (*_WITHOUT_SEARCH, *_UPPER, *_LOWER)}
SCHEMES = {name: one.scheme for name, one in METHODS.items() if one.scheme is not None}


def methods_for(channel: Channel) -> list[Method]:
    """Those that may be asked about this channel at all."""
    outputs_alone = channel._has_battery and channel._seen_count == 1
    is_vast = outputs_alone and len(channel.feasible) > MOST_DENSE_STATES
    return [method for method in METHODS.values() if not (is_vast and method.needs_kernel)]
