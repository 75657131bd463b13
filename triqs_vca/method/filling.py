"""The shift of the cluster's levels that gives it the filling of the physical system, found without a search.

A few bath sites push a level up or down by slightly more than the true bath does. Every other orbital feels the wrong
filling through U, so with many orbitals this is most of the error of G. The fillings differ by the integral of
G - g = G T g, which is of first order in the small T. A rough self-energy, held fixed, therefore tells well enough
which constant in T cancels it. Here g is the cluster's Green's function, and T = h + Delta - h' - Delta' is what the
cluster leaves out.
"""

from collections.abc import Sequence

import numpy as np

from triqs_vca.bath.chain import Chain
from triqs_vca.method.parameters import Shifts, reference_at
from triqs_vca.model.subsystem import Subsystem
from triqs_vca.numerics.self_energy import SelfEnergy, green


def equal_filling(system: Subsystem, chains: Sequence[Chain], self_energy: SelfEnergy) -> Shifts:
    """Return the shift of the cluster's levels that makes the integral of tr (G - g) vanish to first order.

        eps_f = integral tr G (Delta - Delta') g / integral tr G g

    Delta and G belong to the physical system, and Delta' and g to the cluster on the given chains. All orbitals get
    the same shift: separate ones would act as a crystal field, which near a Mott transition can pick the wrong
    orbital. There is none at particle-hole symmetry or without an interaction.
    """
    if not system.atom.is_interacting or any(symmetry.particle_hole for symmetry in system.symmetries):
        return {}
    integrate = system.integrate
    z = integrate.z
    Sigma = self_energy(z)
    Delta = system.Delta_at_nodes
    Delta_of_cluster = reference_at(system, chains, {}).bath(z)
    G = green(z, system.levels + Delta, Sigma)
    g = green(z, system.levels + Delta_of_cluster, Sigma)
    excess = integrate.trace(G @ (Delta - Delta_of_cluster), g)
    response = integrate.trace(G, g)
    # An empty or full shell hardly responds. Damped by 1/U^2, the shift stays below the Hartree energy that it mends.
    shift = excess * response / (response**2 + system.atom.largest_repulsion**-2)
    return {"eps_f": np.full(len(chains), shift)}
