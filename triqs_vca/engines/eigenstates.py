"""All eigenstates of a small cluster, sector by sector, and those that the temperature populates."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from triqs_vca.engines.ensemble import Ensemble
from triqs_vca.engines.reference import Reference
from triqs_vca.model.charges import Charges
from triqs_vca.model.fock import fock_matrix, occupations
from triqs_vca.model.terms import Terms, terms_of
from triqs_vca.numerics import parallel
from triqs_vca.numerics.linalg import Array, dagger
from triqs_vca.numerics.pole_basis import PoleBasis


class Step(NamedTuple):
    """A creator or annihilator O acting to the left: <rows[k]| O = signs[k] <columns[k]|, a state of `target`."""

    target: int
    rows: Array
    columns: Array
    signs: Array


def sector_numbers(reference: Reference) -> Array:
    """Return the number of the sector that each basis state of the cluster's Fock space lies in."""
    charges = reference.charges
    counts = occupations(len(charges.species)) @ np.eye(len(charges.members), dtype=int)[charges.species]
    return np.unique(charges.reduce(counts), axis=0, return_inverse=True)[1].ravel()


@dataclass(frozen=True, eq=False)
class Eigenstates:
    """The spectrum of a cluster at the inverse temperature beta.

    Attributes:
        size: The number of impurity modes.
        charges: The conserved numbers, which define the sectors.
        energies: By sector, increasing, and measured from the ground state.
        vectors: By sector, as columns.
        steps: By sector and operator. As in a `Monomial`, mode + 1 creates and -(mode + 1) annihilates.
        beta: The inverse temperature.
        tolerance: The total probability of the states that the ensemble may leave out, and the error of `basis`.
    """

    size: int
    charges: Charges
    energies: list[Array]
    vectors: list[Array]
    steps: dict[tuple[int, int], Step]
    beta: float
    tolerance: float

    @staticmethod
    def of(reference: Reference, beta: float, tolerance: float) -> "Eigenstates":
        """Diagonalise each sector as a dense matrix."""
        n_modes, sector = len(reference.one_body), sector_numbers(reference)
        H = fock_matrix(terms_of(reference.one_body, 1).plus(reference.atom.interaction_terms), n_modes)
        members = [np.flatnonzero(sector == number) for number in range(sector.max() + 1)]
        spectra = parallel.share(
            lambda states: np.linalg.eigh(H[states][:, states].toarray()), members, parallel.ALL_THREADS
        )
        steps = {}
        for code in (*range(1, reference.size + 1), *range(-reference.size, 0)):
            operator = fock_matrix(Terms(((code,),), np.ones(1)), n_modes)
            for number, states in enumerate(members):
                if (block := operator[states].tocoo()).nnz:
                    target = int(sector[block.col[0]])
                    steps[number, code] = Step(target, block.row, members[target].searchsorted(block.col), block.data)
        ground = min(values[0] for values, _ in spectra)
        energies = [values - ground for values, _ in spectra]
        vectors = [columns for _, columns in spectra]
        return Eigenstates(reference.size, reference.charges, energies, vectors, steps, beta, tolerance)

    @property
    def dtype(self) -> np.dtype:
        return self.vectors[0].dtype

    @cached_property
    def basis(self) -> PoleBasis:
        """Poles that stand for all excitations of the populated states."""
        highest = max(energies[-1] for energies in self.energies)
        return PoleBasis.covering(-self.highest_populated, highest, self.beta, self.tolerance)

    @cached_property
    def highest_populated(self) -> float:
        """The energy at which the ensemble ends.

        It lies in the widest gap within T of where the tolerance would put it, because the static terms of two close
        levels are large and cancel each other.
        """
        levels = np.sort(np.concatenate(self.energies))
        beyond = np.cumsum(np.exp(-self.beta * levels[::-1]))[::-1]
        levels = levels[np.sum(beyond > self.tolerance * beyond[0]) - 1 :]
        gaps = np.diff(levels, append=np.inf)[levels <= levels[0] + 1 / self.beta]
        return float(levels[gaps.argmax()])

    @cached_property
    def probabilities(self) -> list[Array]:
        """By sector, exp(-beta E) / Z of the populated states, which are its first."""
        populated = [E[self.highest_populated >= E] for E in self.energies]
        ensemble = Ensemble.thermal(np.concatenate(populated), 1 / self.beta)
        return np.split(ensemble.weights, np.cumsum([len(E) for E in populated])[:-1])

    def apply(self, bras: Array, sector: int, code: int) -> tuple[Array, int]:
        """Return <bra| O |n> for all eigenstates n, and their sector. The bras' last axis is over eigenstates."""
        target, rows, columns, signs = self.steps[sector, code]
        in_fock_basis = bras.reshape(-1, bras.shape[-1]) @ dagger(self.vectors[sector][rows, : bras.shape[-1]])
        images = (in_fock_basis * signs) @ self.vectors[target][columns]
        return images.reshape(*bras.shape[:-1], -1), target
