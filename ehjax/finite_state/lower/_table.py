"""The lower bounds, in the order in which a stage runs their searches."""

from ehjax.finite_state.lower.codeword._method import CODEWORD
from ehjax.finite_state.lower.controller._method import (
    BLIND_CONTROLLER,
    CONTROLLER,
    NOISELESS_CONTROLLER,
)
from ehjax.finite_state.lower.filtered._method import FILTERED_SOURCE
from ehjax.finite_state.lower.revealed._method import REVEALED
from ehjax.finite_state.lower.source._method import HIDDEN_SOURCE, SOURCE

LOWER_BOUNDS = (
    REVEALED,
    CONTROLLER,
    FILTERED_SOURCE,
    SOURCE,
    HIDDEN_SOURCE,
    BLIND_CONTROLLER,
    NOISELESS_CONTROLLER,
    CODEWORD,
)
