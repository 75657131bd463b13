"""A tight-binding model of SrVO3's three t2g bands (energies in eV), and its DMFT loop with one electron."""

import numpy as np
from common import frequencies
from scipy.optimize import brentq

from triqs_vca.bath import Density
from triqs_vca.compat import mpi

T_PLANE, T_DIAGONAL, T_AXIS = 0.28, 0.09, 0.03  # Typical hoppings, which give the bandwidth of 2.4 eV.


def dispersion(x, y, z):
    """Return the xy band, given the cosines of the momentum."""
    return -2 * T_PLANE * (x + y) - 4 * T_DIAGONAL * x * y - 2 * T_AXIS * z


# The three bands differ by a rotation of the cube, so they have one density of states.
cosines = np.meshgrid(*[np.cos(np.pi * (np.arange(count) + 0.5) / count) for count in (200, 200, 12)])
counts, edges = np.histogram(dispersion(*cosines), 100, density=True)
nodes = np.r_[1.5 * edges[0] - edges[1] / 2, (edges[1:] + edges[:-1]) / 2, 1.5 * edges[-1] - edges[-2] / 2]
band = Density(nodes, np.r_[0, counts, 0][:, None, None])


def chemical_potential(S, Sigma):
    """Return the mu that gives one electron, for the self-energy on a solver's Matsubara mesh."""
    iw, G_loc = frequencies(S.G_iw), S.G_iw["up"].copy()

    def excess_electrons(mu):
        G_loc.data[:] = band(iw + mu - Sigma) * np.eye(3)
        return 2 * G_loc.total_density().real - 1

    at_the_fermi_level = Sigma[len(iw) // 2].real
    return brentq(excess_electrons, at_the_fermi_level - 3, at_the_fermi_level + 3)


def converge(S, Sigma, iterations=25, **keywords):
    """Iterate from a first Sigma until the impurity has one electron too; return mu."""
    iw = frequencies(S.G_iw)
    for _ in range(iterations):
        mu = chemical_potential(S, Sigma)
        for _, g0 in S.G0_iw:
            g0.data[:] = np.eye(3) / (1 / band(iw + mu - Sigma) + Sigma[:, None, None])
        S.solve(**keywords)
        Sigma, solution = S.Sigma_iw["up"].data[:, 0, 0], S.solution
        mpi.report(f"mu = {mu:.3f}, electrons {6 * solution.occupation['up'][0]:.3f}, Z = {solution.Z['up'][0]:.3f}")
        if abs(6 * solution.occupation["up"][0] - 1) < 0.005:
            break
    return mu
