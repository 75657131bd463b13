"""The self-energy and the susceptibility of a Wilson chain, from the transitions in its full density matrix."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from triqs_vca.engines.estimator import Blocks
from triqs_vca.engines.nrg.cost import FEW_POLES
from triqs_vca.engines.nrg.full_density_matrix import FullDensityMatrix
from triqs_vca.engines.nrg.histogram import Histogram
from triqs_vca.engines.nrg.sigma import causal_self_energy
from triqs_vca.engines.nrg.thermal_atom import ThermalAtom
from triqs_vca.engines.nrg.transitions import Transitions
from triqs_vca.engines.reference import Reference
from triqs_vca.engines.response import Response
from triqs_vca.model.fock import mean
from triqs_vca.model.symmetry import Symmetry
from triqs_vca.model.terms import Terms
from triqs_vca.numerics import parallel
from triqs_vca.numerics.linalg import Array, largest
from triqs_vca.numerics.poles import Poles
from triqs_vca.numerics.self_energy import SelfEnergy

_LINEAR_BELOW = 0.1
"""The histogram's nodes are evenly spaced below this share of the chain's lowest scale, or of pi T."""

_SPACING = 0.0125
"""Relative distance of the nodes. Sharing a weight between two changes a function by a quarter of its square."""

_SPACING_IF_EXACT = 4e-4
"""The finer distance of the nodes if no state was dropped, where no error of truncation hides that of the sharing."""

_MANY_OPERATORS = 7
"""More operators get a wider `_SPACING_IF_EXACT` in proportion, as their weights would take gigabytes."""

_ORDER = 2
"""The least order of the Gauss rules that turn a histogram into poles. Each order gains two digits."""

_ORDER_IF_EXACT = 4
"""The least order for the self-energy if no state was dropped, which matches the finer nodes."""

_POLES_PER_ORDER = 50
"""The windows of a spectrum's upper decades gain about this many poles with each order of their Gauss rules."""


def _one_for_each_set_of_orbitals(reference: Reference, block: Array, images: Sequence[Symmetry]) -> list[Symmetry]:
    """Of the symmetries that map a block onto the same orbitals, with whichever spins, keep only the first."""
    orbital_of = {mode: pair for pair in reference.atom.spin_pairs for mode in pair}
    by_orbitals = {}
    for symmetry in reversed(images):  # An earlier one overwrites a later one.
        orbitals = frozenset(orbital_of.get(mode, mode) for mode in symmetry.image[block])
        by_orbitals[orbitals] = symmetry
    return list(by_orbitals.values())


def _mirrored(joint: Poles, blocks: Blocks, number: int) -> Poles:
    """Make the poles of a block's c and q exactly particle-hole symmetric, by mirroring those at and above zero.

    A pole at zero then occurs twice, so it gets half of its weight.
    """
    upper = joint.select(joint.energies >= 0)
    upper = Poles(upper.energies, upper.amplitudes / np.where(upper.energies == 0, np.sqrt(2), 1))
    return Poles.joined([upper, blocks.other_side(number, upper)])


def _fluctuation(operator: Terms, mean_value: complex) -> Terms:
    """Return A - <A> for an operator A and its mean value."""
    constant = Terms(((),), -np.real_if_close([mean_value]))
    return operator.plus(constant)


@dataclass(frozen=True, eq=False)
class Measurements:
    """The correlation functions of a solved cluster.

    Attributes:
        reference: The cluster.
        rho: Its state.
        lowest: Its lowest energy scale.
        degenerate: Transition energies up to this count as zero.
        truncated: Whether any state was dropped before the last shell.
    """

    reference: Reference
    rho: FullDensityMatrix | ThermalAtom
    lowest: float
    degenerate: float
    truncated: bool

    def _histogram(self, transitions: Iterable[Transitions], n_operators: int) -> Histogram:
        """Return the spectral weights of <{A_i(t), A_j^dagger}>, from the transitions of so many operators."""
        temperature = self.rho.temperature
        resolution = np.pi * temperature if temperature else min(self.lowest, self.reference.scale)
        widening = max(1, n_operators // _MANY_OPERATORS)
        spacing = _SPACING if self.truncated else _SPACING_IF_EXACT * widening
        empty = Histogram.empty(n_operators, _LINEAR_BELOW * resolution, self.rho.highest_energy, spacing)
        return empty.filled(transitions, self.degenerate)

    def _averaged(self, block: Array, images: Sequence[Symmetry]) -> Histogram:
        """Return the weights of a block's c and q, averaged over the blocks onto which the symmetries `images` map it.

        The orbitals join the chain one after another, so truncation treats equivalent ones a little differently. It
        treats the two spins of an orbital alike, and those are measured once.
        """

        def measure(symmetry: Symmetry) -> Histogram:
            modes = np.sort(symmetry.image[block])
            histogram = self._histogram(self.rho.electron_transitions(modes), 2 * len(modes))
            back_to_block = symmetry.matrix(block).T
            return histogram.symmetry_image(back_to_block, symmetry.particle_hole)

        histograms = parallel.in_threads(measure, _one_for_each_set_of_orbitals(self.reference, block, images))
        weights = np.mean([histogram.weights for histogram in histograms], axis=0)
        return replace(histograms[0], weights=weights)

    def _joint_green(self, blocks: Blocks, number: int, real_axis_poles: int) -> Poles:
        """Return the Green's function of the c and the q = [c, H_int] of one distinct block, with its symmetries."""
        reference = self.reference
        block = blocks.distinct[number]
        images = blocks.images(number)
        if not self.truncated:  # All images are then equal.
            images = images[:1]
        histogram = self._averaged(block, images).symmetrised(block, reference.symmetries)

        gap = 0.0
        if self.truncated and not self.rho.temperature:
            gap = np.abs(reference.bath.energies).min()
        least_order = _ORDER if self.truncated else _ORDER_IF_EXACT
        order = max(least_order, real_axis_poles // _POLES_PER_ORDER)

        # q has the unit of an energy, and c none. Only as pure numbers can round-off be told from their weights.
        units = np.repeat([1, largest(reference.atom.strengths)], len(block))
        dimensionless = histogram.transformed(np.diag(1 / units))
        joint = dimensionless.poles(order, gap).transformed(np.diag(units))
        if blocks.particle_holes[number] is not None:
            joint = _mirrored(joint, blocks, number)
        return joint

    def self_energy_and_green(self, real_axis_poles: int) -> tuple[SelfEnergy, Poles]:
        """Return Sigma, and the measured G of the same modes. Both have all the symmetries of the reference system.

        `real_axis_poles` is about the number of excitations that they should resolve on the real axis.
        """
        reference = self.reference
        blocks = Blocks(reference, reference.charges)
        for_the_rate = real_axis_poles > FEW_POLES
        sigmas = []
        greens = []
        for number, block in enumerate(blocks.distinct):
            joint = self._joint_green(blocks, number, real_axis_poles)
            bath = reference.bath.transformed(np.eye(reference.size)[block])
            sigma = causal_self_energy(joint, bath, self.lowest, self.rho.temperature, self.truncated, for_the_rate)
            sigmas.append(sigma)
            # G transforms like Sigma, so it is assembled as a self-energy without a static part.
            green = Poles(joint.energies, joint.amplitudes[: len(block)])
            greens.append(SelfEnergy(0 * sigma.static, green))
        return blocks.assemble(sigmas), blocks.assemble(greens).poles

    def response(self, pair: tuple[Terms, Terms], real_axis_poles: int) -> Response:
        """Return the susceptibility of the operators A and B, by the fluctuation-dissipation theorem.

            chi(z) = sum_n tanh(e_n / 2T) w_n / (e_n - z)

        The w_n are the weights of <{A(t) - <A>, B - <B>}> at the energies e_n. Half of the weight at zero, plus <A><B>,
        is the part of <A(tau) B> that does not decay. Kubo's relaxation function has the weights tanh(e_n / 2T) w_n /
        e_n, and resolves about `real_axis_poles` excitations.
        """
        A, B = pair
        basis, rho = self.rho.impurity
        mean_A = mean(rho, basis.matrix(A))
        mean_B = mean(rho, basis.matrix(B))
        fluctuations = [_fluctuation(A, mean_A), _fluctuation(B, mean_B).adjoint()]
        histogram = self._histogram(self.rho.transitions(fluctuations), 2)
        energies = histogram.nodes
        weights_AB = histogram.weights[:, 0, 1]

        temperature = self.rho.temperature
        tanh = np.tanh(energies / (2 * temperature)) if temperature else np.sign(energies)
        relaxation = None
        if temperature and weights_AB.any():
            limit_at_zero = np.full(len(energies), 0.5 / temperature)
            tanh_over_energy = np.divide(tanh, energies, out=limit_at_zero, where=energies != 0)
            kubo = replace(histogram, weights=tanh_over_energy[:, None, None] * histogram.weights)
            relaxation = kubo.poles(max(_ORDER, real_axis_poles // _POLES_PER_ORDER))

        residues = tanh * weights_AB
        inelastic = (weights_AB != 0) & (energies != 0)
        constant = weights_AB[energies == 0].sum() / 2 + mean_A * mean_B
        return Response(energies[inelastic], residues[inelastic], complex(constant), relaxation)
