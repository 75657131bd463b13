"""The weights with which the states of a cluster count in every mean: rho = sum_n p_n |n><n|."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from triqs_vca.numerics.linalg import Array


@dataclass(frozen=True, eq=False)
class Ensemble:
    """The probabilities p_n of the states that an engine holds: Boltzmann weights, or equal ones at T = 0.

    Attributes:
        weights: The p_n, which add up to one.
        free_energy: -T ln sum_n exp(-E_n / T), with the E_n measured from the lowest. It is zero at T = 0.
    """

    weights: Array
    free_energy: float = 0.0

    @staticmethod
    def ground_multiplet(count: int) -> "Ensemble":
        """Return the ensemble at T = 0, in which `count` degenerate states are equally likely."""
        return Ensemble(np.full(count, 1 / count))

    @staticmethod
    def thermal(energies: Array, temperature: float, counts: Array | int = 1) -> "Ensemble":
        """Return Boltzmann's p_n = c_n exp(-E_n / T) / Z, if state n stands for `counts` c_n at its energy."""
        excitation_energies = energies - energies.min()
        boltzmann_factors = counts * np.exp(-excitation_energies / temperature)
        Z = boltzmann_factors.sum()
        free_energy = float(-temperature * np.log(Z))
        return Ensemble(boltzmann_factors / Z, free_energy)

    @property
    def is_pure(self) -> bool:
        """Whether the ensemble is a single state."""
        return len(self.weights) == 1

    @property
    def amplitudes(self) -> Array:
        """The sqrt(p_n). A state that is scaled by its amplitude has its weight in whatever is bilinear in it."""
        return np.sqrt(self.weights)

    def mean(self, values: Iterable[Any]) -> Any:
        """Return sum_n p_n values_n, for numbers or matrices."""
        return sum(weight * value for weight, value in zip(self.weights, values, strict=True))
