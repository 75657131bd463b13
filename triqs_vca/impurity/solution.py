"""The result of a solve, as arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from triqs_vca.bath.hybridization import Hybridization
from triqs_vca.bath.samples import Matsubara
from triqs_vca.impurity.broadening import Broadened, check_broadening
from triqs_vca.impurity.problem import block_slices
from triqs_vca.linalg import Array, Samples, dagger, largest
from triqs_vca.poles import Poles
from triqs_vca.self_energy import SelfEnergy
from triqs_vca.variational.embedding import Quadrature, green


def frequencies(z: ArrayLike) -> Array:
    """Return a user's frequencies as a flat complex array off the real axis."""
    array = np.atleast_1d(np.asarray(z, complex))
    if array.ndim != 1 or not np.all(np.isfinite(array) & (array.imag != 0)):
        raise ValueError(
            "z must be a flat array of finite complex frequencies off the real axis, such as 1j * w or w + 0.01j."
        )
    return array


def _frozen(array: Array) -> Array:
    view = np.asarray(array).view()
    view.flags.writeable = False
    return view


@dataclass(frozen=True, eq=False)
class Functions:
    """The functions of frequency behind a `Solution`, over all spin-orbitals in the caller's basis.

    Attributes:
        levels: The constant in G0^-1.
        bath: The causal hybridization.
        given: Levels plus hybridization at the Matsubara frequencies of the input, if it was sampled.
        sigma: The self-energy.
        cluster_levels: The reference system's levels.
        cluster_bath: Its hybridization.
    """

    levels: Array
    bath: Hybridization
    given: Matsubara | None
    sigma: SelfEnergy
    cluster_levels: Array
    cluster_bath: Poles

    def one_body(self, z: Array) -> Samples:
        """Return levels plus hybridization: as given at the input's own frequencies, and continued elsewhere."""
        values, elsewhere = np.empty((len(z), *self.levels.shape), complex), np.ones(len(z), bool)
        if self.given is not None:
            w = self.given.w
            nearest = np.searchsorted((w[1:] + w[:-1]) / 2, np.abs(z.imag))
            elsewhere = np.abs(z - 1j * np.sign(z.imag) * w[nearest]) > 1e-12 * w[nearest]
            values = np.where(z.imag[:, None, None] > 0, self.given.values[nearest], dagger(self.given.values[nearest]))
        values[elsewhere] = self.levels + self.bath(z[elsewhere])
        return values

    def Sigma(self, z: Array, broadening: float = 0.0) -> Samples:
        check_broadening(broadening)
        return Broadened.of(self.sigma, broadening)(z) if broadening else self.sigma(z)

    def G(self, z: Array, broadening: float = 0.0) -> Samples:
        return green(z, self.one_body(z), self.Sigma(z, broadening))

    def extent(self) -> float:
        """Return an energy that the whole spectrum lies below."""
        parts = self.bath.discretised(), self.sigma.poles
        coupling = np.sqrt(np.linalg.norm(sum(part.moment(0) for part in parts), 2))
        return (
            max(np.linalg.norm(self.levels + self.sigma.static, 2), *(largest(p.energies) for p in parts)) + coupling
            or 1.0
        )

    def quadrature(self) -> Quadrature:
        top = self.extent()
        return Quadrature.around(max(largest(self.levels), largest(self.sigma.static)) or top, top)

    def smooth_G(self, z: Array) -> Samples:
        """Return G with the continued bath everywhere, which is analytic even if the input was noisy."""
        return green(z, self.levels + self.bath(z), self.sigma(z))


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The immutable result of a solve. Quantities by block are dicts from the block's name to an array.

    Attributes:
        double_occupancy: <n_up n_down> of each orbital.
        grand_potential: Omega, less that of the uncoupled physical bath.
        cluster_energy: The ground-state energy of the reference cluster.
        converged: False if no stationary point was found.
        error_estimate: The estimated largest relative error of G on the Matsubara mesh.
        n_bath: The bath sites per orbital that the cluster could use.
        reference: "fit" or "chain".
        doubts: The text of each warning that the solve raised.
    """

    double_occupancy: Array
    grand_potential: float
    cluster_energy: float
    converged: bool
    error_estimate: float
    n_bath: int
    reference: str
    doubts: tuple[str, ...]
    _sizes: Mapping[str, int]
    _shifts: Mapping[str, Any]
    _density: Array
    _functions: Functions
    _memories: tuple[Any, ...] = field(default=())

    def __post_init__(self) -> None:
        for name in ("double_occupancy", "_density"):
            object.__setattr__(self, name, _frozen(getattr(self, name)))

    def _blocks(self, matrices: Array) -> dict[str, Array]:
        return {name: matrices[..., place, place].copy() for name, place in block_slices(self._sizes).items()}

    def _diagonals(self, values: Array) -> dict[str, Array]:
        return {name: _frozen(values[place]) for name, place in block_slices(self._sizes).items()}

    def G(self, z: ArrayLike, *, broadening: float = 0.0) -> dict[str, Samples]:
        """Return the Green's function by block, shape (len(z), n, n), at complex z off the real axis.

        A `broadening` of about 0.6 spreads each pole of Sigma over that share of its energy. It
        smooths the Hubbard bands and leaves G(0) as it is.
        """
        return self._blocks(self._functions.G(frequencies(z), broadening))

    def Sigma(self, z: ArrayLike, *, broadening: float = 0.0) -> dict[str, Samples]:
        """Return the self-energy, its Hartree term included, in the form of `G`."""
        return self._blocks(self._functions.Sigma(frequencies(z), broadening))

    def Delta(self, z: ArrayLike) -> dict[str, Samples]:
        """Return the causal hybridization that stands for the input, in the form of `G`."""
        return self._blocks(self._functions.bath(frequencies(z)))

    @property
    def levels(self) -> dict[str, Array]:
        """The impurity's levels by block, with any constant that the input left in Delta."""
        return self._blocks(self._functions.levels)

    @property
    def occupation(self) -> dict[str, Array]:
        """<n> of each spin-orbital, by block."""
        return self._diagonals(np.diag(self._density).real)

    @property
    def Z(self) -> dict[str, Array]:
        """The quasiparticle weight 1/m* of each spin-orbital by block, from the slope of Im Sigma at zero."""
        return self._diagonals(1 / self._functions.sigma.mass())

    @property
    def shifts(self) -> dict[str, Any]:
        """x' - x by name: a number, or an entry for each spin-orbital where they differ."""
        return {name: np.array(value) if np.ndim(value) else value for name, value in self._shifts.items()}

    def __repr__(self) -> str:
        shown = {"n": self.occupation, "Z": self.Z}
        parts = [
            f"{label}={np.concatenate(list(blocks.values())).round(4).tolist()}" for label, blocks in shown.items()
        ]
        return f"Solution({', '.join(parts)}, error_estimate={self.error_estimate:.2g}, converged={self.converged})"
