"""Computing one chunk on the local devices."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from ehjax.channels._batching import Channel
from ehjax.core._result import Result
from ehjax.sweeps._channels import channel_at
from ehjax.sweeps._piece import FIELDS, Params, Piece
from ehjax.sweeps._plan import Group, Request
from ehjax.sweeps._rates import Rate

# The solvers are many small kernels. These options halve their compile time at no cost in speed.
_QUICK_TO_COMPILE: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 2,
}


def compute(request: Request, group: Group, batches: np.ndarray, device: Any) -> Piece:
    """The rows `batches[batch, lane]`: sharded over all devices, or one by one on `device`."""
    figures, params = [], {}
    with jax.enable_x64(True):
        if group.channel is None:
            results = _one_by_one(request, group, batches.ravel(), device)
        else:
            results = _sharded(request, group, batches)
        for rows, result in results:
            figures.append(np.stack([np.ravel(getattr(result, f))[: len(rows)] for f in FIELDS]))
            if request.keep_params:
                params |= _params_by_row(result, rows)
    rows, first = np.unique(batches, return_index=True)
    return Piece(rows, np.concatenate(figures, axis=1)[:, first], params)


def _one_by_one(
    request: Request, group: Group, rows: np.ndarray, device: Any
) -> Iterator[tuple[np.ndarray, Result]]:
    for row in rows:
        with jax.default_device(device):
            channel = channel_at(request.make_channel, _q_of(request, row), group.settings)
            key = {"key": jax.random.key(request.seed)} if group.rate.simulates else {}
            result = group.rate.load()(channel, **group.keywords, **key)
        yield np.array([row]), result


def _sharded(
    request: Request, group: Group, batches: np.ndarray
) -> Iterator[tuple[np.ndarray, Result]]:
    devices = tuple(jax.local_devices())
    program = _program(group.rate, tuple(group.keywords.items()), devices)
    for start in range(0, len(batches), len(devices)):
        rows = batches[start : start + len(devices)].ravel()
        idle_lanes = len(devices) * batches.shape[1] - len(rows)
        yield rows, program(group.channel, np.pad(_q_of(request, rows), (0, idle_lanes), "edge"))


@functools.lru_cache(maxsize=256)
def _program(
    rate: Rate, keywords: tuple[tuple[str, Any], ...], devices: tuple[Any, ...]
) -> Callable[[Any, np.ndarray], Result]:
    """One device takes this path too: a direct call may round its last bit differently."""
    function = rate.load()

    def on_one_device(channel: Channel, q: jax.Array) -> Result:
        return function(eqx.tree_at(lambda c: c.q, channel, q), **dict(keywords))

    on_one_device.__name__ = rate.function
    split = PartitionSpec("q")
    return jax.jit(
        jax.shard_map(
            on_one_device,
            mesh=Mesh(devices, ("q",)),
            in_specs=(PartitionSpec(), split),
            out_specs=split,
            check_vma=False,
        ),
        compiler_options=_compiler_options(),
    )


@functools.cache
def _compiler_options() -> dict[str, Any]:
    """The options, unless this version of XLA no longer has them."""
    try:
        jax.jit(lambda: None).lower().compile(_QUICK_TO_COMPILE)
    except jax.errors.JaxRuntimeError:
        return {}
    return _QUICK_TO_COMPILE


def _q_of(request: Request, rows: Any) -> Any:
    return request.q[rows // len(request.rates) % len(request.q)]


def _params_by_row(result: Result, rows: np.ndarray) -> dict[int, Params]:
    batched = np.ndim(result.value) > 0
    arrays = {
        jax.tree_util.keystr(path, simple=True, separator="."): np.asarray(leaf)
        for path, leaf in jax.tree.leaves_with_path(result.params)
    }
    return {
        int(row): {
            name: np.array(array[lane] if batched else array) for name, array in arrays.items()
        }
        for lane, row in enumerate(rows)
    }
