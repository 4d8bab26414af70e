"""The compiled program that computes one rate for a batch of q on every local device."""

import contextlib
import functools
import pickle
import secrets
import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.sharding import Mesh, PartitionSpec

from ehjax.channels._batching import Channel
from ehjax.core._compiling import compiler_options
from ehjax.sweeps import _cache
from ehjax.sweeps._code import SOURCE_AT_START, source_digest
from ehjax.sweeps._piece import Outcome, outcome_of
from ehjax.sweeps._program_key import program_key
from ehjax.sweeps._rates import RATES

Keywords = tuple[tuple[str, Any], ...]


def program_for(
    rate: str, keywords: dict[str, Any], channel: Channel, lanes: int
) -> Callable[[np.ndarray], Outcome]:
    """The rate of `channel` as a function of `lanes` values of q for each local device."""
    leaves, structure = jax.tree.flatten(channel)
    shapes = tuple(np.shape(leaf) for leaf in leaves)
    devices = tuple(jax.local_devices())
    with _lock:
        program = _program(rate, tuple(keywords.items()), structure, shapes, lanes, devices)
    return functools.partial(program, leaves)


class _Program:
    """It is loaded or compiled on the first call, by one thread while any others wait."""

    def __init__(self, rate: str, keywords: Keywords, structure: Any, devices: Any) -> None:
        self._rate, self._keywords = rate, keywords
        self._structure, self._devices = structure, devices
        self._compiled: Any = None
        self._lock = threading.Lock()

    def __call__(self, leaves: list[Any], q: np.ndarray) -> Outcome:
        with self._lock:
            if self._compiled is None:
                self._compiled = self._obtain(leaves, q)
        return Outcome(*self._compiled(leaves, q))

    def _obtain(self, *arguments: Any) -> Any:
        cache = _cache.in_use
        if cache is None:
            return self._compile(self._rate, arguments)
        key = program_key((self._rate, self._keywords, self._structure), arguments, self._devices)
        name = f"{self._rate}-{key}"
        if kept := cache.read(name):
            # Whatever keeps it from loading, compiling it again is the cure.
            with contextlib.suppress(Exception):
                return _load(kept, self._devices)
        # A program that came out of JAX's cache loses its machine code when it is serialised
        # again. Under a name that was never used, it is sure to be compiled afresh.
        unique = f"sweep_{secrets.token_hex(8)}"
        compiled = self._compile(unique, arguments)
        cache.forget(f"jit_{unique}")
        # Modules load on first use, so an edit during the run may have reached the program.
        if source_digest() == SOURCE_AT_START:
            with contextlib.suppress(ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
                cache.write(name, pickle.dumps(serialize_executable.serialize(compiled)))
        return compiled

    def _compile(self, name: str, arguments: tuple[Any, ...]) -> Any:
        """One device takes this path too: a direct call may round its last bit differently."""
        function = RATES[self._rate].function()

        def on_one_device(leaves: list[jax.Array], q: jax.Array) -> tuple[Any, OrderedDict]:
            channel = self._structure.unflatten(leaves)._with(q=q)
            figures, params = outcome_of(function(channel, **dict(self._keywords)))
            return figures, params  # plain containers, which load without any solver's module

        on_one_device.__name__ = name
        split = PartitionSpec("q")
        sharded = jax.shard_map(
            on_one_device,
            mesh=Mesh(self._devices, ("q",)),
            in_specs=(PartitionSpec(), split),
            out_specs=split,
            check_vma=False,
        )
        return jax.jit(sharded).lower(*arguments).compile(compiler_options())


_lock = threading.Lock()


@functools.lru_cache(maxsize=256)
def _program(
    rate: str, keywords: Keywords, structure: Any, shapes: Any, lanes: int, devices: Any
) -> _Program:
    return _Program(rate, keywords, structure, devices)


def _load(kept: bytes, devices: tuple[Any, ...]) -> Any:
    if b"lapack_" in kept:
        # JAX links LAPACK only when it lowers a call to it, and a kept program is never lowered.
        jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))
    return serialize_executable.deserialize_and_load(
        *pickle.loads(kept), backend=devices[0].client, execution_devices=devices
    )
