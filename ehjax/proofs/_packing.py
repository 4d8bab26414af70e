"""Writes tables and ends in the form that the checker reads."""

import base64
from collections.abc import Mapping
from typing import Any

import numpy as np
from flint import fmpq

_DECIMALS = 15


def evidence(method: str, tables: Mapping[str, Any], **settings: Any) -> dict[str, Any]:
    """One end's evidence. A table that is None stays so."""
    stored = {name: None if table is None else packed(table) for name, table in tables.items()}
    return {"method": method, **settings, **stored}


def packed(table: Any) -> dict[str, Any]:
    array = np.asarray(table)
    dtype = array.dtype if array.dtype.kind == "f" else np.min_scalar_type(int(array.max()))
    raw = array.astype(dtype.newbyteorder("<")).tobytes()
    return {
        "dtype": dtype.name,
        "shape": list(array.shape),
        "base64": base64.b64encode(raw).decode(),
    }


def rounded_outwards(lower: fmpq, upper: fmpq) -> dict[str, str]:
    units = (max(lower, fmpq(0)) * 10**_DECIMALS).floor(), (upper * 10**_DECIMALS).ceil()
    parts = (divmod(int(count), 10**_DECIMALS) for count in units)
    ends = [f"{whole}.{fraction:0{_DECIMALS}d}" for whole, fraction in parts]
    return {"lower": ends[0], "upper": ends[1]}
