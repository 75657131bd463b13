"""What the scripts on superconductivity share: a dot between two leads, and DMFT for the attractive Hubbard model."""

import numpy as np
from scipy.optimize import brentq

from triqs_vca import VCASolver
from triqs_vca.bath import BCS, Sum
from triqs_vca.compat import c, n
from triqs_vca.impurity import Impurity

SPINS = [("up", 1), ("down", 1)]
PAIR = c("up", 0) * c("down", 0)
TAU_Z = np.diag([1, -1])


def leads(Gamma, gap, phi=0.0):
    """Return two equal leads with the phases +-phi/2. Gamma is that of both together."""
    return Sum([BCS.lead(Gamma / 2, gap, sign * phi / 2) for sign in (1, -1)])


def dot(U, eps, Gamma, gap, phi=0.0, **keywords):
    return Impurity.anderson(U, eps, leads(Gamma, gap, phi), superconducting=True, **keywords)


def nambu(normal, anomalous, z):
    """Return the 2 x 2 Nambu matrix of a function and its anomalous partner, such as `solution.G` and `G_an`."""
    F, F_bar = anomalous(z)["up_down"], anomalous(z.conj())["up_down"].conj()
    return np.block([[normal(z)["up"], F], [F_bar, -normal(-z)["down"]]])


def current(solution, Gamma, gap, phi):
    """Return the Josephson current 2 dE/dphi in e/hbar at T = 0: 2/pi times the integral of tr G dDelta/dphi."""
    step, w = 0.3, gap * np.exp(np.arange(-20, 15, 0.3))
    slope = (leads(Gamma, gap, phi + 1e-4)(1j * w) - leads(Gamma, gap, phi - 1e-4)(1j * w)) / 2e-4
    return 2 / np.pi * step * np.einsum("z,zab,zba", w, nambu(solution.G, solution.G_an, 1j * w), slope).real


def in_gap_levels(solution, gap):
    """Return the positive poles of G below the gap, in its units, and their weights in the Nambu trace."""

    def trace(x, eta):
        return np.trace(nambu(solution.G, solution.G_an, gap * (np.atleast_1d(x) + 1j * eta)), axis1=1, axis2=2)

    x = np.linspace(1e-6, 1 - 1e-6, 4001)
    rises = np.flatnonzero(np.diff(trace(x, 1e-13).real) > 0)  # Between its poles the trace falls.
    levels = []
    for k in rises:
        middle = trace(x[k : k + 2], 1e-13).real.mean()
        levels.append(brentq(lambda x, middle=middle: trace(x, 1e-13).real[0] - middle, x[k], x[k + 1], xtol=1e-12))
    return np.array(levels), -1e-8 * gap * trace(np.array(levels), 1e-8).imag if levels else np.zeros(0)


def fill(S, name, matrices):
    """Set the input "G0" or "Delta" of a solver for one orbital from Nambu matrices on its Matsubara mesh."""
    normal, anomalous = getattr(S, f"{name}_iw"), getattr(S, f"{name}_an_iw")
    normal["up"].data[:, 0, 0] = matrices[:, 0, 0]
    normal["down"].data[:, 0, 0] = -matrices[:, 1, 1].conj()
    anomalous["up_down"].data[:, 0, 0] = matrices[:, 0, 1]


def bethe_nambu(z, mu, Sigma):
    """Return the Bethe lattice's local Nambu matrix for D = 1: the mean of 1 / (z - (e - mu) tau_z - Sigma) over e."""
    values, vectors = np.linalg.eig(TAU_Z @ (z[:, None, None] * np.eye(2) + mu * TAU_Z - Sigma))
    semicircle = 2 / (values + np.sqrt(values - 1) * np.sqrt(values + 1))
    return vectors * semicircle[:, None, :] @ np.linalg.inv(vectors) @ TAU_Z


class AttractiveHubbard:
    """DMFT for -U (n_up - 1/2)(n_down - 1/2) - mu n on the Bethe lattice, from a BCS self-energy with this `seed`."""

    def __init__(self, U, mu, beta, seed, n_iw=1025):
        self.S, self.mu = VCASolver(beta, SPINS, n_iw=n_iw, superconducting=True), mu
        self.h_int = -U * (n("up", 0) - 0.5) * (n("down", 0) - 0.5)
        self.z = np.array([complex(point) for point in self.S.G_iw.mesh])
        self.Sigma = np.tile(seed * np.array([[0, -1], [-1, 0j]]), (len(self.z), 1, 1))

    def step(self, Sigma, **keywords):
        """Return the impurity's Nambu self-energy in the bath that the lattice has with `Sigma`."""
        Delta = TAU_Z @ bethe_nambu(self.z, self.mu, Sigma) @ TAU_Z / 4
        fill(self.S, "G0", np.linalg.inv(self.z[:, None, None] * np.eye(2) + self.mu * TAU_Z - Delta))
        self.S.solve(self.h_int, verbosity=0, **keywords)
        return nambu(self.S.solution.Sigma, self.S.solution.Sigma_an, self.z)

    def iterate(self, tolerance, iterations=60, **keywords):
        """Iterate without mixing; return the largest change of Sigma in each iteration."""
        changes = [np.inf]
        while changes[-1] > tolerance and len(changes) <= iterations:
            before, self.Sigma = self.Sigma, self.step(self.Sigma, **keywords)
            changes.append(np.abs(self.Sigma - before).max())
        return changes[1:]

    @property
    def order_parameter(self):
        return abs(self.S.solution.mean(PAIR))

    @property
    def gap(self):
        """The lowest w at which w - (e - mu) tau_z - Sigma(w) is singular for an e in the band."""
        solution, band = self.S.solution, np.linspace(-1, 1, 2001)[:, None, None]

        def highest(w):
            Sigma = nambu(solution.Sigma, solution.Sigma_an, np.array([w + 1e-12j]))
            return np.linalg.eigvalsh(w * np.eye(2) - (band - self.mu) * TAU_Z - Sigma)[:, 0].max()

        above = next(w for w in 1e-4 * 1.1 ** np.arange(150) if highest(w) > 0)
        return brentq(highest, 0, above)
