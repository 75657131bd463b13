"""Imports point down the list of layers, and only `compat` knows TRIQS."""

import ast

import pytest
from cases import ROOT

LAYERS = ["cluster", "bath", "variational", "impurity", "compat", "solver"]


def imported(file):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_layer_imports_only_from_below(layer):
    above = LAYERS[LAYERS.index(layer) + 1 :]
    for file in (ROOT / "triqs_vca" / layer).rglob("*.py"):
        for path in imported(file):
            assert path[0] != "triqs_vca" or path[1] not in above, file
            assert path[0] not in ("triqs", "h5") or layer == "compat", file
