"""The susceptibility below the temperature, from its memory function.

Kubo's relaxation function of the operators (A, B^dagger) has the spectral density Im chi(w) / (pi w), which is a
non-negative matrix, and its total weight is the isothermal chi(0) = R R^dagger. It can be written as

    Phi(z) = R (z - M(z))^-1 R^dagger,

like a Green's function whose self-energy is the memory function M (Mori). A discrete bath has too few transitions
below T, and puts their weight at w = 0 instead. Phi itself cannot be smoothed over that hole, since a slow moment has a
true peak there. M, the relaxation rate, is smooth on the scale of T however slow the moment is.
"""

from collections.abc import Callable

import numpy as np

from triqs_vca.bath.hybridization import Density
from triqs_vca.engines.estimator import schur_complement
from triqs_vca.numerics.linalg import Array, Samples, dagger, damping, square_root
from triqs_vca.numerics.poles import Poles
from triqs_vca.numerics.self_energy import SelfEnergy, green

_INDEPENDENT = 1e-8
"""A combination of the normalised operators with a smaller static susceptibility is zero, as for A = B^dagger."""

_SLOWEST = 1e-9
"""The width, relative to T, with which a peak that has none is tabulated."""

_LINEAR = 2e-3
"""An interval is halved until Phi in its middle differs by less than this share from the line through its ends."""

_MOST_NODES = 10_000
"""The halving stops once the table has this many nodes, which bounds its cost."""


def _tabulated(function: Callable[[Array], Samples], nodes: Array) -> tuple[Array, Samples]:
    """Return the `nodes` with as many more as make a matrix function linear between them, and its values there."""
    values = function(nodes)
    coarse = np.arange(len(nodes) - 1)  # The intervals to be halved, by the number of their left node.
    while len(coarse) and len(nodes) < _MOST_NODES:
        middles = (nodes[coarse] + nodes[coarse + 1]) / 2
        at_middles = function(middles)
        interpolated = (values[coarse] + values[coarse + 1]) / 2
        misses = np.abs(at_middles - interpolated).max(axis=(1, 2))
        is_curved = misses > _LINEAR * np.abs(at_middles).max(axis=(1, 2))

        nodes = np.insert(nodes, coarse + 1, middles)
        values = np.insert(values, coarse + 1, at_middles, axis=0)
        left_halves = coarse + np.arange(len(coarse))  # Each new node moves the later ones on by one.
        curved = left_halves[is_curved]
        coarse = np.sort(np.r_[curved, curved + 1])
    return nodes, values


class Relaxation:
    """Converts between the relaxation function Phi of a pair of operators and Mori's memory function M.

    M acts on the linearly independent combinations of the two operators, of which there are one or two.

    Attributes:
        root: R of chi(0) = R R^dagger, with a row for A and for B^dagger, and a column for each combination.
    """

    def __init__(self, Phi: Poles) -> None:
        static_chi = Phi.moment(0)
        sizes = np.sqrt(np.diag(static_chi).real)
        values, vectors = np.linalg.eigh(static_chi / np.outer(sizes, sizes))
        used = values > _INDEPENDENT
        self.root = sizes[:, None] * vectors[:, used] * np.sqrt(values[used])

    def memory(self, Phi: Poles) -> SelfEnergy:
        """Return M(z) = z - (R^-1 Phi(z) R^-dagger)^-1, as a constant and poles.

        A Phi from another bath has a slightly different weight, which is divided out.
        """
        reduced = Phi.transformed(np.linalg.pinv(self.root))
        normalised = reduced.transformed(np.linalg.inv(square_root(reduced.moment(0))))
        # M follows from the operators and their time derivatives, as Sigma does from c and [c, H_int].
        derivatives = normalised.amplitudes * normalised.energies
        joint = Poles(normalised.energies, np.vstack([normalised.amplitudes, derivatives]))
        return schur_complement(joint, normalised.size, zero=0.0)

    def susceptibility(self, memory: Callable[[Array], Samples], nodes: Array, temperature: float) -> Density:
        """Return the density Im chi_AB(w) / pi = -w Im Phi_AB(w) / pi, on `nodes` and any more that its peaks need."""

        def normalised_Phi(w: Array) -> Samples:
            z = w + 1j * _SLOWEST * temperature
            return green(z, np.zeros(1), memory(z))

        nodes, values = _tabulated(normalised_Phi, nodes)
        row_of_A = self.root[:1]
        row_of_B = self.root[1:]
        density = row_of_A @ damping(values) @ dagger(row_of_B) / np.pi
        return Density(nodes, nodes[:, None, None] * density)
