"""How large the searches on a traced channel are, at each effort."""

from typing import NamedTuple


class Effort(NamedTuple):
    """A stage for the searches in JAX: its number, and the budget that it stands for."""

    level: int
    source_seconds: float


TRACED_EFFORTS = Effort(0, 0.25), Effort(1, 3.0), Effort(2, 24.0), Effort(3, 200.0)
