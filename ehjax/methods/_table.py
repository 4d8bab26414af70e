"""The methods of the general bracket. The plain call, the traced call and `certify` read this.

Within each end, a stage runs the searches in this order.
"""

from ehjax.finite_state._method import Method
from ehjax.finite_state.controller._method import BlindController, Controller, NoiselessController
from ehjax.finite_state.delay._method import DelayBound
from ehjax.finite_state.dual._method import Dual
from ehjax.finite_state.genie._method import Genie
from ehjax.finite_state.plans._method import PlanBound
from ehjax.finite_state.revealed._method import Revealed
from ehjax.finite_state.source._method import FilteredSource, Source
from ehjax.finite_state.window._method import WindowBound
from ehjax.methods._borrowed import InfiniteStorage, Modulo, Trivial

METHODS: dict[str, Method] = {
    method.name: method
    for method in (
        Trivial(),
        Genie(),
        InfiniteStorage(),
        Dual(),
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
    )
}
