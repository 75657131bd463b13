"""The impurity's density matrix in some states of the cluster, and the Hartree term that it gives."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from triqs_vca.engines.ensemble import Ensemble
from triqs_vca.engines.selected_ci.determinants import split_off_impurity
from triqs_vca.engines.selected_ci.hamiltonian import AndersonModel
from triqs_vca.engines.selected_ci.orbitals import impurity_density
from triqs_vca.engines.selected_ci.states import SectorStates
from triqs_vca.model.fock import FockMatrix
from triqs_vca.model.polarons import PolaronState
from triqs_vca.numerics.linalg import Array, hermitian_part


def _traced(
    model: AndersonModel, multiplet: Sequence[SectorStates], ensemble: Ensemble, with_bosons: bool
) -> FockMatrix:
    """Return the mean of rho_ss' = sum_b psi(b, s) psi(b, s')^*, for the impurity's states s and the rest b."""
    n_configurations = 2**model.size
    dimension = n_configurations * len(model.quanta.polarons) if with_bosons else n_configurations
    matrices = []
    for states in multiplet:
        columns, baths = split_off_impurity(states.space, model.size)
        if with_bosons:
            numbers, baths = model.quanta.split(baths)
            columns += n_configurations * numbers
        bath_configurations, rows = np.unique(baths, return_inverse=True)
        for vector in states.vectors:
            shape = (len(bath_configurations), dimension)
            ket = sparse.csr_array((vector, (rows, columns)), shape)
            bra = sparse.csr_array((model.bra(vector), (rows, columns)), shape)
            matrices.append(ket.T @ bra)
    return sparse.csr_array(ensemble.mean(matrices))


def impurity_density_matrix(model: AndersonModel, multiplet: Sequence[SectorStates], ensemble: Ensemble) -> FockMatrix:
    """Return the many-body density matrix of the impurity's electrons, averaged over an ensemble."""
    return _traced(model, multiplet, ensemble, with_bosons=False)


def polaron_state(model: AndersonModel, multiplet: Sequence[SectorStates], ensemble: Ensemble) -> PolaronState | None:
    """Return the density matrix of the impurity with its bosons, or None if it has none."""
    if not model.quanta:
        return None
    return PolaronState(model.quanta.polarons, _traced(model, multiplet, ensemble, with_bosons=True))


def anticommutators(
    model: AndersonModel, state: PolaronState, left: list[FockMatrix], right: list[FockMatrix]
) -> Array:
    """Return the Hermitian part of <{A_a, B_b^dagger}> within the blocks of Sigma, for two operators of each mode."""
    means = np.zeros((model.size, model.size), complex)
    for group in model.invariants.groups:
        for a in group:
            means[a, group] = state.anticommutators(left[a], [right[b] for b in group])
    return hermitian_part(means if model.reference.dtype.kind == "c" else means.real)


def hartree_of_bosons(model: AndersonModel, state: PolaronState | None, density: Array) -> Array:
    """Return what any bosons add to Sigma(inf) = <{q, c+}>, beside the Hartree term of the one-body `density`.

    It is measured in the `state`, and not taken from the bosons' equation of motion. A fast boson's part of Sigma(inf)
    is large, and cancels at low frequency against Sigma's poles only if both come from the same truncated state.
    """
    if state is None:
        return np.zeros((model.size, model.size))
    c, q = model.quanta.operators
    return anticommutators(model, state, q, c) - hermitian_part(model.reference.atom.hartree(density))


def symmetric_part(model: AndersonModel, excess: Array) -> Array:
    """Return the part of a matrix that has every symmetry, if particle-hole exchange reverses its sign."""
    excess = model.invariants.project(excess)
    exchanges = [symmetry for symmetry in model.reference.symmetries if symmetry.particle_hole]
    if exchanges:  # One is enough, since the others differ from it by a rotation.
        image = exchanges[0].carry_samples(excess, np.arange(model.size))
        excess = (excess + image) / 2
    return excess


def hartree(model: AndersonModel, multiplet: Sequence[SectorStates], ensemble: Ensemble) -> Array:
    """Return Sigma(inf)_ac = sum_bd U_abcd <c+_b c_d> plus the bosons' part, with every symmetry exact."""
    half_filled = np.eye(model.size) / 2
    density = impurity_density(model, multiplet, ensemble)
    symmetric_density = symmetric_part(model, density - half_filled) + half_filled
    of_bosons = hartree_of_bosons(model, polaron_state(model, multiplet, ensemble), density)
    return hermitian_part(model.reference.atom.hartree(symmetric_density)) + symmetric_part(model, of_bosons)
