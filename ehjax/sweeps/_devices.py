"""Computing one chunk on the local devices."""

import itertools
import threading
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from ehjax.sweeps._channels import built_in_channel
from ehjax.sweeps._job import job_for
from ehjax.sweeps._piece import Piece, joined, piece_of
from ehjax.sweeps._plan import Group, Request
from ehjax.sweeps._programs import program_for


def compute(
    request: Request, group: Group, batches: np.ndarray, device: Any, stopped: threading.Event
) -> Piece:
    """The rows `batches[batch, lane]`: sharded over all devices, or one by one on `device`."""
    if group.is_sharded:
        pieces = _sharded(request, group, batches)
    else:
        pieces = (job_for(request, group, row).run() for row in batches.ravel().tolist())
    with jax.enable_x64(True), jax.default_device(None if group.is_sharded else device):
        return joined(list(itertools.takewhile(lambda _: not stopped.is_set(), pieces)))


def _sharded(request: Request, group: Group, batches: np.ndarray) -> Iterator[Piece]:
    devices, lanes = jax.local_device_count(), batches.shape[1]
    channel = built_in_channel(0.5, **group.settings)
    program = program_for(group.rate, group.keywords, channel, lanes)
    for start in range(0, len(batches), devices):
        rows = np.unique(batches[start : start + devices])  # without the filling of the last batch
        q = np.pad(request.q_of(rows), (0, devices * lanes - len(rows)), "edge")
        yield piece_of(rows, program(q), request.keep_params)
