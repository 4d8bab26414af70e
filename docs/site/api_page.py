"""Writes the tables of api.md from the docstrings, so that the page is of use without the site."""

import inspect
import re
from pathlib import Path

import ehjax

PAGE = Path(__file__).parents[1] / "api.md"
SECTION = re.compile(r"(<!-- public names of: (.+) -->\n)(?:\n?\|.*\n)*")


def row(name: str) -> str:
    member = getattr(ehjax, name)
    # An Equinox module's own signature is that of its metaclass.
    function = member.__init__ if inspect.isclass(member) else member
    parameters = inspect.signature(function).parameters.values()
    named = [one for one in parameters if one.name != "self" and one.kind != one.VAR_KEYWORD]
    shown = ", ".join(one.name + "=" * (one.default is not one.empty) for one in named)
    summary = member.__doc__.splitlines()[0].replace("|", "\\|")
    return f"| `{name}({shown})` | {summary} |\n"


def section(marker: re.Match[str]) -> str:
    packages = marker[2].split()
    names = [n for n in ehjax.__all__ if getattr(ehjax, n).__module__.split(".")[1] in packages]
    return f"{marker[1]}\n| Name | What it is |\n| --- | --- |\n{''.join(map(row, sorted(names)))}"


def current_page() -> str:
    return SECTION.sub(section, PAGE.read_text("utf-8"))


if __name__ == "__main__":
    PAGE.write_text(current_page(), "utf-8")
