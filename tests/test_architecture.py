"""Imports point only down the layers, and whatever vouches for a number stands on its own."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

import ehjax
from ehjax.methods._table import METHODS
from ehjax.proofs.checker._methods import METHODS as CHECKED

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
    "throughput": [*SUBJECTS, "methods"],
    "packets": [*SUBJECTS, "methods"],
    "sweeps": [*SUBJECTS, "methods"],
    "traces": BASE,
    "reports": [*SUBJECTS, "methods", "throughput", "sweeps"],
    "cli": [*SUBJECTS, "methods", "proofs", "throughput", "sweeps", "traces", "reports"],
}
LAYERS = list(MAY_IMPORT)
NUMERICAL = LAYERS[: LAYERS.index("sweeps")]
HOST_MODULES = {"os", "sys", "pathlib", "subprocess", "rich"}
# A search for a concrete channel may run on the host and report its progress.
SEARCH_TOOLS = {"scipy", "logging"}
SEARCHING = ["finite_state", "methods", "simulation"]  # the last for a quantile of fixed size
SEARCH_MODULE = re.compile(r"_(\w+_)?(search|solver|effort|schedule|size|guess)s?(_\w+)?")
JAX_FAMILY = {"jax", "jaxlib", "jaxtyping", "equinox", "optax"}
HOST_CALLS = {"print", "open", "pure_callback", "io_callback", "callback"}
PACKAGE = Path(ehjax.__file__).parent


def nodes_of(layer, pattern="*.py"):
    paths = sorted(PACKAGE.glob(f"{layer}/**/{pattern}"))
    return [(path.name, node) for path in paths for node in ast.walk(ast.parse(path.read_text()))]


def imports_of(layer, pattern="*.py"):
    for name, node in nodes_of(layer, pattern):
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
            assert root not in SEARCH_TOOLS or layer in SEARCHING, f"{layer}/{name} imports {root}"
            assert rest or root != "ehjax", f"{layer}/{name} imports the whole package"
        assert root != "matplotlib" or "reports" in allowed, f"{layer}/{name} draws"


@pytest.mark.parametrize("layer", NUMERICAL)
def test_numerical_layers_never_call_the_host(layer):
    for name, node in nodes_of(layer):
        if isinstance(node, ast.Call):
            assert ast.unparse(node.func).split(".")[-1] not in HOST_CALLS, f"{layer}/{name}"


def test_judges_import_no_search():
    for name, path in imports_of("*", "*_judge.py"):
        assert path[0] not in SEARCH_TOOLS, f"{name} imports {path[0]}"
        if path[0] == "ehjax":
            assert not any(map(SEARCH_MODULE.fullmatch, path[:-1])), f"{name} imports {path}"


def test_the_checker_shares_no_code_with_the_solvers():
    imports = list(imports_of("proofs/checker"))
    assert imports
    for name, path in imports:
        dotted = ".".join(path)
        assert path[0] not in JAX_FAMILY, f"{name} imports {dotted}"
        if path[0] == "ehjax":
            assert dotted.startswith("ehjax.proofs.checker."), f"{name} imports {dotted}"


def test_nothing_uses_the_private_modules_of_jax():
    """Any release of JAX may change them."""
    for name, path in imports_of("*"):
        assert path[:2] != ["jax", "_src"], name
    for name, node in nodes_of("*"):
        assert not (isinstance(node, ast.Attribute) and node.attr == "_src"), name


def test_every_module_is_private():
    assert all(path.name.startswith("_") for path in PACKAGE.rglob("*.py"))


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions count too. The public names load lazily, and stand apart."""
    paths = {
        ".".join(p.relative_to(PACKAGE.parent).with_suffix("").parts): p
        for p in PACKAGE.rglob("_*.py")
    }
    graph = {
        module: {
            name
            for node in ast.walk(ast.parse(path.read_text()))
            if isinstance(node, ast.ImportFrom)
            for name in [node.module, *(f"{node.module}.{alias.name}" for alias in node.names)]
            if name in paths
        }
        for module, path in paths.items()
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(paths)


def test_the_general_bracket_never_asks_for_a_channels_class():
    imports = [
        *imports_of("finite_state"),
        *(
            one
            for name in ("general", "scheduler", "table")
            for one in imports_of("methods", f"_{name}.py")
        ),
    ]
    assert not [
        name
        for name, path in imports
        if path[-1].endswith("Channel") and path[-1] not in ("Channel", "BeliefChannel")
    ]


def test_every_method_is_in_the_table_and_in_the_checker():
    folders = {path.parent.name for path in PACKAGE.glob("finite_state/*/*/_method.py")}
    assert folders <= {type(method.search).__module__.split(".")[-2] for method in METHODS.values()}
    renamed = {
        "trivial": "alphabet",
        "modulo": "unit_battery",
        "filtered_source": "blind_controller",
    }
    for name, method in METHODS.items():
        assert renamed.get(name, name) in CHECKED[method.end]


def test_the_contributing_page_lists_the_layers_in_order():
    page = (Path(__file__).parents[1] / "docs" / "contributing.md").read_text()
    assert re.findall(r"^\| `(\w+)` \|", page, re.MULTILINE) == LAYERS
