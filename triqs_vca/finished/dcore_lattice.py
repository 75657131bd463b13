"""The local Green's function of the lattice model in DCore's file seedname.h5, which has DFTTools' format."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from triqs_vca.finished.hdf5_nodes import required
from triqs_vca.numerics.linalg import Array, Samples, dagger


@dataclass(frozen=True, eq=False)
class Lattice:
    """Bands on a mesh of k points, with their projections on the correlated shells.

    Attributes:
        hopping: H(k), with the shape (k, spins, bands, bands). There is one spin unless the bands are polarised.
        bands: The number of bands in use, with the shape (k, spins).
        projectors: For each correlated shell, P(k) to its local axes, with the shape (k, spins, orbitals, bands).
        weights: The weight of each k point.
        impurity_of: The inequivalent shell that each correlated shell is a copy of.
    """

    hopping: Array
    bands: Array
    projectors: Sequence[Array]
    weights: Array
    impurity_of: Sequence[int]

    @staticmethod
    def of(model: Any) -> "Lattice":
        """Read the group "dft_input"."""
        if required(model, "symm_op"):
            raise ValueError(
                "The lattice has only its irreducible k points, so the Weiss field cannot be rebuilt. "
                "Name the file input.h5 in one of DCore's folders work/imp_shell*_ite* instead."
            )
        all_projectors = required(model, "proj_mat")
        projectors = []
        for number, shell in enumerate(required(model, "corr_shells")):
            projector = all_projectors[:, :, number, : shell["dim"]]
            if required(model, "use_rotations"):
                projector = dagger(required(model, f"rot_mat/{number}")) @ projector
            projectors.append(projector)
        return Lattice(
            hopping=required(model, "hopping"),
            bands=required(model, "n_orbitals"),
            projectors=projectors,
            weights=required(model, "bz_weights"),
            impurity_of=list(required(model, "corr_to_inequiv")),
        )

    def local_green(self, z: Array, Sigmas: Sequence[Samples], spin: int, shell: int) -> Samples:
        """Return sum_k w_k P (z - H(k) - sum_s P_s^dagger Sigma_s P_s)^-1 P^dagger, where P projects on `shell`.

        z includes the chemical potential. `Sigmas` has a self-energy for each correlated shell s, and `spin` is 0 or 1.
        """
        spin = min(spin, self.hopping.shape[1] - 1)
        total = np.zeros_like(Sigmas[shell])
        for k, weight in enumerate(self.weights):
            count = self.bands[k, spin]
            projectors = [projector[k, spin, :, :count] for projector in self.projectors]
            inverse = z[:, None, None] * np.eye(count) - self.hopping[k, spin, :count, :count]
            for P, Sigma in zip(projectors, Sigmas):
                inverse -= dagger(P) @ Sigma @ P
            total += weight * projectors[shell] @ np.linalg.inv(inverse) @ dagger(projectors[shell])
        return total
