"""A stand-in for CT-HYB's module `solve_generic`, for scripts that import from it.

Its three classes say how CT-HYB gets Sigma out of a noisy G. There is no noise here, so they only keep their arguments.
"""

from typing import Any

from triqs_vca.solver import solve_generic

__all__ = ["CRMParams", "LegendreParams", "TailFitParams", "solve_generic"]


class _WithoutEffect:
    """Settings that accept any arguments, and keep the keywords as attributes. The solver reads none of them."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        vars(self).update(keywords)


class TailFitParams(_WithoutEffect):
    """Accepted as `postprocess` of `solve_generic`, without effect: the tail is exact."""


class LegendreParams(_WithoutEffect):
    """Accepted as `postprocess` of `solve_generic`, without effect: G needs no filter."""


class CRMParams(_WithoutEffect):
    """Accepted as `postprocess` of `solve_generic`, without effect: Sigma is computed directly."""
