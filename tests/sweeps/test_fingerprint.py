"""The version and the digest of the source, by which a result names the code that made it."""

import json
import re
import tomllib
from pathlib import Path

import ehjax
from ehjax.sweeps import _fingerprint

ROOT = Path(__file__).parents[2]
# When a release is out, its number goes here. The package must then take a later one.
RELEASED = ["0.1.0", "0.3.0"]


def numbers(version):
    return tuple(map(int, version.split(".")))


def test_the_version_is_later_than_every_release():
    assert all(numbers(ehjax.__version__) > numbers(version) for version in RELEASED)
    for path in ROOT.glob("tests/samples/checkpoint*/*/settings.json"):
        assert json.loads(path.read_text())["packages"]["ehjax"] in [*RELEASED, ehjax.__version__]


def test_the_version_stands_in_one_place():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    assert "version" not in settings["project"]
    assert settings["tool"]["hatch"]["version"] == {"path": "ehjax/__init__.py"}
    assert not re.search("^version:", (ROOT / "CITATION.cff").read_text(), re.MULTILINE)


def test_the_digest_follows_the_source_and_nothing_else(tmp_path, monkeypatch):
    monkeypatch.setattr(_fingerprint, "_PACKAGE", tmp_path)
    module = tmp_path / "methods" / "dual" / "_a.py"
    module.parent.mkdir(parents=True)
    module.write_bytes(b"x = 1\n")
    first = _fingerprint.source_digest()
    module.write_bytes(b"x = 1\r\n")
    module.with_name("_a.py~").write_text("an editor's copy")
    assert _fingerprint.source_digest() == first
    module.write_bytes(b"x = 2\n")
    assert _fingerprint.source_digest() != first


def test_no_module_escapes_the_digest():
    package = Path(ehjax.__file__).parent
    assert set(package.rglob("*.py")) == set(package.rglob("_*.py"))
