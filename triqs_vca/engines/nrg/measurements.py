"""The self-energy and the response of a chain, from the transitions in its full density matrix."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from triqs_vca.engines.estimator import Blocks, annihilators
from triqs_vca.engines.nrg.atom import ThermalAtom
from triqs_vca.engines.nrg.full_density_matrix import FullDensityMatrix
from triqs_vca.engines.nrg.histogram import Histogram
from triqs_vca.engines.nrg.sigma import causal_self_energy
from triqs_vca.engines.reference import Reference
from triqs_vca.engines.response import Response
from triqs_vca.model.fock import fock_matrix, mean
from triqs_vca.model.symmetry import Symmetry
from triqs_vca.model.terms import Terms
from triqs_vca.numerics import parallel
from triqs_vca.numerics.linalg import Array, largest
from triqs_vca.numerics.poles import Poles
from triqs_vca.numerics.self_energy import SelfEnergy

_LINEAR_BELOW = 0.1
"""The histogram's nodes are evenly spaced below this share of the chain's lowest scale, or of pi T."""

_SPACING, _SPACING_IF_EXACT = 0.0125, 4e-4
"""Relative distance of the nodes. Sharing a weight between two changes a function by a quarter of its square."""

_MANY_OPERATORS = 7
"""More operators get a wider spacing in proportion, as their weights would take gigabytes."""

_POLES_PER_ORDER = 50
"""The windows of a spectrum's upper decades gain about this many poles with each order of their Gauss rules."""


@dataclass(frozen=True, eq=False)
class Measurements:
    """What is needed to measure on a solved chain.

    Attributes:
        reference: The cluster.
        rho: Its state.
        lowest: Its lowest energy scale.
        degenerate: Smaller transition energies are zero.
        truncated: Whether any state was dropped before the last shell.
    """

    reference: Reference
    rho: FullDensityMatrix | ThermalAtom
    lowest: float
    degenerate: float
    truncated: bool

    def _histogram(self, operators: Sequence[Terms], odd: bool) -> Histogram:
        unit = _LINEAR_BELOW * (np.pi * self.rho.temperature or min(self.lowest, self.reference.scale))
        spacing = _SPACING if self.truncated else _SPACING_IF_EXACT * max(1, len(operators) // _MANY_OPERATORS)
        empty = Histogram.empty(len(operators), unit, self.rho.highest_energy, spacing)
        return empty.filled(self.rho.transitions(operators, odd), self.degenerate)

    def _averaged(self, block: Array, images: Sequence[Symmetry]) -> Histogram:
        """Return the weights of a block's c and q, averaged over the images of the block.

        The orbitals join the chain one after another, so truncation treats equivalent ones a little differently. It
        treats the two spins of an orbital alike, and those are measured once.
        """
        reference = self.reference
        orbital = {mode: pair for pair in reference.atom.spin_pairs for mode in pair}
        distinct = {frozenset(orbital.get(mode, mode) for mode in s.image[block]): s for s in images[::-1]}

        def measure(symmetry: Symmetry) -> Histogram:
            histogram = self._histogram(annihilators(reference, np.sort(symmetry.image[block])), odd=True)
            back = np.kron(np.diag([1, -1 if symmetry.particle_hole else 1]), symmetry.matrix(block).T)
            return (histogram.particle_hole_image() if symmetry.particle_hole else histogram).transformed(back)

        histograms = parallel.in_threads(measure, list(distinct.values()))
        return replace(histograms[0], weights=np.mean([histogram.weights for histogram in histograms], axis=0))

    def self_energy_and_green(self, real_axis_poles: int) -> tuple[SelfEnergy, Poles]:
        """Return Sigma, and the measured G of the same modes. Both have all the symmetries of the reference system."""
        reference, parts, greens = self.reference, [], []
        blocks = Blocks(reference, reference.charges)
        for number, block in enumerate(blocks.distinct):
            histogram = self._averaged(block, blocks.images(number)[: None if self.truncated else 1])
            histogram = histogram.symmetrised(block, reference.symmetries)
            gap = np.abs(reference.bath.energies).min() if self.truncated and not self.rho.temperature else 0.0
            order = max(2 if self.truncated else 4, real_axis_poles // _POLES_PER_ORDER)
            # q has the unit of an energy, and c none. Only as pure numbers can round-off be told from their weights.
            units = np.repeat([1, largest(reference.atom.strengths)], len(block))
            joint = histogram.transformed(np.diag(1 / units)).poles(order, gap).transformed(np.diag(units))
            if blocks.particle_holes[number]:
                side = joint.select(joint.energies >= 0)
                side = Poles(side.energies, side.amplitudes / np.where(side.energies == 0, np.sqrt(2), 1))
                joint = Poles.joined([side, blocks.other_side(number, side)])
            bath = reference.bath.transformed(np.eye(reference.size)[block])
            parts.append(causal_self_energy(joint, bath, self.lowest, self.rho.temperature, self.truncated))
            greens.append(SelfEnergy(0 * parts[-1].static, Poles(joint.energies, joint.amplitudes[: len(block)])))
        return blocks.assemble(parts), blocks.assemble(greens).poles

    def response(self, pair: tuple[Terms, Terms], real_axis_poles: int) -> Response:
        """Return the susceptibility, from <{A(t), B}> by the fluctuation-dissipation theorem."""
        means = [mean(self.rho.impurity, fock_matrix(operator, self.reference.size)) for operator in pair]
        A, B = (operator.plus(Terms(((),), -np.real_if_close([x]))) for operator, x in zip(pair, means))
        histogram = self._histogram([A, B.adjoint()], odd=False)
        energies, weights = histogram.nodes, histogram.weights
        temperature, cross, relaxation = self.rho.temperature, weights[:, 0, 1], None
        odd = np.tanh(energies / (2 * temperature)) if temperature else np.sign(energies)
        if temperature and cross.any():
            slopes = np.divide(odd, energies, out=np.full(len(odd), 0.5 / temperature), where=energies != 0)
            kubo = replace(histogram, weights=slopes[:, None, None] * weights)
            relaxation = kubo.poles(max(2, real_axis_poles // _POLES_PER_ORDER))
        used, constant = (cross != 0) & (energies != 0), cross[energies == 0].sum() / 2 + means[0] * means[1]
        return Response(energies[used], (odd * cross)[used], complex(constant), relaxation)
