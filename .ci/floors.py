"""Print each requirement of pyproject.toml, pinned to its floor, for `make test-floors`."""

import tomllib
from pathlib import Path

settings = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())
for requirement in settings["build-system"]["requires"] + settings["project"]["dependencies"]:
    name, floor = requirement.split(">=")
    print(f"{name}=={floor}")
