"""Solving a reference system: the engines' interface, what they share, and a subfolder for each."""

from functools import cached_property
from importlib import import_module
from typing import Any

from triqs_vca.engines.interface import Change, Cluster, ComplexBathEngine, Cost, Engine, Request
from triqs_vca.engines.reference import Reference
from triqs_vca.engines.selected_ci import MOST_MODES, NARROW_MODES


class _OnFirstUse:
    """Stands in for an engine, and imports it when anything but its name is asked for.

    The engines load Numba, which a program that only reads results has no use for.
    """

    def __init__(self, name: str, folder: str, class_name: str) -> None:
        self.name = name
        self._folder = folder
        self._class_name = class_name

    @cached_property
    def _engine(self) -> Engine:
        module = import_module(f"{__name__}.{self._folder}.engine")
        engine_class = getattr(module, self._class_name)
        return engine_class()

    def __getattr__(self, member: str) -> Any:
        if member.startswith("_"):
            raise AttributeError(member)
        return getattr(self._engine, member)


EXACT: Engine = _OnFirstUse("exact", folder="exact", class_name="ExactEngine")
"""Exact diagonalisation."""

NRG: Engine = _OnFirstUse("iterative", folder="nrg", class_name="NRGEngine")
"""Iterative diagonalisation of a Wilson chain, as in the numerical renormalisation group."""

SELECTED_CI: ComplexBathEngine = _OnFirstUse("selected", folder="selected_ci", class_name="SelectedCIEngine")
"""Selected configuration interaction: diagonalisation among the most important Slater determinants."""

ENGINES: dict[str, Engine] = {engine.name: engine for engine in (EXACT, NRG, SELECTED_CI)}
"""All engines, by the value of the option `engine` that asks for each."""

__all__ = [
    "ENGINES",
    "EXACT",
    "MOST_MODES",
    "NARROW_MODES",
    "NRG",
    "SELECTED_CI",
    "Change",
    "Cluster",
    "ComplexBathEngine",
    "Cost",
    "Engine",
    "Reference",
    "Request",
]
