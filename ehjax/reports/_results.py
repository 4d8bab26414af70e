"""One `Result` as a NumPy archive: its arrays, and a JSON tree that says how they fit together.

The tree names each class by its name alone, so that modules may move. Loading builds only the
library's own classes, and runs nothing from the file.
"""

import dataclasses
import json
import os
import re
from datetime import datetime
from typing import Any

import numpy as np

import ehjax
from ehjax.channels._batching import Channel
from ehjax.channels._description import describe, from_description
from ehjax.core._checks import is_traced
from ehjax.core._result import Result
from ehjax.reports._cells import checked_version
from ehjax.sweeps._atomic import replacing
from ehjax.sweeps._rows import is_numeric
from ehjax.throughput import _policy

FORMAT, VERSION = "ehjax-result", 1


def save_result(result: Result, path: str | os.PathLike[str]) -> None:
    """Write a result with all its `params`, without pickle. A failure leaves an old file as it was.

    Args:
        result: What any function of ehjax returned. Its `params` may hold arrays, numbers, texts,
            lists, tuples, dictionaries and the library's own objects. Anything else is refused.
        path: The file, usually ending in .npz.
    """
    if not isinstance(result, Result):
        hint = "; use save_sweep" * isinstance(result, ehjax.Sweep)
        raise ValueError(f"expected a Result, got {type(result).__name__}{hint}")
    arrays: dict[str, Any] = {}
    head = {"format": FORMAT, "version": VERSION, "ehjax": ehjax.__version__}
    tree = json.dumps(head | {"result": _encoded(result, "result", arrays)})
    with replacing(path) as file:
        np.savez_compressed(file, tree=np.array(tree), **arrays)


def load_result(path: str | os.PathLike[str]) -> Result:
    """Read what `save_result` wrote. Its arrays are NumPy's, in the precision that they had.

    Args:
        path: The file.
    """
    with open(path, "rb") as file:
        try:
            if file.read(2) != b"PK":
                raise ValueError("it is no archive from save_result; for a sweep use load_sweep")
            with np.lib.npyio.NpzFile(file) as archive:
                tree = json.loads(archive["tree"].item()) if "tree" in archive else {}
                if tree.get("format") != FORMAT:
                    raise ValueError("this archive was not written by save_result")
                checked_version(tree["version"], VERSION)
                return _decoded(tree["result"], archive)
        except Exception as error:  # a damaged archive raises errors of almost every class
            cause = error if type(error) is ValueError else f"the file is damaged ({error!r:.200})"
            raise ValueError(f"{path}: {cause}") from None


def _encoded(value: Any, place: str, arrays: dict[str, Any]) -> Any:
    """The tree of a value. Each array goes into `arrays`, under the dotted name of its place."""

    def inner(part: Any, name: Any) -> Any:
        return _encoded(part, f"{place}.{name}", arrays)

    kind = type(value)
    if value is None or kind in (bool, int, float, str):
        return value
    if is_traced(value):
        raise ValueError("a traced result cannot be saved; do this outside jit, vmap and grad")
    if is_numeric(value):
        name = re.sub(r"[^\w.]", "_", place)
        while name in arrays:
            name += "_"
        arrays[name] = np.asarray(value)
        return {"array": name}
    if isinstance(value, datetime):  # when the cycle of an online policy begins
        return {"time": value.isoformat()}
    if kind in (list, tuple):
        return {kind.__name__: [inner(part, index) for index, part in enumerate(value)]}
    if kind is dict:
        return {"dict": [[inner(key, "key"), inner(part, key)] for key, part in value.items()]}
    if isinstance(value, Channel) and kind.__module__.startswith("ehjax."):
        return {"channel": describe(value)}
    if kind is _class_named(kind.__name__):
        fields = {name: inner(getattr(value, name), name) for name in _field_names(kind)}
        return {"class": kind.__name__, "fields": fields}
    raise ValueError(
        f"{place} is a {kind.__name__}, which cannot be saved without pickle; put its arrays in "
        "its place, as with dataclasses.replace(result, params=...), and rebuild it from those"
    )


def _decoded(tree: Any, archive: Any) -> Any:
    match tree:
        case {"array": name}:
            return archive[name][()]
        case {"time": text}:
            return datetime.fromisoformat(text)
        case {"list": parts}:
            return [_decoded(part, archive) for part in parts]
        case {"tuple": parts}:
            return tuple(_decoded(part, archive) for part in parts)
        case {"dict": pairs}:
            return {_decoded(key, archive): _decoded(part, archive) for key, part in pairs}
        case {"channel": description}:
            return from_description(description)
        case {"class": name, "fields": fields}:
            return _rebuilt(name, {key: _decoded(part, archive) for key, part in fields.items()})
    return tree


def _rebuilt(name: str, fields: dict[str, Any]) -> Any:
    """Its constructor would take no batch, and would round the rows that it normalises."""
    kind = _class_named(name)
    if kind is None or fields.keys() != set(_field_names(kind)):
        raise ValueError(f"this ehjax does not know the {name!r:.60} in it; try a later release")
    if issubclass(kind, tuple):
        return kind(**fields)
    rebuilt = object.__new__(kind)
    for key, value in fields.items():
        object.__setattr__(rebuilt, key, value)
    return rebuilt


def _class_named(name: str) -> Any:
    """A public class of the library or a part of an online policy, if it is plain fields."""
    kind = getattr(ehjax if name in dir(ehjax) else _policy, name, None)
    is_ours = isinstance(kind, type) and kind.__module__.startswith("ehjax.")
    return kind if is_ours and _field_names(kind) else None


def _field_names(kind: Any) -> list[str]:
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return list(getattr(kind, "_fields", ()))
