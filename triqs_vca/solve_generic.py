"""A stand-in for CT-HYB's module `solve_generic`, for scripts that import from it.

Its three classes say how CT-HYB gets Sigma out of a noisy G. There is no noise here, so no result
depends on them but the size of `G_l`.
"""

from typing import Any

from triqs_vca.solver import solve_generic

__all__ = ["CRMParams", "LegendreParams", "TailFitParams", "solve_generic"]


class _Settings:
    """Settings that accept any arguments, and keep the keywords as attributes."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        vars(self).update(keywords)


class TailFitParams(_Settings):
    """Accepted as `postprocess` of `solve_generic`, without effect: the tail is exact."""


class LegendreParams(_Settings):
    """Accepted as `postprocess` of `solve_generic`. G needs no filter, so `n_l` only sets the size of `G_l`.

    With `use_measured=True` that is left to the keyword `n_l` of `solve_generic`, as in CT-HYB.
    """

    n_l = 40
    use_measured = False

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(**dict(zip(("n_l", "use_measured"), arguments)), **keywords)


class CRMParams(_Settings):
    """Accepted as `postprocess` of `solve_generic`, without effect: Sigma is computed directly."""
