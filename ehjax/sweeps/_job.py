"""One row of a sweep, with all that any process needs to compute it."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ehjax.channels._batching import Channel
from ehjax.sweeps._channels import channel_at
from ehjax.sweeps._code import other_code, package_versions
from ehjax.sweeps._layout import point_label
from ehjax.sweeps._piece import Piece, outcome_of, piece_of
from ehjax.sweeps._plan import Group, Request
from ehjax.sweeps._progress import labelled
from ehjax.sweeps._rates import RATES


@dataclass(frozen=True)
class Job:
    """It runs outside `jit`, so that a search sees the channel and can reach its best bracket.

    Attributes:
        label: Its name in the lines of progress.
        packages: The code that the sweep will record as having made the row.
    """

    row: int
    rate: str
    channel: Channel
    keywords: dict[str, Any]
    seed: int
    keep_params: bool
    label: str
    packages: dict[str, str]

    def run(self) -> Piece:
        if differences := other_code(self.packages):
            raise ValueError(
                f"the sweep and its worker run different code ({differences}); install the same "
                "on every machine, and restart whatever was running when it changed"
            )
        rate = RATES[self.rate]
        with jax.enable_x64(True), labelled(self.label):
            key = {"key": jax.random.key(self.seed)} if rate.searches else {}
            result = rate.function()(self.channel, **self.keywords, **key)
            return piece_of(np.array([self.row]), outcome_of(result), self.keep_params)


def job_for(request: Request, group: Group, row: int) -> Job:
    q, settings = request.q_of(row), group.settings
    with jax.enable_x64(True):
        # A JAX array would be rounded to float32 as a worker unpickles it.
        channel = jax.device_get(channel_at(request.make_channel, q, settings))
    return Job(
        row=row,
        rate=group.rate,
        channel=channel,
        keywords=group.keywords,
        seed=request.seed,
        keep_params=request.keep_params,
        label=", ".join(filter(None, [group.rate, point_label({"q": q} | settings)])),
        packages=package_versions(),
    )
