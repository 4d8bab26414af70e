"""Working through the chunks of a sweep."""

import logging
from collections.abc import Iterator
from concurrent.futures import Executor

import jax
import numpy as np

from ehjax.sweeps._checkpoint import Checkpoint
from ehjax.sweeps._piece import Collector
from ehjax.sweeps._plan import Group, Request, groups
from ehjax.sweeps._progress import showing_progress
from ehjax.sweeps._tasks import Chunk, Tasks
from ehjax.sweeps._team import Team

_log = logging.getLogger("ehjax")


def run(
    request: Request,
    fingerprint: str,
    checkpoint: Checkpoint | None,
    searchers: Executor | int,
    chunk_size: int | None,
    progress: bool,
) -> Collector:
    """Compute this process's share of what is not yet saved, and collect every row."""
    team, collected = Team(), Collector(request.size)
    for piece in checkpoint.load() if checkpoint else ():
        collected.add(piece)
    if collected.count:
        _log.info("resuming with %d of %d rows done", collected.count, request.size)
    earlier = checkpoint.earlier if checkpoint else {}
    resumed, collected.resumed_from = team.agree(fingerprint, collected.so_far(), earlier)
    collected.add(resumed)

    tasks = Tasks(request, _chunks(request, collected.done, team, chunk_size), searchers)
    try:
        with showing_progress(request.size, progress and team.rank == 0) as report:
            while collected.count < request.size:
                for piece in team.share(tasks.poll()):
                    collected.add(piece)
                    if checkpoint:
                        checkpoint.save(piece)
                report(collected.count)
    except BaseException as error:
        team.give_up(error)
        raise
    finally:
        tasks.stop()
    return collected


def _chunks(request: Request, done: np.ndarray, team: Team, size: int | None) -> list[Chunk]:
    """This process's chunks. Each group's first comes early, and with it any error."""
    by_group = []
    dealt = 0
    for group in groups(request):
        batches = group.rows[~done[group.rows].all(axis=1)]
        mine = (dealt + np.arange(len(batches))) % team.size == team.rank
        dealt += len(batches)
        by_group.append(list(_cut(group, batches[mine], size)))
    turns = [(turn, chunk) for chunks in by_group for turn, chunk in enumerate(chunks)]
    return [chunk for _, chunk in sorted(turns, key=lambda pair: pair[0])]


def _cut(group: Group, batches: np.ndarray, size: int | None) -> Iterator[Chunk]:
    devices = jax.local_device_count() if group.is_sharded else 1
    if group.may_search:
        size = None  # a search is saved by itself, and leaves the next to another core
    per_device = group.chunk if size is None else -(-size // (devices * batches.shape[1]))
    for start in range(0, len(batches), per_device * devices):
        yield group, batches[start : start + per_device * devices]
