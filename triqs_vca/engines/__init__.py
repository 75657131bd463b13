"""Solving a reference system: the engines' interface, what they share, and a subfolder for each."""

from functools import cached_property
from importlib import import_module
from typing import Any

from triqs_vca.engines.interface import Change, Cluster, ComplexBathEngine, Cost, Engine, Request
from triqs_vca.engines.reference import Reference
from triqs_vca.engines.selected_ci import MOST_MODES


class _OnFirstUse:
    """An engine that is imported when it is needed. Two of them load Numba, which takes longer than many a solve."""

    def __init__(self, name: str, folder: str, class_name: str) -> None:
        self.name = name
        self._folder = folder
        self._class_name = class_name

    @cached_property
    def _engine(self) -> Engine:
        module = import_module(f"{__name__}.{self._folder}.engine")
        return getattr(module, self._class_name)()

    def __getattr__(self, member: str) -> Any:
        if member.startswith("_"):
            raise AttributeError(member)
        return getattr(self._engine, member)


EXACT: Engine = _OnFirstUse("exact", "exact", "ExactEngine")
NRG: Engine = _OnFirstUse("iterative", "nrg", "NRGEngine")
SELECTED_CI: ComplexBathEngine = _OnFirstUse("selected", "selected_ci", "SelectedCIEngine")

ENGINES: dict[str, Engine] = {engine.name: engine for engine in (EXACT, NRG, SELECTED_CI)}
"""By their values of the option `engine`."""

__all__ = [
    "ENGINES",
    "EXACT",
    "MOST_MODES",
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
