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


class DefaultCount(int):
    """A number that the caller did not choose."""


def on_matsubara_mesh(function: Callable[[Array], dict[str, Samples]], w: Array) -> dict[str, Samples]:
    """Evaluate at the positive frequencies w, and extend to the negative ones."""
    return {name: np.concatenate([dagger(values[::-1]), values]) for name, values in function(1j * w).items()}


@dataclass(frozen=True)
class RealMesh:
    """The constructor's real-axis arguments. None leaves the choice to the solver; `refined` lets it raise n_w."""

    n_w: int
    w_min: float | None
    w_max: float | None
    idelta: float | None
    refined: bool = False

    def __post_init__(self) -> None:
        for name in ("w_min", "w_max", "idelta"):
            if (value := getattr(self, name)) is not None and not (
                isinstance(value, Real) and np.isfinite(float(value))
            ):
                raise TypeError(f"{name} must be a finite real number; got {value!r}.")
        if self.idelta is not None and self.idelta < 0:
            raise ValueError(f"idelta must not be negative; got {self.idelta}.")
        low, high = self.window(None)
        if low >= high:
            raise ValueError(f"The real window must have w_min < w_max; got {low} and {high}.")

    def window(self, solution: Solution | None) -> tuple[float, float]:
        """Return the ends of the mesh. One given end stands for both."""
        if self.w_min is not None:
            return self.w_min, -self.w_min if self.w_max is None else self.w_max
        reach = self.w_max if self.w_max is not None else spectral_window(solution) if solution else _UNSOLVED_WINDOW
        return -reach, reach

    def points(self, solution: Solution | None) -> int:
        """Return the size of the mesh: `n_w`, or for smooth spectra by default as many as show the resonance."""
        if not (self.refined and solution and is_smooth(solution) and has_resonance(solution)):
            return self.n_w
        low, high = self.window(solution)
        wanted = 2 * int((high - low) / lowest_scale(solution) * STEPS_IN_A_PEAK / 2) + 3
        return wanted if self.n_w < wanted <= _MOST_POINTS else self.n_w

    def is_on_the_axis(self, smooth: bool) -> bool:
        """Tell whether idelta is next to nothing, which is the default for a `smooth` function."""
        return smooth if self.idelta is None else not self.idelta

    def frequencies(self, w: Array, smooth: bool) -> Array:
        """Return w + i idelta. Off the axis, idelta is two mesh steps by default."""
        steps = np.gradient(w)
        idelta = 0.0 if self.is_on_the_axis(smooth) else self.idelta or 2 * steps
        return w + 1j * np.maximum(idelta, _JUST_ABOVE * steps)
