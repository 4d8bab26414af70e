"""The settings of the built-in channel, as sweeps, files and the command line name them."""

from typing import NamedTuple

Scalar = bool | int | float | str

# Every other column of a sweep is a setting.
RESULT_COLUMNS = ("q", "rate", "value", "lower", "upper", "stderr", "converged", "feedback")


class Setting(NamedTuple):
    default: Scalar
    meaning: str


SETTINGS = {
    "battery": Setting(1, "units of energy that can be stored"),
    "alphabet": Setting(2, "number of input symbols"),
    "crossover": Setting(0.0, "probability that a symbol is received as another"),
    "erasure": Setting(0.0, "probability that a symbol is erased"),
    "miss": Setting(0.0, "probability that a non-zero symbol is received as 0 (Z noise)"),
    "harvest_size": Setting(1, "units of energy in one harvest"),
    "burstiness": Setting(0.0, "correlation of successive harvests"),
    "discharge": Setting(0.0, "probability that each stored unit leaks away in a slot"),
    "harvest_first": Setting(False, "a harvest can be spent before it has to fit in the battery"),
    "costs": Setting("unit", "energy of each symbol, such as 0,1,2"),
    "strategies": Setting("all", "Shannon strategies to use: all, or threshold"),
}
