"""A cluster embedded in the physical bath, and its grand potential."""

from functools import cached_property

import numpy as np

from triqs_vca.engines import Cluster
from triqs_vca.method.parameters import Shifts
from triqs_vca.model.subsystem import Subsystem
from triqs_vca.numerics.linalg import Array, Samples, hermitian_part
from triqs_vca.numerics.self_energy import green

_SMALL_EIGENVALUE = 0.5
"""While all eigenvalues of T g are smaller than this, ln|det(1 - T g)| is more precise from them than from g and G."""

_LOWEST_ARGUMENT = -0.9
"""A floor that keeps log1p finite. It acts only where an eigenvalue is not small, and that result is discarded."""


class Embedding:
    """The cluster's self-energy in the physical system, at the nodes of the frequency integral.

    h and Delta are the physical levels and hybridization, and h' and Delta' the cluster's.

    Attributes:
        system: The physical system.
        cluster: The solved reference system.
        shifts: The values of x' - x that the cluster was built with.
        integrate: The frequency integral, (1/pi) integral dw along the positive imaginary axis or a Matsubara sum.
        Sigma: The self-energy of both systems.
        g: The cluster's Green's function, (z - h' - Delta' - Sigma)^-1.
        G: The physical Green's function, (z - h - Delta - Sigma)^-1 = (g^-1 - T)^-1.
        T: What the reference leaves out, h + Delta - h' - Delta'.
    """

    def __init__(self, system: Subsystem, cluster: Cluster, shifts: Shifts) -> None:
        self.system = system
        self.cluster = cluster
        self.shifts = shifts
        self.integrate = system.integrate

        z = self.integrate.z
        reference = cluster.reference
        Delta_of_cluster = reference.bath(z)
        self.Sigma = cluster.self_energy(z)
        self.g = green(z, reference.levels + Delta_of_cluster, self.Sigma)
        self.G = green(z, system.levels + system.Delta_at_nodes, self.Sigma)
        self.T = (system.levels - reference.levels) + (system.Delta_at_nodes - Delta_of_cluster)

    @cached_property
    def excess(self) -> Samples:
        """G - g = G T g, without the cancellation of the difference."""
        return self.G @ self.T @ self.g

    def density(self) -> Array:
        """Return <c+_b c_a> in the physical system: the cluster's own, plus the integral of G - g."""
        return self.cluster.density + self.integrate(hermitian_part(self.excess))

    def _log_determinant(self) -> Array:
        """Return ln|det(1 - T g)| at each node, in a form that keeps its digits where T g is tiny or near one.

        With the eigenvalues x of T g it is sum_x ln(1 + |x|^2 - 2 Re x) / 2, which serves while all x are small.
        Elsewhere it is taken as ln|det g| - ln|det G|.
        """
        x = np.linalg.eigvals(self.T @ self.g)
        arguments = np.maximum(np.abs(x) ** 2 - 2 * x.real, _LOWEST_ARGUMENT)
        from_eigenvalues = np.log1p(arguments).sum(axis=1) / 2
        from_determinants = np.linalg.slogdet(self.g)[1] - np.linalg.slogdet(self.G)[1]
        is_small = np.abs(x).max(axis=1) < _SMALL_EIGENVALUE
        return np.where(is_small, from_eigenvalues, from_determinants)

    def grand_potential(self) -> float:
        """Return Potthoff's functional at the cluster's self-energy (Eur. Phys. J. B 32, 429).

            Omega = Omega' - Omega'_bath + tr(h - h') / 2 - (1/pi) integral dw ln|det(1 - T g)|

        Primes mark the cluster, and Omega'_bath is the grand potential of its bath levels alone.
        """
        reference = self.cluster.reference
        return float(
            self.cluster.grand_potential
            - self.integrate.free_fermions(reference.bath.energies)
            + np.trace(self.system.levels - reference.levels).real / 2
            - self.integrate(self._log_determinant())
        )
