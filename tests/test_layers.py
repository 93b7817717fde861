"""Imports point one way."""

import ast
from pathlib import Path

import pytest

import helics_mase

ROOT = Path(helics_mase.__file__).parent
# A layer may import those before it.
LAYERS = [
    "files",
    "network",
    "feeders",
    "estimation",
    "exports",
    "results",
    "scenario",
    "simulation",
    "examples",
    "analysis",
    "audit",
    "federates",
    "supervision",
    "building",
    "oedisi",
    "cli",
]
ONLY_IN = {
    "helics": set(),
    "click": {"cli"},
    "pickle": set(),
}


def imports(layer):
    for path in (ROOT / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path.name, alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ((path.name, [*node.module.split("."), a.name]) for a in node.names)


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_those_below(layer):
    above = LAYERS[LAYERS.index(layer) + 1 :]
    for file, name in imports(layer):
        assert not (name[0] == "helics_mase" and name[1] in above), f"{file}: {name}"
        assert layer in ONLY_IN.get(name[0], {layer}), f"{file}: {name}"


def test_one_file_imports_opendss():
    libraries = {"opendssdirect", "dss", "dss_python_backend"}
    found = {
        (layer, file) for layer in LAYERS for file, name in imports(layer) if name[0] in libraries
    }
    assert found == {("network", "opendss.py")}


def test_one_file_binds_helics():
    binders = {
        path.relative_to(ROOT).as_posix()
        for path in ROOT.rglob("*.py")
        if "libhelics" in path.read_text(encoding="utf-8")
    }
    assert binders == {"federates/helics.py"}


@pytest.mark.parametrize("layer", ["estimation", "results"])
def test_estimators_and_results_never_reach_opendss(layer):
    used = {name[2] for _, name in imports(layer) if name[:2] == ["helics_mase", "network"]}
    assert used <= {"model", "areas", "tree", "store"}


def test_tests_share_helpers_only_through_support():
    for path in Path(__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("tests."):
                assert node.module.startswith("tests.support"), f"{path.name}: {node.module}"
