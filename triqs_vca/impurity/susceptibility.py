"""The correlation function of two impurity operators, joined from the independent parts of a problem."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from triqs_vca.bath.hybridization import Density
from triqs_vca.engines.response import Response
from triqs_vca.impurity.outline import SolvedSubsystem
from triqs_vca.model.fock import fock_matrix, mean
from triqs_vca.model.terms import Terms
from triqs_vca.numerics.linalg import Array

_NO_MOMENT = 1e-7
"""A constant part of the correlation function below this share of all of it is round-off, not a free moment."""

_LOWEST_EXPONENT = -100
"""The exponent of a decay in imaginary time is cut off here. What is left is negligible, and cannot underflow."""

_ELEMENTS_AT_ONCE = 2_000_000
"""The times are taken in pieces with about this many pairs of a time and an excitation, to bound the memory."""


def _curie_constant(part: SolvedSubsystem, response: Response, pair: tuple[Terms, Terms]) -> complex:
    """Return the part of <A(tau) B> - <A><B> that never decays, as that of a free moment; zero if it is round-off."""
    rho = part.cluster.density_matrix
    mean_A = mean(rho, fock_matrix(pair[0], part.system.size))
    mean_B = mean(rho, fock_matrix(pair[1], part.system.size))
    disconnected = mean_A * mean_B
    connected = response.constant - disconnected
    total = abs(disconnected) + np.abs(response.residues).sum()
    return connected if abs(connected) > _NO_MOMENT * total else 0j


@dataclass(frozen=True, eq=False)
class Susceptibility:
    """The susceptibility chi(z) of two operators A and B: the transform of <A(tau) B> - <A><B>.

    Attributes:
        poles: The excitations, chi(z) = sum_k r_k / (E_k - z). Their constant is the connected one, without <A><B>: the
            square of a free moment.
        smooth: With `spectra`, continuous densities that take the place of the excitations. chi is minus the sum of
            their Hilbert transforms.
        temperature: The temperature of the problem.
    """

    poles: Response
    smooth: Sequence[Density]
    temperature: float

    @staticmethod
    def of(parts: Sequence[SolvedSubsystem], temperature: float) -> "Susceptibility":
        """Add up the responses of the independent parts. The sum is smooth only if each part's excitations are."""
        energies = [np.zeros(0)]
        residues = [np.zeros(0)]
        constant = 0j
        densities = []
        is_smooth = True
        for part in parts:
            response = part.cluster.response
            if response is None or part.system.pair is None:
                continue
            energies.append(response.energies)
            residues.append(response.residues)
            constant += _curie_constant(part, response, part.system.pair)
            if not response.residues.any():
                continue
            if part.spectra and part.spectra.response:
                densities.append(part.spectra.response)
            else:
                is_smooth = False
        poles = Response(np.concatenate(energies), np.concatenate(residues) + 0j, constant)
        return Susceptibility(poles, densities if is_smooth else [], temperature)

    def __call__(self, z: Array) -> Array:
        """Return chi(z). At z = 0 it is the isothermal one, which includes the Curie term of a free moment.

        That value always comes from the poles. The finer grids of `smooth` resolve a part of what is constant for
        them as slow relaxation, so it would count twice.
        """
        values = self.poles(z) + 0j
        is_dynamic = z != 0
        if self.smooth and is_dynamic.any():
            values[is_dynamic] = -sum(density(z[is_dynamic])[:, 0, 0] for density in self.smooth)
        if self.poles.constant:
            values[~is_dynamic] += self._curie_term()
        return np.asarray(values, complex)

    def _curie_term(self) -> complex:
        """Return Curie's C / T for the constant C of a free moment. It is infinite at T = 0."""
        constant = self.poles.constant
        if self.temperature:
            return constant / self.temperature
        return np.inf * np.sign(constant.real)

    def _decay(self, tau: Array, beta: float) -> Array:
        """Return the kernel K of `in_time`, with a row for each time and a column for each excitation."""
        rates = np.abs(self.poles.energies)
        t = np.where(self.poles.energies > 0, tau[:, None], beta - tau[:, None])
        exponential = np.exp(np.maximum(-rates * t, _LOWEST_EXPONENT))
        if self.temperature:
            return exponential / -np.expm1(-beta * rates)
        return exponential * np.expm1(-2 * rates * (beta - t)) / np.expm1(-2 * rates * beta)

    def in_time(self, tau: Array, beta: float) -> Array:
        """Return <A(tau) B> - <A><B> = constant + sum_k sign(E_k) r_k K(|E_k|, t) for 0 <= tau <= beta.

        An excitation with the energy E_k and the residue r_k decays from its own end of the interval: t is tau if
        E_k > 0, and beta - tau otherwise. The kernel is

            K(E, t) = exp(-E t) / (1 - exp(-E beta))       at T > 0,
            K(E, t) = sinh(E (beta - t)) / sinh(E beta)    at T = 0.

        The second is the ground state's exp(-E t) if E beta is large. For any E the ends are <AB> and <BA>, and a mode
        far slower than 1/beta stays constant, as it does at the temperature 1/beta.
        """
        weights = self.poles.residues * np.sign(self.poles.energies)
        n_pieces = 1 + len(tau) * len(weights) // _ELEMENTS_AT_ONCE
        decaying = [self._decay(times, beta) @ weights for times in np.array_split(tau, n_pieces)]
        return self.poles.constant + np.concatenate(decaying)
