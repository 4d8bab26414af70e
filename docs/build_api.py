"""Write api.md from the docstrings of the public names: `make docs`."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import ehjax

TITLES = {
    "channels": "Channels, sources and simulation",
    "bounds": "Upper bounds and storage extremes",
    "capacities": "Capacity and proofs",
    "rates": "Achievable rates",
    "core": "Results, optimisation and building blocks",
    "sweeps": "Sweeps",
    "reports": "Files and figures",
}


def reference() -> str:
    parts = [
        "# API reference",
        "Built from the docstrings by `make docs`. These names, reached as `ehjax.name`, are the "
        "whole public interface. Rates are in bits per channel use.",
    ]
    for layer, title in TITLES.items():
        parts.append(f"## {title}")
        for name in sorted(ehjax.__all__, key=str.lower):
            member = getattr(ehjax, name)
            if member.__module__.startswith(f"ehjax.{layer}."):
                parts += _entry(name, member)
    return "\n\n".join(parts) + "\n"


def _entry(name: str, member: Any) -> Iterator[str]:
    yield f"### {name}"
    is_class = inspect.isclass(member)
    if not is_class or "Args:" in member.__doc__:
        yield f"`{name}{_signature(member)}`"
    yield _markdown(inspect.getdoc(member) or "")
    for attribute, value in vars(member).items() if is_class else ():
        if attribute.startswith("_") or attribute in getattr(member, "_fields", ()):
            continue
        if isinstance(value, property):
            yield f"`.{attribute}`: {_markdown(inspect.getdoc(value) or '')}"
        elif callable(method := getattr(member, attribute)):
            yield f"`.{attribute}{_signature(method)}`: {_markdown(inspect.getdoc(method) or '')}"


def _signature(function: Any) -> str:
    if inspect.isclass(function) and "__init__" in vars(function):
        function = function.__init__
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(bare))


def _markdown(docstring: str) -> str:
    """Sections of `name: text` lines become lists."""
    text = re.sub(r"\n {8}", " ", docstring)
    text = re.sub(r"^ {4}(\*{0,2}\w+): ", r"- `\1`: ", text, flags=re.MULTILINE)
    text = re.sub(r"^(Args|Attributes):\n", "", text, flags=re.MULTILINE)
    text = re.sub(r"^Returns:\n {4}", "**Returns.** ", text, flags=re.MULTILINE)
    text = re.sub(r"^Raises:\n- (\S+): ", r"**Raises** \1. ", text, flags=re.MULTILINE)
    return re.sub(r"(?<=\S)\n {4}", "\n", text)


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(reference())
