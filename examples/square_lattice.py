"""DMFT on the square lattice with t = 1, and its spin susceptibility from the dual Bethe-Salpeter equation."""

import numpy as np
from common import fixed_point

from triqs_vca.bath import Matsubara
from triqs_vca.impurity import Impurity, Interaction, solve

SPIN = ("up", "down", "down", "up")
"""The blocks of <S+ S->. In a paramagnet it is dm/dh, with m = (n_up - n_down)/2 and the energy -2 h m."""

HIGHEST_FREQUENCY = 100.0


class SquareLattice:
    """The Hubbard model on `n_k` x `n_k` momenta, at the chemical potential U/2 + `mu`."""

    def __init__(self, U, mu, beta, n_k):
        self.U, self.level, self.beta = U, -U / 2 - mu, beta
        self.w = np.pi / beta * np.arange(1, max(64, HIGHEST_FREQUENCY * beta / np.pi), 2)
        cosines = np.cos(2 * np.pi * np.arange(n_k) / n_k)
        self.band = -2 * (cosines[:, None] + cosines)

    def dmft(self, h=0.0, staggered=False, tolerance=1e-5):
        """Return the converged impurity problem and its solution, in a uniform or a staggered field h."""
        energies, counts = np.unique(self.band.round(12), return_counts=True)
        levels, z = self.level - h * np.array([1, -1]), 1j * self.w
        last = [None, None]

        def step(Sigma):
            zeta = z - levels[:, None] - Sigma.view(complex).reshape(2, -1)
            if staggered:  # The other sublattice has the spins exchanged.
                G = zeta[::-1] * (1 / (zeta.prod(axis=0)[:, None] - energies**2) @ counts)
            else:
                G = 1 / (zeta[..., None] - energies) @ counts
            Delta = zeta - counts.sum() / G
            last[0] = Impurity(
                {"up": levels[:1, None], "down": levels[1:, None]},
                {name: Matsubara(self.w, values[:, None, None]) for name, values in zip(("up", "down"), Delta)},
                Interaction.kanamori(1, self.U, 0),
                temperature=1 / self.beta,
            )
            last[1] = solve(last[0], previous=last[1])
            return np.ravel(list(last[1].Sigma(z).values())).view(float)

        _, converged = fixed_point(step, np.full(2 * len(z), self.U / 2, complex).view(float), tolerance)
        if not converged:
            raise RuntimeError("The DMFT loop has not converged.")
        return last

    def susceptibility(self, solution, functions, n_fermionic, m=0):
        """Return chi(q) = X + L B (1 - F B)^-1 L on all momenta, at the m-th bosonic frequency.

        X, L and F are the impurity's susceptibility, triangle vertex and full vertex, and B is the bubble of the
        non-local Green's function (van Loon and Strand, arXiv:2306.05157). `functions` are `measure`'s.
        """
        v = np.pi / self.beta * np.arange(1 - 2 * n_fermionic, 2 * n_fermionic, 2)
        G, nonlocal_G = [], []
        for z in 1j * v, 1j * (v + 2 * np.pi * m / self.beta):
            G.append(solution.G(z)["up"].ravel())
            G_k = 1 / ((z - self.level)[:, None, None] - solution.Sigma(z)["up"] - self.band)
            nonlocal_G.append(np.fft.fft2(G_k - G_k.mean(axis=(1, 2), keepdims=True)) / self.band.size)
        bubble, B = -self.beta * G[0] * G[1], -self.beta * np.fft.fft2(nonlocal_G[0] * nonlocal_G[1])
        X = functions.chi(m + 1, SPIN)[-1].item()
        L = functions.G3(m + 1, n_fermionic, SPIN)[-1].ravel() / bubble
        F = (functions.G2(m + 1, n_fermionic, SPIN)[-1].squeeze() - np.diag(bubble)) / np.outer(bubble, bubble)

        def chi(i, j):
            return (X + (L * B[:, i, j]) @ np.linalg.solve(np.eye(len(v)) - F * B[:, i, j], L)).real

        return np.vectorize(chi)
