"""The SU(2) symmetries of a Wilson chain: rotations of the spin, and at half filling those of the isospin.

The isospin turns an empty orbital into a full one: I+ = sum_j (-1)^j c+_j,up c+_j,down over the sites j of the chain,
and I_z is half of the charge beyond half filling (Jones, Varma and Wilkins, Phys. Rev. Lett. 61, 125).
"""

import numpy as np

from triqs_vca.engines.nrg.wilson_chain import WilsonChain, is_half_filled_orbital
from triqs_vca.engines.reference import Reference
from triqs_vca.model.fock import FockMatrix, fock_matrix
from triqs_vca.model.terms import Monomial, Terms
from triqs_vca.numerics.linalg import ROUND_OFF, Array, largest

_SAME_CHAIN = 1e-9
"""The two spins' chains are equal if they agree this well, relative to the local energy scale."""

_SAME_LEVEL = 1e-15
"""The two spins' impurity levels must agree this well, relative to the energy scale. A field above round-off is meant:
a Kondo scale may be nearly as small."""


def spin_flips(pairs: Array) -> tuple[Monomial, ...]:
    """Return the monomial c+_up c_down for each row (up, down) of modes."""
    return tuple((up + 1, -down - 1) for up, down in pairs.tolist())


def spin_raising(pairs: Array) -> FockMatrix:
    """Return the matrix of S+ = sum c+_up c_down, for an impurity whose modes are the rows (up, down)."""
    return fock_matrix(Terms(spin_flips(pairs), np.ones(len(pairs))), pairs.size)


def _one_body_is_spin_symmetric(reference: Reference, chain: WilsonChain, pairs: Array) -> bool:
    """Tell whether the two spins have the same levels and hoppings along the whole chain, and none between them."""
    h = chain.one_body
    size = reference.size
    bath_is_up = np.isin(chain.parents[size:], pairs[:, 0])
    up = np.r_[pairs[:, 0], size + np.flatnonzero(bath_is_up)]
    down = np.r_[pairs[:, 1], size + np.flatnonzero(~bath_is_up)]
    if len(up) != len(down) or h[np.ix_(up, down)].any():
        return False
    h_up = h[np.ix_(up, up)]
    difference = np.abs(h_up - h[np.ix_(down, down)])
    local_scales = np.abs(h_up).max(axis=0)
    if np.any(difference > _SAME_CHAIN * np.minimum.outer(local_scales, local_scales)):
        return False
    field = largest(difference[: len(pairs), : len(pairs)])
    return field <= _SAME_LEVEL * reference.scale


def _interaction_is_spin_symmetric(reference: Reference, pairs: Array) -> bool:
    """Tell whether [H_int, S+] vanishes, within round-off or the precision of the input, and no boson feels a spin."""
    if not reference.atom.bosons.treat_alike(pairs[:, 0], pairs[:, 1]):
        return False
    interaction = reference.atom.matrix(reference.atom.interaction_terms)
    raising = spin_raising(pairs)
    commutator = interaction @ raising - raising @ interaction
    return largest(commutator.data) <= max(ROUND_OFF * reference.scale, reference.atom.precision)


def conserved_spin_pairs(reference: Reference, chain: WilsonChain) -> Array | None:
    """Return a row (up, down) for each orbital of the impurity if the whole cluster has spin rotation symmetry."""
    pairs = np.array(reference.atom.spin_pairs)
    all_paired = 2 * len(pairs) == reference.size
    join_in_pairs = all(step.stop - step.start == 2 for step in chain.steps[1:])
    if not (all_paired and join_in_pairs):
        return None
    if _one_body_is_spin_symmetric(reference, chain, pairs) and _interaction_is_spin_symmetric(reference, pairs):
        return pairs
    return None


def is_spin_symmetric(reference: Reference, chain: WilsonChain) -> bool:
    """Tell whether a sweep along this chain can work with SU(2) multiplets."""
    return conserved_spin_pairs(reference, chain) is not None


def conserves_isospin(reference: Reference, chain: WilsonChain) -> bool:
    """Tell whether a chain with spin symmetry is a half-filled orbital's, and links only even with odd sites."""
    if not is_half_filled_orbital(reference):
        return False
    h = chain.one_body.copy()
    h[:2, :2] += reference.atom.half_filled_hartree
    within_a_sublattice = np.abs(h) * (chain.is_odd[:, None] == chain.is_odd)
    local_scales = np.abs(h).max(axis=0)
    return bool(np.all(within_a_sublattice <= _SAME_CHAIN * np.minimum.outer(local_scales, local_scales)))
