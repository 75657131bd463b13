"""A solution on the solver's meshes, as arrays by block."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real

import numpy as np

from triqs_vca.bath.axes import Lehmann
from triqs_vca.impurity import Solution, self_energy_moments
from triqs_vca.linalg import Array, Samples, dagger, largest

_UNSOLVED_WINDOW = 15.0
"""Hubbard-I's default, for the real mesh before there is a problem to take a scale from."""


def imaginary_time(solution: Solution, function: Callable[[Array], Samples], beta: float) -> Lehmann:
    """Return the Fourier transform of one of the solution's functions on the Matsubara mesh."""
    return Lehmann.of_function(function, beta, solution._functions.extent())


def on_matsubara_mesh(function: Callable[[Array], dict[str, Samples]], w: Array) -> dict[str, Samples]:
    """Evaluate at the positive frequencies w, and extend to the negative ones."""
    return {name: np.concatenate([dagger(values[::-1]), values]) for name, values in function(1j * w).items()}


def green_moments(solution: Solution) -> dict[str, Array]:
    """Return the coefficients of z^0, 1/z and 1/z^2 in G."""
    hartree = self_energy_moments(solution, 1)
    return {name: np.array([0 * h, np.eye(len(h)), h + hartree[name][0]]) for name, h in solution.levels.items()}


def occupation_matrices(solution: Solution) -> dict[str, Array]:
    """Return <c_dag_i c_j>."""
    return solution._blocks(solution._density.T)


def _spectral_window(solution: Solution) -> float:
    """Return a round energy that holds all but a trace of the spectrum: six times its root mean square."""
    functions = solution._functions
    centre = functions.levels + functions.sigma.static
    spread = functions.sigma.poles.moment(0) + centre @ centre
    w = functions.quadrature().w
    rates = np.abs(functions.bath(1j * w)).max(axis=(1, 2))
    wanted = 6 * np.sqrt(largest(spread) + w[np.argmax(w >= rates)] ** 2) or 1.0
    rounded = 10 ** np.floor(np.log10(wanted)) * np.array([1, 2, 5, 10])
    return float(rounded[rounded >= wanted][0])


@dataclass(frozen=True)
class RealAxis:
    """The constructor's real-axis arguments; None leaves the choice to the solver."""

    n_w: int
    w_min: float | None
    w_max: float | None
    idelta: float | None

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
        reach = self.w_max if self.w_max is not None else _spectral_window(solution) if solution else _UNSOLVED_WINDOW
        return -reach, reach

    def frequencies(self, w: Array, broadening: float) -> Array:
        """Return w + i idelta. By default idelta is two mesh steps, or next to nothing with `broadening`."""
        steps = np.gradient(w)
        idelta = self.idelta if self.idelta is not None else 0.0 if broadening else 2 * steps
        return w + 1j * np.maximum(idelta, 1e-8 * steps)
