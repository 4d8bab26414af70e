"""From the bytes of a file to text, in the encodings that spreadsheets and shells write."""

import codecs

# The mark of UTF-32 begins with that of UTF-16, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or another zip archive",
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"\x1f\x8b": "gzip-compressed",
    b"\xfd7zXZ": "xz-compressed",
    b"\x28\xb5\x2f\xfd": "zstd-compressed",
    b"PAR1\x15": "Parquet",
    b"ARROW1": "Feather",
    b"\x89HDF": "HDF5 or NetCDF",
    b"%PDF": "a PDF",
    b"\x89PNG": "an image",
}
UNREADABLE = "\N{REPLACEMENT CHARACTER}"


def decode(data: bytes, advice: str, *, legacy: str | None = None) -> str:
    """Decode a file, or refuse it with the advice.

    What is not Unicode is read in the `legacy` code page, or without one becomes `UNREADABLE`.
    """
    for start, kind in _NOT_TEXT.items():
        if data.startswith(start):
            raise ValueError(f"the file is {kind}; {advice}")
    encoding = _encoding(data)
    text = data.decode(encoding, errors="replace")
    if (
        legacy
        and encoding == "utf-8"
        and UNREADABLE in text
        and not data.startswith(codecs.BOM_UTF8)
    ):
        text = data.decode(legacy, errors="replace")
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if not text.strip():
        raise ValueError("the file is empty")
    if "\0" in text:
        raise ValueError(f"the file is not text; {advice}")
    return text


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows itself by a zero beside every Latin letter and digit.
    head = data[:1024]
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > len(high_bytes) / 2:
            return encoding
    return "utf-8"
