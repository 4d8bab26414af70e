"""The methods of the general bracket. The plain call, the traced call and `certify` read this.

Within each end, a stage runs the searches in this order.
"""

from ehjax.channels._channel import Channel
from ehjax.finite_state._method import MOST_DENSE_STATES, Method
from ehjax.finite_state.lower.codeword._method import Codeword
from ehjax.finite_state.lower.controller._method import (
    BlindController,
    Controller,
    NoiselessController,
)
from ehjax.finite_state.lower.revealed._method import Revealed
from ehjax.finite_state.lower.source._method import FilteredSource, Source
from ehjax.finite_state.upper.delay._method import DelayBound
from ehjax.finite_state.upper.dual._method import ClockedDual, Dual
from ehjax.finite_state.upper.genie._method import Genie
from ehjax.finite_state.upper.plans._method import PlanBound
from ehjax.finite_state.upper.throughput._method import Throughput
from ehjax.finite_state.upper.virtual._method import VirtualBattery
from ehjax.finite_state.upper.window._method import WindowBound
from ehjax.methods._borrowed import InfiniteStorage, Modulo, Trivial

METHODS: dict[str, Method] = {
    method.name: method
    for method in (
        Trivial(),
        Genie(),
        InfiniteStorage(),
        Throughput(),
        Dual(),
        ClockedDual(),
        VirtualBattery(),
        PlanBound(),
        DelayBound(),
        WindowBound(),
        Modulo(),
        Revealed(),
        Controller(),
        FilteredSource(),
        Source(),
        BlindController(),
        NoiselessController(),
        Codeword(),
    )
}


def methods_for(channel: Channel) -> list[Method]:
    """Those that may be asked about this channel at all."""
    outputs_alone = channel._has_battery and channel._seen_count == 1
    is_vast = outputs_alone and len(channel.feasible) > MOST_DENSE_STATES
    return [method for method in METHODS.values() if not (is_vast and method.needs_kernel)]
