"""The upper bounds, in the order in which a stage runs their searches."""

from ehjax.finite_state.upper.delay._method import DELAY
from ehjax.finite_state.upper.dual._method import CLOCKED_DUAL, DUAL
from ehjax.finite_state.upper.genie._method import GENIE
from ehjax.finite_state.upper.throughput._method import THROUGHPUT
from ehjax.finite_state.upper.virtual._method import VIRTUAL_BATTERY
from ehjax.finite_state.upper.window._method import WINDOW

UPPER_BOUNDS = GENIE, THROUGHPUT, DUAL, CLOCKED_DUAL, VIRTUAL_BATTERY, DELAY, WINDOW
