"""A cluster embedded in the physical bath, and its grand potential."""

from functools import cached_property

import numpy as np

from triqs_vca.engines import Cluster
from triqs_vca.method.parameters import Shifts
from triqs_vca.model.subsystem import Subsystem
from triqs_vca.numerics.linalg import Array, Samples, hermitian_part
from triqs_vca.numerics.self_energy import green


class Embedding:
    """The cluster's self-energy in the physical system, at the nodes of the frequency integral.

    Attributes:
        system: The physical system.
        cluster: The solved reference system.
        shifts: The values of x' - x that it was built with.
        Sigma: The self-energy of both systems.
        g: The cluster's Green's function.
        G: The physical one, G^-1 = g^-1 - T.
        T: What the reference leaves out, h + Delta - h' - Delta'.
    """

    def __init__(self, system: Subsystem, cluster: Cluster, shifts: Shifts) -> None:
        self.system, self.cluster, self.shifts, self.integrate = system, cluster, shifts, system.integrate
        z, reference = self.integrate.z, cluster.reference
        own = reference.bath(z)
        self.Sigma = cluster.self_energy(z)
        self.g = green(z, reference.levels + own, self.Sigma)
        self.G = green(z, system.levels + system.Delta_at_nodes, self.Sigma)
        self.T = (system.levels - reference.levels) + (system.Delta_at_nodes - own)

    @cached_property
    def excess(self) -> Samples:
        """G - g = G T g, without the cancellation of the difference."""
        return self.G @ self.T @ self.g

    def density(self) -> Array:
        """Return <c+_b c_a> in the physical system: the cluster's own, plus the integral of G - g."""
        return self.cluster.density + self.integrate(hermitian_part(self.excess))

    def grand_potential(self) -> float:
        """Return Potthoff's functional at the cluster's self-energy (Eur. Phys. J. B 32, 429).

            Omega = Omega' - Omega'_bath + tr(h - h') / 2 - (1/pi) integral dw ln|det(1 - T g)|

        Primes mark the cluster, and Omega'_bath is the grand potential of its bath levels alone.
        """
        reference = self.cluster.reference
        # ln|det| from the eigenvalues x of T g, in a form that keeps its digits where x is tiny or near one.
        x = np.linalg.eigvals(self.T @ self.g)
        small = np.log1p(np.maximum(np.abs(x) ** 2 - 2 * x.real, -0.9)).sum(axis=1) / 2
        large = np.linalg.slogdet(self.g)[1] - np.linalg.slogdet(self.G)[1]
        return float(
            self.cluster.grand_potential
            - self.integrate.free_fermions(reference.bath.energies)
            + np.trace(self.system.levels - reference.levels).real / 2
            - self.integrate(np.where(np.abs(x).max(axis=1) < 0.5, small, large))
        )
