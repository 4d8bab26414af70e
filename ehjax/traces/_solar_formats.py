"""The standard files of solar data, which are recognised by their first lines and read by pvlib."""

import re
import tempfile
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ehjax.channels.harvests._times import elapsed_seconds


class Format(NamedTuple):
    opening: str  # a pattern for the first lines
    reader: str  # in pvlib.iotools
    options: dict[str, Any]
    # A table with a header of its own can still be read after an edit that pvlib does not expect.
    has_header: bool = False
    # The first columns, if pvlib drops them. They are put back, so that the rest keep their places.
    dropped: tuple[str, ...] = ()


_OWN_NAMES = {"map_variables": False}
_CSV, _JSON = (_OWN_NAMES | {"pvgis_format": form} for form in ("csv", "json"))
_PVGIS = r"Latitude \(decimal degrees\):.*\n.*\n.*\n"
_PVGIS_JSON = r'\{\s*"inputs":\s*\{\s*"location"[\s\S]*'
_NOAA = r".*\n *(-?[\d.]+ +){3}"
FORMATS = {
    "EPW": Format(r"(.*\n){1,9}\W?DESIGN CONDITIONS", "read_epw", {}),
    "TMY2": Format(r" \d{5} .* [NS][ \d]+[EW][ \d-]+\n \d{20}", "read_tmy2", {}),
    "TMY3": Format(r"\d+,.*\nDate \(MM/DD/YYYY\),Time \(HH:MM\),", "read_tmy3", _OWN_NAMES, True),
    "NSRDB": Format(r"Source,Location ID,", "read_nsrdb_psm4", _OWN_NAMES, True),
    "SURFRAD": Format(_NOAA + r"m +version", "read_surfrad", {}),
    "SOLRAD": Format(_NOAA + r"-?\d+ +version", "read_solrad", {}),
    "SRML": Format(r"\d{5}\t\d{4}(\t\d{4}\t0)+\s*\n", "read_srml", {}, False, ("day", "time")),
    "MIDC": Format(r"DATE \(MM/DD/YYYY\),[A-Z]ST,", "read_midc", {}, True),
    "raw MIDC": Format(r"[^,\n]*,Year,DOY,[A-Z]ST,", "read_midc", {"raw_data": True}, True),
    "CAMS": Format(
        r"(#.*\n)*# Title: CAMS.*\n(#.*\n)*# Observation period;",
        "read_cams",
        _OWN_NAMES | {"integrated": True},
    ),
    "PVGIS": Format(_PVGIS + "Radiation database", "read_pvgis_hourly", _CSV, True, ("time",)),
    "PVGIS TMY": Format(_PVGIS + r"(.*\n)?month,", "read_pvgis_tmy", _CSV, True, ("time(UTC)",)),
    "PVGIS JSON": Format(_PVGIS_JSON + '"hourly"', "read_pvgis_hourly", _JSON),
    "PVGIS TMY JSON": Format(_PVGIS_JSON + '"tmy_hourly"', "read_pvgis_tmy", _JSON),
    "USCRN": Format(r"\d{5} (\d{8} \d{4} ){2}.{100}\n", "read_crn", {}),
    "BSRN": Format(r"\*[UC]0001\s", "read_bsrn", {}),
    "SolarAnywhere": Format(r".*\nObservationTime\(LST\),", "read_solaranywhere", _OWN_NAMES, True),
}
_OPENING_LENGTH = 20_000


def solar_frame(text: str, changes: list[str]) -> Any:
    """The readings as a DataFrame with their times as its index, or None for any other text."""
    opening = text[:_OPENING_LENGTH]
    name = next((name for name, known in FORMATS.items() if re.match(known.opening, opening)), None)
    if name is None:
        return None
    format = FORMATS[name]
    try:
        frame = _read(text, format)
        is_local = bool(frame.index[0].utcoffset())
        in_order = (np.diff(elapsed_seconds(frame.index)) > 0).all()
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        if format.has_header:
            return None
        raise ValueError(
            f"the file begins like one of {name}, but pvlib's {format.reader} cannot read it "
            f"({error!s:.100}); use it as it was downloaded"
        ) from None
    if format.has_header and not in_order:
        return None
    if is_local:
        # Local standard time follows the sun, so two sites' days line up without their zones.
        frame = frame.tz_localize(None)
    for place, column in enumerate(format.dropped):
        frame.insert(place, column, frame.index)
    if name == "CAMS":
        changes.append("CAMS gives irradiation in Wh/m² for each row, not W/m², and it is kept so")
    return frame.rename_axis(None)


def _read(text: str, format: Format) -> Any:
    from pvlib import iotools

    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # Some readers take only a path, and fetch one that begins like a URL, so they get a copy.
        # SOLRAD's station in Madison has more columns, which pvlib tells from the file's name.
        path = Path(folder, "msn.dat" if text.lstrip().startswith("Madison") else "trace.dat")
        path.write_text(text, encoding="utf-8")
        read = getattr(iotools, format.reader)(str(path), **format.options)
    return read[0] if isinstance(read, tuple) else read
