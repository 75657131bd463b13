"""A solution on the solver's meshes, as arrays by block."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real

import numpy as np

from triqs_vca.impurity import Solution
from triqs_vca.impurity.views import has_resonance, is_smooth, lowest_scale, spectral_window
from triqs_vca.numerics.linalg import Array, Samples, dagger

_UNSOLVED_WINDOW = 15.0
"""Hubbard-I's default, for the real mesh before there is a problem to take a scale from."""

STEPS_IN_A_PEAK = 4
"""A mesh shows a resonance if this many steps fit in its half width."""

_MOST_POINTS = 20_001
"""A default mesh is refined up to this size. A narrower peak needs a logarithmic grid."""

_JUST_ABOVE = 1e-13
"""The least distance from the real axis, in mesh steps: below the narrowest resonance that can be resolved."""

_DEFAULT_IDELTA_STEPS = 2
"""The default distance from the real axis, in mesh steps, for a sum of poles: each peak then spans several points."""


class DefaultCount(int):
    """The default of `n_w`. Its type tells that the caller did not choose the number, so the solver may raise it."""


def on_matsubara_mesh(function: Callable[[Array], dict[str, Samples]], w: Array) -> dict[str, Samples]:
    """Evaluate a function X(z) at z = iw for the positive frequencies w, and extend it by X(-iw) = X(iw)^dagger."""
    blocks = {}
    for name, at_positive in function(1j * w).items():
        at_negative = dagger(at_positive[::-1])
        blocks[name] = np.concatenate([at_negative, at_positive])
    return blocks


@dataclass(frozen=True)
class RealMesh:
    """The constructor's real-axis arguments. None leaves the choice to the solver.

    Attributes:
        n_w: The number of real frequencies.
        w_min: The start of the mesh.
        w_max: The end of the mesh.
        idelta: The distance from the real axis.
        refined: Whether the solver may raise `n_w` to show the Kondo peak.
    """

    n_w: int
    w_min: float | None
    w_max: float | None
    idelta: float | None
    refined: bool = False

    def __post_init__(self) -> None:
        for name in ("w_min", "w_max", "idelta"):
            value = getattr(self, name)
            if value is None:
                continue
            if not isinstance(value, Real) or not np.isfinite(float(value)):
                raise TypeError(f"{name} must be a finite real number; got {value!r}.")
        if self.idelta is not None and self.idelta < 0:
            raise ValueError(f"idelta must not be negative; got {self.idelta}.")
        low, high = self.window(None)
        if low >= high:
            raise ValueError(f"The real window must have w_min < w_max; got {low} and {high}.")

    def window(self, solution: Solution | None) -> tuple[float, float]:
        """Return the ends of the mesh. Unless both are given it is symmetric, and by default it holds the spectrum."""
        if self.w_min is not None and self.w_max is not None:
            return self.w_min, self.w_max
        if self.w_min is not None:
            return self.w_min, -self.w_min
        if self.w_max is not None:
            return -self.w_max, self.w_max
        reach = _UNSOLVED_WINDOW if solution is None else spectral_window(solution)
        return -reach, reach

    def points(self, solution: Solution | None) -> int:
        """Return the size of the mesh: `n_w`, or for smooth spectra by default as many as show the resonance."""
        if not self.refined or solution is None:
            return self.n_w
        if not (is_smooth(solution) and has_resonance(solution)):
            return self.n_w
        low, high = self.window(solution)
        steps = (high - low) / lowest_scale(solution) * STEPS_IN_A_PEAK
        # Round up to an even number of steps, so that a symmetric mesh has a point at w = 0.
        even_steps = 2 * int(steps / 2) + 2
        wanted = even_steps + 1
        return wanted if self.n_w < wanted <= _MOST_POINTS else self.n_w

    def is_on_the_axis(self, smooth: bool) -> bool:
        """Tell whether idelta is next to nothing, which is the default for a `smooth` function."""
        if self.idelta is None:
            return smooth
        return not self.idelta

    def frequencies(self, w: Array, smooth: bool) -> Array:
        """Return w + i idelta. Off the axis, idelta is two mesh steps by default."""
        steps = np.gradient(w)
        idelta: float | Array
        if self.is_on_the_axis(smooth):
            idelta = 0.0
        elif self.idelta is None:
            idelta = _DEFAULT_IDELTA_STEPS * steps
        else:
            idelta = self.idelta
        return w + 1j * np.maximum(idelta, _JUST_ABOVE * steps)
