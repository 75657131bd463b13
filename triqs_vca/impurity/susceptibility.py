"""The correlation function of two impurity operators, joined from the independent parts of a problem."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from triqs_vca.bath.hybridization import Density
from triqs_vca.engines.response import Response
from triqs_vca.impurity.outline import SolvedSubsystem
from triqs_vca.model.fock import fock_matrix, mean
from triqs_vca.numerics.linalg import Array

_NO_MOMENT = 1e-7
"""A constant part of the correlation function below this share of all of it is round-off, not a free moment."""


@dataclass(frozen=True, eq=False)
class Susceptibility:
    """chi(z), the transform of <A(tau) B> - <A><B>.

    Attributes:
        poles: Its excitations. Their constant is the connected one: the square of a free moment.
        smooth: With `spectra`, the same as minus the transforms of continuous densities.
        temperature: That of the problem.
    """

    poles: Response
    smooth: Sequence[Density]
    temperature: float

    @staticmethod
    def of(parts: Sequence[SolvedSubsystem], temperature: float) -> "Susceptibility":
        energies, residues, constant, smooth = [np.zeros(0)], [np.zeros(0)], 0j, []
        for part in parts:
            if (response := part.cluster.response) is not None and part.system.pair is not None:
                A, B = (mean(part.cluster.density_matrix, fock_matrix(o, part.system.size)) for o in part.system.pair)
                energies.append(response.energies)
                residues.append(response.residues)
                if abs(response.constant - A * B) > _NO_MOMENT * (abs(A * B) + np.abs(response.residues).sum()):
                    constant += response.constant - A * B
                smooth += [part.spectra.response if part.spectra else None] if response.residues.any() else []
        poles = Response(np.concatenate(energies), np.concatenate(residues) + 0j, constant)
        return Susceptibility(poles, [density for density in smooth if density] if all(smooth) else [], temperature)

    def __call__(self, z: Array) -> Array:
        """Return chi(z). At z = 0 it is the isothermal one, which includes the Curie term of a free moment.

        That value always comes from the poles. The finer grids of `smooth` resolve a part of what is constant for
        them as slow relaxation, so it would count twice.
        """
        values, moving = self.poles(z) + 0j, z != 0
        if self.smooth and moving.any():
            values[moving] = -sum(density(z[moving])[:, 0, 0] for density in self.smooth)
        if curie := self.poles.constant:
            values[~moving] += curie / self.temperature if self.temperature else np.inf * np.sign(curie.real)
        return np.asarray(values, complex)

    def in_time(self, tau: Array, beta: float) -> Array:
        """Return <A(tau) B> - <A><B> for 0 <= tau <= beta.

        At T = 0 an excitation of energy E decays from its own end of the interval as sinh(E (beta - t)) / sinh(E beta).
        That is the ground state's exp(-E t) if E beta is large. For any E the ends are <AB> and <BA>, and a mode far
        slower than 1/beta stays constant, as it does at the temperature 1/beta.
        """
        rates, weights = np.abs(self.poles.energies), self.poles.residues * np.sign(self.poles.energies)

        def decay(times: Array) -> Array:
            t = np.where(self.poles.energies > 0, times[:, None], beta - times[:, None])
            if self.temperature:
                return np.exp(np.maximum(-rates * t, -100)) / -np.expm1(-beta * rates)
            return (
                np.exp(np.maximum(-rates * t, -100)) * np.expm1(-2 * rates * (beta - t)) / np.expm1(-2 * rates * beta)
            )

        pieces = np.array_split(tau, 1 + len(tau) * len(rates) // 2_000_000)
        return self.poles.constant + np.concatenate([decay(times) @ weights for times in pieces])
