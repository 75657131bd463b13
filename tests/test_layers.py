"""Imports point down the list of layers, only `compat` knows TRIQS, and only `engines` knows an engine's insides."""

import ast
from collections import Counter

import pytest
from cases import ROOT

PACKAGE = ROOT / "triqs_vca"
LAYERS = [
    "numerics",
    "bath",
    "model",
    "engines",
    "method",
    "measure",
    "impurity",
    "two_particle",
    "transport",
    "compat",
    "solver",
    "ctseg",
    "frameworks",
    "finished",
]
ENGINE_FOLDERS = [folder.parent.name for folder in (PACKAGE / "engines").glob("*/engine.py")]


def nodes(file):
    return ast.walk(ast.parse(file.read_text()))


def imported(file):
    for node in nodes(file):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


def test_every_folder_is_a_layer():
    assert {file.parent.name for file in PACKAGE.glob("*/__init__.py")} <= set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_layer_imports_only_from_below(layer):
    above = LAYERS[LAYERS.index(layer) + 1 :]
    for file in (PACKAGE / layer).rglob("*.py"):
        for path in imported(file):
            assert path[0] != "triqs_vca" or path[1] not in above, file
            assert path[0] not in ("triqs", "h5") or layer in ("compat", "frameworks"), file
            assert layer == "engines" or path[:2] != ["triqs_vca", "engines"] or path[2] not in ENGINE_FOLDERS, file


def test_only_the_public_basics_lie_outside_the_layers():
    of_cthyb = {"multiplet_tools", "solve_generic", "tail_fit", "util", "version"}
    assert {file.stem for file in PACKAGE.glob("*.py")} <= {"__init__", "__main__", "errors", "options", *of_cthyb}


def test_private_fields_of_a_solution_stay_in_their_package():
    private = {"_propagators", "_density", "_blocks", "_diagonals", "_shifts"}
    for file in set(PACKAGE.rglob("*.py")) - set((PACKAGE / "impurity").glob("*.py")):
        foreign = (n for n in nodes(file) if isinstance(n, ast.Attribute) and getattr(n.value, "id", "") != "self")
        assert "compat" in file.parts or not private & {node.attr for node in foreign}, file


def test_only_engines_share_file_names():
    files = [file for file in PACKAGE.rglob("*.py") if file.name != "__init__.py"]
    counts = Counter(file.name for file in files)
    assert not [file for file in files if counts[file.name] > 1 and file.parent.name not in ENGINE_FOLDERS]


def test_only_the_model_and_the_symmetry_searches_read_the_interactions_tensor():
    readers = {file.name for file in PACKAGE.rglob("*.py") if "atom.U" in file.read_text()}
    assert readers == {"subsystem.py", "invariants.py", "perturbation.py"}
