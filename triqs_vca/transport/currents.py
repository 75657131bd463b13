"""A self-energy in the true leads: the dot's Green's function, its occupation, and the currents.

With Gamma = sum_l Gamma_l, the shares x_l = Gamma_l / Gamma and the mean f = sum_l x_l f_l, the particles of one spin
that flow from lead l into the dot are the integral of

    4 Gamma_l (-Im G) (f_l - f) + x_l exchange,    exchange = 4 Gamma |G|^2 (f rate - filled).

The first terms cancel among the leads at each energy. The second are what the interaction takes from one energy and
gives back at another, with the rates of `KeldyshSigma`. If the Gamma_l are proportional, they carry no current, and the
first are Meir and Wingreen's formula.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from triqs_vca.numerics.linalg import Array
from triqs_vca.transport.adaptive import Table, tabulate
from triqs_vca.transport.biased_dot import BiasedDot
from triqs_vca.transport.keldysh_sigma import KeldyshSigma
from triqs_vca.transport.leads import coupling, filling


def _ratio(part: Array, whole: Array) -> Array:
    """Return part / whole, or zero where the whole vanishes."""
    return np.divide(part, whole, out=np.zeros(np.broadcast_shapes(part.shape, whole.shape)), where=whole > 0)


@dataclass(frozen=True, eq=False)
class Spectra:
    """The functions of real energies from which all else follows.

    Attributes:
        G: The retarded Green's function. Shape (spins, w).
        distribution: The probability that a state of the dot is occupied; zero where nothing fills it. As `G`.
        width: Gamma plus the rate of Sigma. As `G`.
        exchange: As in the module's formula. As `G`.
        direct: The formula's first term, summed over the spins. Shape (leads, w).
        ballistic: Its bound, where Gamma (-Im G) = 1. Shape (leads, w).
        shares: The x_l. Shape (leads, w).
    """

    G: Array
    distribution: Array
    width: Array
    exchange: Array
    direct: Array
    ballistic: Array
    shares: Array

    @property
    def continuum(self) -> Array:
        """The spectrum -Im G / pi, without any bound state."""
        return -self.G.imag * (self.width > 0) / np.pi

    @property
    def occupied(self) -> Array:
        """The part of the `continuum` that holds electrons."""
        return self.continuum * self.distribution


def _conserving(exchange: Array, w: Array, weights: Array) -> Array:
    """Return the exchange without the net particles of either spin, and the net energy, that it makes from nothing.

    An exact Sigma makes none, but the cluster's belongs to a slightly different G. The least relative change that mends
    it is the factor 1 - sign(exchange) (a_spin + b w).
    """
    ones = np.ones_like(w)
    conserved = np.array([[ones, 0 * ones], [0 * ones, ones], [w, w]])
    gram = np.einsum("asw,bsw,sw->ab", conserved, conserved, np.abs(exchange) * weights)
    made = np.einsum("asw,sw->a", conserved, exchange * weights)
    factors = np.linalg.lstsq(gram, made, rcond=None)[0]
    return exchange - np.abs(exchange) * np.tensordot(factors, conserved, 1)


@dataclass(frozen=True, eq=False)
class EmbeddedDot:
    """A dot in its true leads, with a self-energy for each spin."""

    dot: BiasedDot
    sigmas: tuple[KeldyshSigma, KeldyshSigma]

    def Sigma(self, z: Array) -> Array:
        """Return Sigma off the real axis, with a row for each spin."""
        return np.array([sigma(z) for sigma in self.sigmas])

    def G(self, z: Array) -> Array:
        """Return G off the real axis, with a row for each spin."""
        return 1 / (z - self.dot.levels[:, None] - self.dot.Delta(z) - self.Sigma(z))

    def spectra(self, w: Array) -> Spectra:
        """Return the functions on the real axis."""
        dot = self.dot
        couplings = np.array([coupling(lead, w) for lead in dot.leads])
        fillings = np.array([filling(lead, w) for lead in dot.leads])
        Gamma = couplings.sum(axis=0)
        shares = _ratio(couplings, Gamma)
        mean_filling = np.sum(shares * fillings, axis=0)
        # Taking the differences first keeps a tiny bias from drowning in round-off.
        excess = np.sum(shares * (fillings[:, None] - fillings), axis=1)

        z = dot.above(w)
        Sigma = np.array([sigma.retarded(w) for sigma in self.sigmas])
        G = 1 / (z - dot.levels[:, None] - dot.Delta(z) - Sigma)
        direct = 4 * couplings * excess * -G.imag.sum(axis=0)
        ballistic = 4 * shares * excess * len(G)
        rate = -Sigma.imag
        width = Gamma + rate
        if dot.in_equilibrium:  # The distribution is known, and the cluster's would only add its error.
            return Spectra(G, fillings[[0, 0]], width, np.zeros(G.shape), direct, ballistic, shares)

        filled = np.array([sigma.inflow(w) for sigma in self.sigmas])
        distribution = np.minimum(_ratio(Gamma * mean_filling + filled, width), 1)
        exchange = 4 * Gamma * np.abs(G) ** 2 * (mean_filling * rate - filled)
        return Spectra(G, distribution, width, exchange, direct, ballistic, shares)

    @cached_property
    def grid(self) -> Table:
        """The nodes and weights that integrate the spectra."""

        def integrands(w: Array) -> Array:
            spectra = self.spectra(w)
            return np.vstack([spectra.G, spectra.occupied, spectra.direct]).T

        return tabulate(integrands, self.dot.nodes)

    @cached_property
    def on_grid(self) -> Spectra:
        """The spectra at the nodes of the `grid`."""
        return self.spectra(self.grid.w)

    @property
    def bound_weight(self) -> Array:
        """The share of each spin's spectrum that lies in bound states."""
        return 1 - self.on_grid.continuum @ self.grid.weights

    @property
    def occupation(self) -> Array:
        """The mean number of electrons of each spin, without those in bound states."""
        return self.on_grid.occupied @ self.grid.weights

    @cached_property
    def exchanged(self) -> Array:
        """The terms x_l exchange on the `grid`, summed over the spins. Shape (leads, w)."""
        in_own_units = (self.grid.w - self.dot.centre) / self.dot.reach
        exchange = _conserving(self.on_grid.exchange, in_own_units, self.grid.weights)
        return self.on_grid.shares * exchange.sum(axis=0)

    @property
    def current(self) -> Array:
        """The particles that each lead sends into the dot."""
        return (self.on_grid.direct + self.exchanged) @ self.grid.weights

    @property
    def heat_current(self) -> Array:
        """The heat that each lead gives off: the integral of (w - mu_l) times its particles."""
        heat = self.grid.w - self.dot.potentials[:, None]
        return (heat * (self.on_grid.direct + self.exchanged)) @ self.grid.weights
