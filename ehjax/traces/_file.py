"""The text of a trace's file."""

import gzip
import io
import os
import re
import unicodedata
import zipfile
import zlib

import pandas as pd

from ehjax.core._decoding import decode

MAX_FILE_BYTES = 2**29

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_GZIP = b"\x1f\x8b"
_ADVICE = "save the trace as CSV"


def text_of(path: str | os.PathLike[str]) -> str:
    with open(os.path.expanduser(path), "rb") as file:
        data = _within_limit(file)
    if data.startswith(_GZIP):
        try:
            data = _within_limit(gzip.GzipFile(fileobj=io.BytesIO(data)))
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"the compressed file is damaged: {error}") from None
    if data.startswith(_WORKBOOKS):
        return _first_sheet(data)
    # A legacy code page can only garble a name here, and the Western one is the likeliest.
    text = decode(data, _ADVICE, legacy="cp1252")
    text = re.sub("[\uff01-\uff5e]+", lambda wide: unicodedata.normalize("NFKC", wide[0]), text)
    return re.sub(r"\r*\n\ufeff?", "\n", text)


def _within_limit(file: io.BufferedIOBase) -> bytes:
    data = bytearray()
    while block := file.read(2**20):
        data += block
        if len(data) > MAX_FILE_BYTES:
            raise ValueError(f"the file is larger than the limit of {MAX_FILE_BYTES:,} bytes")
    return bytes(data)


def _first_sheet(data: bytes) -> str:
    try:
        sheet = pd.read_excel(io.BytesIO(data), header=None, dtype=object)
    except ImportError as error:
        raise ValueError(f"the file is a workbook; {_ADVICE}, or see to this: {error}") from None
    except (ValueError, KeyError, OSError, zipfile.BadZipFile):
        raise ValueError(f"the file is an archive or a damaged workbook; {_ADVICE}") from None
    return sheet.to_csv(header=False, index=False, sep="\t", lineterminator="\n")
