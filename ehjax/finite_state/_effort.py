"""The stages of effort.

A stage is a budget in seconds of one core. Each method's `_sizes` turns it into sizes by a rough
model of the cost, never by a clock, so a result does not depend on how busy the machine is.
"""

# The stages that each effort adds to those of the efforts below it.
EFFORTS = ((0.5,), (1.8, 7.0), (48.0,), (480.0,))

MOST_TABLE_ENTRIES = 2**25
DEEP = 60  # layers; a deeper graph is given more time in proportion

Shape = tuple[int, ...]


def most_layers(seconds: float) -> int:
    return 48 if seconds < 0.5 else 256
