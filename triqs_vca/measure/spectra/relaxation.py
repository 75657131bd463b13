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

_LINEAR, _MOST_NODES = 2e-3, 10_000
"""An interval is halved until Phi in its middle differs by less than this share from the line through its ends."""


class Relaxation:
    """The independent combinations of a pair of operators, and the way between their Phi and M.

    Attributes:
        root: R, with a row for A and for B^dagger, and a column for each combination.
    """

    def __init__(self, Phi: Poles) -> None:
        sizes = np.sqrt(np.diag(Phi.moment(0)).real)
        values, vectors = np.linalg.eigh(Phi.moment(0) / np.outer(sizes, sizes))
        used = values > _INDEPENDENT
        self.root = sizes[:, None] * vectors[:, used] * np.sqrt(values[used])

    def memory(self, Phi: Poles) -> SelfEnergy:
        """Return M. A Phi from another bath has a slightly different weight, which is divided out."""
        Phi = Phi.transformed(np.linalg.pinv(self.root))
        Phi = Phi.transformed(np.linalg.inv(square_root(Phi.moment(0))))
        joint = Poles(Phi.energies, np.vstack([Phi.amplitudes, Phi.amplitudes * Phi.energies]))
        return schur_complement(joint, Phi.size, zero=0.0)

    def susceptibility(self, memory: Callable[[Array], Samples], nodes: Array, temperature: float) -> Density:
        """Return the density Im chi_AB(w) / pi, on `nodes` and as many more as its peaks need."""

        def Phi(w: Array) -> Samples:
            z = w + 1j * _SLOWEST * temperature
            return green(z, np.zeros(1), memory(z))

        values, coarse = Phi(nodes), np.arange(len(nodes) - 1)
        while len(coarse) and len(nodes) < _MOST_NODES:
            middles = Phi(w := (nodes[coarse] + nodes[coarse + 1]) / 2)
            misses = np.abs(middles - (values[coarse] + values[coarse + 1]) / 2).max(axis=(1, 2))
            curved = (coarse + np.arange(len(coarse)))[misses > _LINEAR * np.abs(middles).max(axis=(1, 2))]
            nodes, values = np.insert(nodes, coarse + 1, w), np.insert(values, coarse + 1, middles, axis=0)
            coarse = np.sort(np.r_[curved, curved + 1])
        density = self.root[:1] @ damping(values) @ dagger(self.root[1:]) / np.pi
        return Density(nodes, nodes[:, None, None] * density)
