"""The two-particle functions of an impurity, as arrays in the conventions of CT-HYB and TPRF."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from triqs_vca.numerics.linalg import Array, block_slices, inverse
from triqs_vca.two_particle import windows
from triqs_vca.two_particle.attachment import Attachment
from triqs_vca.two_particle.wick import Modes, on_distinct
from triqs_vca.two_particle.windows import count

Blocks = Sequence[str] | None
"""The names of the blocks that the indices a, b, c, d run over; None stands for all spin-orbitals in each."""


def _on_grid(values: Array, grid: Array) -> Array:
    """Return an array (point, a, b, c, d) with the axes of a grid of frequencies in place of its first."""
    return values.reshape(*grid.shape, *values.shape[1:])


@dataclass(frozen=True, eq=False, repr=False)
class TwoParticle:
    """The correlation functions of c+_a c_b c+_c c_d, in any window of Matsubara frequencies.

    A window has the n_w = 2 `n_bosonic` - 1 bosonic frequencies w and the n_v = 2 `n_fermionic` fermionic frequencies v
    around zero, in increasing order. `blocks` names the block of each of the four indices, as in
    ("up", "down", "down", "up"), and n_a to n_d are their sizes. By default each index runs over all N spin-orbitals,
    block after block.

    Attributes:
        n_bath: The bath sites per orbital in the cluster; for independent parts, the most.
        error_estimate: The estimated error of G2's connected part and of `chi`, relative to their largest elements.
        doubts: The text of each warning that the measurement raised.
    """

    n_bath: int
    error_estimate: float
    doubts: tuple[str, ...]
    _attachment: Attachment

    def _modes(self, blocks: Blocks) -> Modes:
        """Return the spin-orbitals that each of the indices a, b, c, d runs over."""
        sizes = self._attachment.sizes
        everything = np.arange(sum(sizes.values()))
        if blocks is None:
            return [everything] * 4
        if isinstance(blocks, str) or len(blocks) != 4 or not set(blocks) <= set(sizes):
            raise ValueError(f"blocks must be four of the names {list(sizes)}, for a, b, c and d; got {blocks!r}.")
        places = block_slices(sizes)
        return [everything[places[name]] for name in blocks]

    def G(self, n_fermionic: int) -> Array:
        """Return the Green's function that the disconnected parts are made of. Shape (n_v, N, N), in 1/energy."""
        return self._attachment.G(windows.fermions(n_fermionic))

    def G2(self, n_bosonic: int, n_fermionic: int, blocks: Blocks = None, channel: str = "ph") -> Array:
        """Return the Fourier transform of <T c+_a(t_1) c_b(t_2) c+_c(t_3) c_d(t_4)>, as CT-HYB defines it.

        It is 1/beta times the integral over the four times, and includes the disconnected parts. The phase is

        - exp i[-v t_1 + (v + w) t_2 - (v' + w) t_3 + v' t_4] on (w, v, v') for the channel "ph",
        - exp i[-v t_1 + (w - v') t_2 - (w - v) t_3 + v' t_4] on (w, v, v') for "pp",
        - exp i[-v_1 t_1 + v_2 t_2 - v_3 t_3 + (v_1 - v_2 + v_3) t_4] on (v_1, v_2, v_3) for "fermionic".

        The shape is (n_w, n_v, n_v, n_a, n_b, n_c, n_d), with n_v in place of n_w for "fermionic", in 1/energy^3.
        """
        modes = self._modes(blocks)
        n_bosonic = count("n_bosonic", n_bosonic)
        n_fermionic = count("n_fermionic", n_fermionic)
        elements = prod(len(axis) for axis in modes)
        windows.check_memory([channel], n_bosonic, n_fermionic, [elements])
        grids = windows.phases(channel, n_bosonic, n_fermionic)
        w = [grid.ravel() for grid in grids]
        total = self._attachment.connected_four_point(modes, w)
        total += self._attachment.wick(modes).four_point(w)
        return _on_grid(total, grids[0])

    def G3(self, n_bosonic: int, n_fermionic: int, blocks: Blocks = None) -> Array:
        """Return the three-point function on (w, v): T times the sum of G2 over all v', in the channel "ph".

        It is the integral of exp i[-v t_1 + (v + w) t_2] <T c+_a(t_1) c_b(t_2) (c+_c c_d)(0)> over both times.
        Shape (n_w, n_v, n_a, n_b, n_c, n_d), in 1/energy^2.
        """
        modes = self._modes(blocks)
        grids = windows.three_point_phases(n_bosonic, n_fermionic)
        w_1, w_2 = (grid.ravel() for grid in grids)
        connected = self._attachment.connected_three_point(modes, [w_1, w_2])
        disconnected = self._attachment.wick(modes).three_point(w_1, w_2)
        return _on_grid(connected + disconnected, grids[0])

    def L(self, n_bosonic: int, n_fermionic: int) -> Array:
        """Return the triangle vertex of the dual Bethe-Salpeter equation on (w, v), over all spin-orbitals.

        L_abcd = -T G^-1_ea(v) G^-1_bf(v + w) [G3_efcd - beta delta(w, 0) G_fe(v) <c+_c c_d>], summed over e and f.
        Without an interaction it is T delta_ad delta_bc. See van Loon and Strand, arXiv:2306.05157.
        Shape (n_w, n_v, N, N, N, N), in energy.
        """
        attachment = self._attachment
        modes = self._modes(None)
        grids = windows.three_point_phases(n_bosonic, n_fermionic)
        w_1, w_2 = (grid.ravel() for grid in grids)
        first_leg = inverse(on_distinct(attachment.G, -w_1))
        second_leg = inverse(on_distinct(attachment.G, w_2))
        amputated = np.einsum("pea,pefcd->pafcd", first_leg, attachment.connected_three_point(modes, [w_1, w_2]))
        amputated = np.einsum("pbf,pafcd->pabcd", second_leg, amputated)
        unit = np.eye(len(modes[0]))
        free = np.einsum("ad,bc->abcd", unit, unit)
        return _on_grid((free - amputated) / attachment.beta, grids[0])

    def chi(self, n_bosonic: int, blocks: Blocks = None) -> Array:
        """Return the local susceptibility: the integral of exp(i w t) <(c+_a c_b)(t) c+_c c_d>, less the means.

        Shape (n_w, n_a, n_b, n_c, n_d), in 1/energy.
        """
        modes = self._modes(blocks)
        m = windows.bosons(n_bosonic)
        return self._attachment.susceptibility_of_parts(modes, m) + self._attachment.bubble_between_parts(modes, m)

    def __repr__(self) -> str:
        return f"TwoParticle(n_bath={self.n_bath}, error_estimate={self.error_estimate:.2g})"
