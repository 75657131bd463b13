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
    """A creator or annihilator O acting to the left on one sector: <rows[k]| O = signs[k] <columns[k]|.

    Attributes:
        target: The sector that O leads to.
        rows: The basis states that O does not destroy, numbered within their sector.
        columns: Their images, numbered within the sector `target`.
        signs: The fermionic sign of each.
    """

    target: int
    rows: Array
    columns: Array
    signs: Array


def sector_numbers(reference: Reference) -> Array:
    """Return the number of the sector that each basis state of the cluster's Fock space lies in."""
    charges = reference.charges
    n_modes = len(charges.species)
    is_of_species = np.eye(len(charges.members), dtype=int)[charges.species]
    particles_by_species = occupations(n_modes) @ is_of_species
    _, numbers = np.unique(charges.reduce(particles_by_species), axis=0, return_inverse=True)
    return numbers.ravel()


def _steps(reference: Reference, sector_of: Array, members: list[Array]) -> dict[tuple[int, int], Step]:
    """Return the action of each of the impurity's creators and annihilators on each sector that it does not destroy.

    `sector_of` is the sector of each basis state, and `members` lists the basis states of each sector.
    """
    n_modes = len(reference.one_body)
    creators = range(1, reference.size + 1)
    annihilators = range(-reference.size, 0)
    steps = {}
    for code in (*creators, *annihilators):
        monomial = (code,)
        operator = fock_matrix(Terms((monomial,), np.ones(1)), n_modes)
        for sector, states in enumerate(members):
            elements = operator[states].tocoo()
            if elements.nnz == 0:
                continue
            target = int(sector_of[elements.col[0]])
            columns = members[target].searchsorted(elements.col)
            steps[sector, code] = Step(target, elements.row, columns, elements.data)
    return steps


@dataclass(frozen=True, eq=False)
class Eigenstates:
    """The full diagonalisation of a cluster, with its Boltzmann weights at the inverse temperature beta.

    Attributes:
        size: The number of impurity modes.
        charges: The conserved numbers, which define the sectors.
        energies: The eigenvalues of each sector, increasing, and measured from the ground state.
        vectors: The eigenvectors of each sector, as columns.
        steps: The action of an impurity operator on a sector, under the key (sector, code). As in a `Monomial`, the
            code mode + 1 creates and -(mode + 1) annihilates.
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
        sector_of = sector_numbers(reference)
        members = [np.flatnonzero(sector_of == sector) for sector in range(sector_of.max() + 1)]
        terms = terms_of(reference.one_body, creators=1).plus(reference.atom.interaction_terms)
        H = fock_matrix(terms, len(reference.one_body))

        def diagonalise(states: Array) -> tuple[Array, Array]:
            return np.linalg.eigh(H[states][:, states].toarray())

        spectra = parallel.share(diagonalise, members, parallel.ALL_THREADS)
        ground_energy = min(eigenvalues[0] for eigenvalues, _ in spectra)
        energies = [eigenvalues - ground_energy for eigenvalues, _ in spectra]
        vectors = [eigenvectors for _, eigenvectors in spectra]
        steps = _steps(reference, sector_of, members)
        return Eigenstates(reference.size, reference.charges, energies, vectors, steps, beta, tolerance)

    @property
    def dtype(self) -> np.dtype:
        """Real or complex: the type of the eigenvectors."""
        return self.vectors[0].dtype

    @cached_property
    def basis(self) -> PoleBasis:
        """A discrete Lehmann basis that covers all transitions from a populated state to any other."""
        highest = max(energies[-1] for energies in self.energies)
        return PoleBasis.covering(-self.highest_populated, highest, self.beta, self.tolerance)

    @cached_property
    def highest_populated(self) -> float:
        """The energy of the highest state that the ensemble includes.

        The ensemble ends at the widest gap within T above where the tolerance would end it, because the static terms of
        two close levels are large and cancel each other.
        """
        levels = np.sort(np.concatenate(self.energies))
        weight_from_here_up = np.cumsum(np.exp(-self.beta * levels[::-1]))[::-1]
        Z = weight_from_here_up[0]
        n_needed = np.sum(weight_from_here_up > self.tolerance * Z)

        candidates = levels[n_needed - 1 :]
        gap_above = np.diff(candidates, append=np.inf)
        within_T = candidates <= candidates[0] + 1 / self.beta
        return float(candidates[gap_above[within_T].argmax()])

    @cached_property
    def probabilities(self) -> list[Array]:
        """For each sector, the Boltzmann weights exp(-beta E) / Z of its populated states, which are its first."""
        populated = [E[self.highest_populated >= E] for E in self.energies]
        ensemble = Ensemble.thermal(np.concatenate(populated), 1 / self.beta)
        sector_ends = np.cumsum([len(E) for E in populated])
        return np.split(ensemble.weights, sector_ends[:-1])

    def apply(self, bras: Array, sector: int, code: int) -> tuple[Array, int]:
        """Return <bra| O |n> for all eigenstates n of the sector that O leads to, and that sector.

        O is the creator or annihilator with this `code`. The last axis of `bras` holds their components <bra|m> along
        the lowest eigenstates m of `sector`, and that of the result runs over n.
        """
        target, rows, columns, signs = self.steps[sector, code]
        n_states = bras.shape[-1]
        in_fock_basis = bras.reshape(-1, n_states) @ dagger(self.vectors[sector][rows, :n_states])
        images = (in_fock_basis * signs) @ self.vectors[target][columns]
        return images.reshape(*bras.shape[:-1], -1), target
