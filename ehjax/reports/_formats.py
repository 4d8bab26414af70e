"""The names and extensions of the output formats."""

from pathlib import Path

FORMATS = {".txt": "table", ".csv": "csv", ".json": "json", ".tex": "latex", ".md": "markdown"}
FIGURE_FORMATS = ("pdf", "png", "svg")


def choose_format(path: Path | None, named: str | None) -> str:
    """The format that is named, or else the one of the file's extension."""
    if named is not None and named not in FORMATS.values():
        raise ValueError(f"the format must be one of {', '.join(FORMATS.values())}, got {named!r}")
    if path is None:
        return named or "table"
    by_extension = FORMATS.get(path.suffix.lower())
    if named and by_extension not in (None, named, "table"):
        raise ValueError(f"the format is {named}, but the extension of {path} says {by_extension}")
    if chosen := named or by_extension:
        return chosen
    raise ValueError(
        f"cannot tell the format of {path}; end it in {', '.join(FORMATS)}, or name the format"
    )


def figure_format(path: Path) -> str:
    extension = path.suffix.lower().removeprefix(".")
    if extension not in FIGURE_FORMATS:
        raise ValueError(f"a figure must end in .{', .'.join(FIGURE_FORMATS)}, got {path}")
    return extension
