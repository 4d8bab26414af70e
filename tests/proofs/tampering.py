"""Ways to alter a proof, and to check one end of it."""

import base64
import copy
from decimal import Decimal

import numpy as np

import ehjax
from ehjax.channels._description import describe
from ehjax.proofs._packing import packed
from ehjax.proofs.checker._channel import read_channel
from ehjax.proofs.checker._methods import proved_bits, read_evidence


def unpacked(table):
    return np.frombuffer(base64.b64decode(table["base64"]), table["dtype"]).reshape(table["shape"])


def changed(proof, path, value):
    """A copy with the entry at a path such as "channel.q" replaced. An array is packed."""
    result = inner = copy.deepcopy(proof)
    *parents, last = path.split(".")
    for key in parents:
        inner = inner[key]
    inner[last] = packed(value) if isinstance(value, np.ndarray) else value
    return result


def spoiled(table):
    """Another table of the same shape, with entries of the same kind."""
    rng = np.random.default_rng(0)
    if table.dtype.kind == "f":
        return np.asarray(table * rng.uniform(0.5, 1.5, table.shape) + rng.random(table.shape) / 4)
    return table * (rng.random(table.shape) < 0.5) if table.size > 4 else 0 * table


def assert_every_part_counts(proof, end, spare=()):
    """The claim is as good as its evidence allows, and fails once any table is spoiled."""
    assert ehjax.verify(proof)
    bolder = Decimal(proof[end]) + Decimal("1e-8" if end == "lower" else "-1e-8")
    assert f"not the {end} end" in ehjax.verify(proof | {end: str(bolder)}).reason
    for name, table in proof[f"{end}_evidence"].items():
        if isinstance(table, dict) and name not in spare:
            altered = changed(proof, f"{end}_evidence.{name}", spoiled(unpacked(table)))
            assert f"{end} end" in ehjax.verify(altered).reason, name


def read(channel):
    return read_channel({k: v for k, v in describe(channel).items() if k != "strategies"})


def checked_bits(end, channel, fields, feedback=False):
    return float(proved_bits(end, read(channel), feedback, read_evidence(end, fields)))
