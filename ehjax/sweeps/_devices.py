"""Computing one chunk on the local devices."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from ehjax.sweeps._channels import built_in_channel, channel_at
from ehjax.sweeps._continuous import for_continuous_outputs
from ehjax.sweeps._layout import point_label
from ehjax.sweeps._piece import Outcome, Params, Piece
from ehjax.sweeps._plan import Group, Request, is_long_search
from ehjax.sweeps._programs import program_for
from ehjax.sweeps._rates import RATES
from ehjax.sweeps._searchers import Job, Searchers


def compute(
    request: Request, group: Group, batches: np.ndarray, device: Any, searchers: Searchers
) -> Piece:
    """The rows `batches[batch, lane]`: sharded over all devices, or one by one on `device`."""

    def piece_at(settings: dict[str, Any]) -> Piece:
        if group.is_sharded:
            outcomes = _sharded(request, group, settings, batches)
        else:
            outcomes = _one_by_one(request, group, settings, batches.ravel(), device, searchers)
        return _piece(outcomes, request.keep_params)

    with jax.enable_x64(True):
        piece = piece_at(group.settings)
        if not request.needs_better_channel(group.rate, group.settings):
            return piece
        better = piece_at(group.settings | {"better": True})
    return for_continuous_outputs(piece, better, RATES[group.rate].quotes_upper, request.tol)


def _piece(outcomes: Iterator[tuple[np.ndarray, Outcome]], keep_params: bool) -> Piece:
    all_rows, figures, params = [], [], {}
    for rows, outcome in outcomes:
        all_rows.append(rows)
        figures.append(np.stack([np.ravel(figure)[: len(rows)] for figure in outcome.figures]))
        if keep_params:
            params |= _params_by_row(outcome, rows)
    rows, first = np.unique(np.concatenate(all_rows), return_index=True)
    return Piece(rows, np.concatenate(figures, axis=1)[:, first], params)


def _params_by_row(outcome: Outcome, rows: np.ndarray) -> dict[int, Params]:
    batched = np.ndim(outcome.figures[0]) > 0
    arrays = {name: np.asarray(leaf) for name, leaf in outcome.params.items()}
    return {
        row: {name: np.array(array[lane] if batched else array) for name, array in arrays.items()}
        for lane, row in enumerate(rows.tolist())
    }


def _one_by_one(
    request: Request,
    group: Group,
    settings: dict[str, Any],
    rows: np.ndarray,
    device: Any,
    searchers: Searchers,
) -> Iterator[tuple[np.ndarray, Outcome]]:
    """Outside `jit`, so that a search sees the channel and can reach its tightest bracket."""
    for row in rows:
        q = request.q_of(row)
        label = ", ".join(filter(None, [group.rate, point_label({"q": q} | settings)]))
        with jax.default_device(device):
            channel = channel_at(request.make_channel, q, settings)
            job = Job(group.rate, channel, group.keywords, request.seed, label)
            outcome = searchers.run(job) if is_long_search(group.rate, channel) else job.run()
        yield np.array([row]), outcome


def _sharded(
    request: Request, group: Group, settings: dict[str, Any], batches: np.ndarray
) -> Iterator[tuple[np.ndarray, Outcome]]:
    devices, lanes = jax.local_device_count(), batches.shape[1]
    program = program_for(group.rate, group.keywords, built_in_channel(0.5, **settings), lanes)
    for start in range(0, len(batches), devices):
        rows = batches[start : start + devices].ravel()
        yield rows, program(np.pad(request.q_of(rows), (0, devices * lanes - len(rows)), "edge"))
