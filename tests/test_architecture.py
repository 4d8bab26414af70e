"""Imports point only down the layers, and the numerical layers never touch the host."""

import ast
from pathlib import Path

import pytest

import ehjax

BASE = ["core", "channels"]
SUBJECTS = [*BASE, "timing", "exact", "finite_state", "simulation"]
MAY_IMPORT = {
    "core": [],
    "channels": ["core"],
    "timing": BASE,
    "exact": [*BASE, "timing"],
    "finite_state": BASE,
    "simulation": BASE,
    "methods": SUBJECTS,
    "proofs": [*SUBJECTS, "methods"],
    "sweeps": [*SUBJECTS, "methods"],
    "reports": [*SUBJECTS, "methods", "sweeps"],
    "cli": [*SUBJECTS, "methods", "proofs", "sweeps", "reports"],
}
LAYERS = list(MAY_IMPORT)
NUMERICAL = LAYERS[: LAYERS.index("sweeps")]
HOST_MODULES = {"scipy", "os", "sys", "pathlib", "logging", "subprocess", "rich"}
HOST_CALLS = {"print", "open", "pure_callback", "io_callback", "callback"}
PACKAGE = Path(ehjax.__file__).parent


def nodes_of(layer):
    paths = sorted((PACKAGE / layer).glob("*.py"))
    assert paths
    return [(path.name, node) for path in paths for node in ast.walk(ast.parse(path.read_text()))]


def imports_of(layer):
    for name, node in nodes_of(layer):
        if isinstance(node, ast.Import):
            yield from ((name, alias.name.split(".")) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{name} has a relative import"
            yield from ((name, [*node.module.split("."), alias.name]) for alias in node.names)


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/*.py")} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    allowed = [layer, *MAY_IMPORT[layer]]
    for name, (root, *rest) in imports_of(layer):
        if root == "ehjax" and rest:
            assert rest[0] in allowed, f"{layer}/{name} imports {'.'.join(rest)}"
        if layer in NUMERICAL:
            assert root not in HOST_MODULES, f"{layer}/{name} imports {root}"
            assert rest or root != "ehjax", f"{layer}/{name} imports the whole package"
        assert root != "matplotlib" or "reports" in allowed, f"{layer}/{name} draws"


@pytest.mark.parametrize("layer", NUMERICAL)
def test_numerical_layers_never_call_the_host(layer):
    for name, node in nodes_of(layer):
        if isinstance(node, ast.Call):
            assert ast.unparse(node.func).split(".")[-1] not in HOST_CALLS, f"{layer}/{name}"


def test_every_module_is_private():
    assert all(path.name.startswith("_") for path in PACKAGE.rglob("*.py"))
