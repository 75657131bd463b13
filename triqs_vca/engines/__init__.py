"""Solving a reference system: the engines' interface, what they share, and a subfolder for each."""

from collections.abc import Callable
from functools import cached_property
from importlib import import_module
from typing import TYPE_CHECKING, Any

from triqs_vca.engines.interface import Change, Cluster, Cost, Engine, Request
from triqs_vca.engines.reference import Reference
from triqs_vca.engines.selected_ci import MOST_MODES, STAGE_RATIO

if TYPE_CHECKING:
    from triqs_vca.engines.selected_ci.rays import RaySolution


class _OnFirstUse:
    """An engine that is imported when it is needed. Two of them load Numba, which takes longer than many a solve."""

    def __init__(self, name: str, folder: str) -> None:
        self.name = name
        self._folder = folder

    @cached_property
    def _engine(self) -> Engine:
        return getattr(import_module(f"{__name__}.{self._folder}.engine"), f"{self.name.title()}Engine")()

    def __getattr__(self, member: str) -> Any:
        if member.startswith("_"):
            raise AttributeError(member)
        return getattr(self._engine, member)


def ray_solver() -> Callable[..., "RaySolution | None"]:
    """Return `selected.rays.solve_on_rays`, which is imported as late as its engine."""
    return import_module(f"{__name__}.selected_ci.rays").solve_on_rays


ENGINES: dict[str, Engine] = {
    "exact": _OnFirstUse("exact", "exact"),
    "iterative": _OnFirstUse("iterative", "nrg"),
    "selected": _OnFirstUse("selected", "selected_ci"),
}

__all__ = [
    "ENGINES",
    "MOST_MODES",
    "STAGE_RATIO",
    "Change",
    "Cluster",
    "Cost",
    "Engine",
    "Reference",
    "Request",
    "ray_solver",
]
