"""Solving a reference system: the engines' interface, what they share, and a subfolder for each."""

from triqs_vca.cluster.exact import ExactEngine
from triqs_vca.cluster.interface import Change, Cluster, Cost, Engine, Request
from triqs_vca.cluster.iterative import IterativeEngine
from triqs_vca.cluster.selected import SelectedEngine
from triqs_vca.cluster.selected.budget import STAGE_RATIO
from triqs_vca.cluster.selected.determinants import MOST_MODES
from triqs_vca.cluster.selected.rays import solve_on_rays
from triqs_vca.cluster.system import Reference

ENGINES: dict[str, Engine] = {engine.name: engine for engine in (ExactEngine(), IterativeEngine(), SelectedEngine())}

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
    "solve_on_rays",
]
