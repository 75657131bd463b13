"""The result of a solve, as arrays."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from triqs_vca.impurity.many_body import PartState, many_body_state
from triqs_vca.impurity.operator_terms import Structure, numbered_terms
from triqs_vca.impurity.propagators import Propagators
from triqs_vca.impurity.susceptibility import Susceptibility
from triqs_vca.measure.spectra.error_band import SpectralError
from triqs_vca.measure.spectra.sigma_band import SigmaBand
from triqs_vca.model.fock import FockMatrix, fock_matrix, mean
from triqs_vca.model.nambu import Function, Spinors, spinor_modes
from triqs_vca.numerics.linalg import ROUND_OFF, Array, Samples, block_slices, diagonal


def frequencies(z: ArrayLike) -> Array:
    """Return a user's frequencies as a flat complex array off the real axis."""
    array = np.atleast_1d(np.asarray(z, complex))
    if array.ndim != 1 or not np.all(np.isfinite(array) & (array.imag != 0)):
        raise ValueError(
            "z must be a flat array of finite complex frequencies off the real axis, such as 1j * w or w + 0.01j."
        )
    return array


def _frozen(array: Array) -> Array:
    """Return a view of an array that cannot be written to."""
    view = np.asarray(array).view()
    view.flags.writeable = False
    return view


def _rounded_list(blocks: Mapping[str, Array]) -> list[float]:
    """Return the values of all blocks in one list, to four decimals."""
    return np.concatenate(list(blocks.values())).round(4).tolist()


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The immutable result of a solve. Quantities by block are dicts from the block's name to an array.

    In the shapes, n is the size of a block. Frequencies and energies are in the problem's unit.

    Attributes:
        double_occupancy: <n_up n_down> of each orbital, which is dOmega/dU. Shape (orbitals,).
        grand_potential: The energy Omega, less that of the uncoupled physical bath.
        cluster_energy: The ground-state energy of the reference cluster; at T > 0, its grand potential.
        converged: False if the search for the reference's parameters, or the engine, did not finish.
        error_estimate: The estimated largest relative error of G on the Matsubara mesh.
        n_bath: The bath sites per orbital that the cluster could use; for independent parts, the most.
        reference: "fit" or "chain".
        engine: The cluster solver that ran; for independent parts, that of the largest.
        temperature: The temperature of the problem, as an energy.
        doubts: The text of each warning that the solve raised.
    """

    double_occupancy: Array
    grand_potential: float
    cluster_energy: float
    converged: bool
    error_estimate: float
    n_bath: int
    reference: str
    engine: str
    temperature: float
    doubts: tuple[str, ...]

    # The private arrays are for the modes that were solved. With pairing, those of spin down are holes.
    _structure: Structure  # The labels of each block's orbitals.
    _shifts: Mapping[str, Any]  # x' - x by name.
    _density: Array  # <c+_b c_a>, with a as the row.
    _Z_error: Array  # The relative error of Z for each spin-orbital.
    _lowest_scale: float  # The width of the narrowest resonance, or the gap above the ground state.
    _propagators: Propagators  # The terms of Dyson's equation.
    _pairs: Array  # A row (up, down) of spin-orbitals for each orbital.
    _states: Sequence[PartState]  # The cluster's density matrix on the impurity, for each independent part.
    _susceptibility: Susceptibility | None  # The response of `measure_O_tau`.
    _spinors: Spinors  # Which modes are holes.
    _superconducting: bool  # Whether the problem allowed pairing, even if it had none.
    _spectral_error: SpectralError | None = None  # The error of G towards the real axis, with `spectra=True`.
    _sigma_band: SigmaBand | None = None  # The same for Sigma.
    _reason: str = ""  # Why the engine was chosen. It is not stored.
    _has_metallic_bath: bool = False  # Whether the bath has states at the Fermi level. It is not stored.

    def __post_init__(self) -> None:
        """Protect the arrays that a caller is handed without a copy."""
        object.__setattr__(self, "double_occupancy", _frozen(self.double_occupancy))
        object.__setattr__(self, "_density", _frozen(self._density))

    @property
    def _sizes(self) -> dict[str, int]:
        """The number of spin-orbitals in each block."""
        return {name: len(labels) for name, labels in self._structure.items()}

    def _blocks(self, matrices: Array) -> dict[str, Array]:
        """Return a copy of each diagonal block of a matrix over all spin-orbitals, or of a stack of such matrices."""
        return {name: matrices[..., place, place].copy() for name, place in block_slices(self._sizes).items()}

    def _normal(self, function: Function, z: Array) -> dict[str, Samples]:
        """Evaluate G, Sigma or Delta of the modes that were solved, and return the electrons' normal blocks."""
        of_electrons = self._spinors.of_electrons(function)
        return self._blocks(of_electrons(z))

    def _anomalous(self, matrices: Array) -> dict[str, Array]:
        """Return element 12 of each Nambu block, whose rows have spin up and whose columns have spin down."""
        if not self._superconducting:
            raise ValueError("Only a problem or a solver with superconducting=True has anomalous functions.")
        # A problem without any pairing was solved for electrons, and its anomalous functions vanish.
        factor = 1 if self._spinors.holes.any() else 0
        blocks = {}
        for name, (up, down) in spinor_modes(self._sizes).items():
            blocks[name] = matrices[..., up[:, None], down] * factor
        return blocks

    @property
    def _electron_density(self) -> Array:
        """The one-body density matrix <c+_b c_a> of the electrons, with a as the row."""
        return self._spinors.density(self._density)

    def _diagonals(self, values: Array) -> dict[str, Array]:
        """Split an array with a value for each spin-orbital into read-only arrays by block."""
        return {name: _frozen(values[place]) for name, place in block_slices(self._sizes).items()}

    def _error_blocks(self, on_diagonal: Callable[[Array], Array], z: ArrayLike) -> dict[str, Array]:
        """Return a function's errors by block, with that of the element ab as the geometric mean of aa's and bb's."""

        def matrices(points: Array) -> Samples:
            roots = np.sqrt(on_diagonal(points))
            return roots[:, :, None] * roots[:, None, :]

        blocks = self._normal(matrices, frequencies(z))
        return {name: np.abs(block) for name, block in blocks.items()}  # A block of holes has changed its sign.

    def _band_of_sigma(self) -> SigmaBand:
        """Return the errors of Sigma, or raise if there are none."""
        if self._sigma_band is None:
            raise ValueError("Only a solve with spectra=True, by release 0.4.0 or later, estimates the error of Sigma.")
        return self._sigma_band

    def G(self, z: ArrayLike, *, broadening: float = 0.0) -> dict[str, Samples]:
        """Return the Green's function by block at complex z off the real axis. Shape (len(z), n, n), in 1/energy.

        With `spectra=True` it is smooth up to the real axis. Otherwise Sigma has poles there, and a `broadening` of
        about 0.6 spreads each over that share of its energy, which leaves G(0) as it is.
        """
        return self._normal(partial(self._propagators.G, broadening=broadening), frequencies(z))

    def G_an(self, z: ArrayLike, *, broadening: float = 0.0) -> dict[str, Samples]:
        """Return the anomalous Green's function, the transform of -<T d_up(tau) d_down>.

        It is element 12 of the Nambu matrix. Each block is named after its two spin blocks, as "up_down", and has the
        shape (len(z), n, n), in 1/energy.
        """
        return self._anomalous(self._propagators.G(frequencies(z), broadening))

    def G_error(self, z: ArrayLike) -> dict[str, Array]:
        """Return the estimated absolute error of each element of `G` by block, for a solve with `spectra=True`.

        It is real, with the shape (len(z), n, n), in 1/energy.

        Next to the real axis, the spectrum -Im G / pi lies within G_error / pi. That holds for a resolution of 3% of
        the frequency: the height of a narrower peak means nothing.
        """
        if self._spectral_error is None:
            raise ValueError(
                "Only a solve with spectra=True, by release 0.3.0 or later, estimates its spectra's error."
            )
        relative_error = self._spectral_error
        return self._error_blocks(lambda at: relative_error(at) * np.abs(diagonal(self._propagators.G(at))), z)

    def Sigma(self, z: ArrayLike, *, broadening: float = 0.0) -> dict[str, Samples]:
        """Return the self-energy by block, its Hartree term included. Shape (len(z), n, n), in energy.

        Next to the real axis, -Im Sigma is a scattering rate only with `spectra=True`. Otherwise it is single poles.
        """
        return self._normal(partial(self._propagators.Sigma, broadening=broadening), frequencies(z))

    def Sigma_error(self, z: ArrayLike) -> dict[str, Array]:
        """Return the estimated absolute error of each element of `Sigma` by block, for a solve with `spectra=True`.

        It is real, with the shape (len(z), n, n), in energy, and has the resolution of `G_error`. Next to the Fermi
        level it is mostly that of Re Sigma; `rate_error` has that of Im Sigma alone.
        """
        return self._error_blocks(self._band_of_sigma().whole, z)

    def rate_error(self, w: ArrayLike) -> dict[str, Array]:
        """Return the estimated absolute error of the rate -Im Sigma at real frequencies, with `spectra=True`.

        It is real, with the shape (len(w), n, n) by block, in energy.
        """
        band = self._band_of_sigma()
        points = np.atleast_1d(np.asarray(w))
        if points.ndim != 1 or points.dtype.kind not in "iuf" or not np.isfinite(points).all():
            raise ValueError("w must be a flat array of finite real frequencies.")
        return self._error_blocks(lambda z: band.of_the_rate(z.real), points + 1j)

    def Sigma_an(self, z: ArrayLike, *, broadening: float = 0.0) -> dict[str, Samples]:
        """Return element 12 of the Nambu self-energy, with any pairing term of `h_int`.

        Its blocks are those of `G_an`. Shape (len(z), n, n), in energy.
        """
        return self._anomalous(self._propagators.Sigma(frequencies(z), broadening))

    def Delta(self, z: ArrayLike) -> dict[str, Samples]:
        """Return the causal hybridization that stands for the input, by block. Shape (len(z), n, n), in energy."""
        return self._normal(self._propagators.bath, frequencies(z))

    @property
    def levels(self) -> dict[str, Array]:
        """The impurity's levels by block, with any constant that the input left in Delta. Shape (n, n), in energy."""
        return self._blocks(self._spinors.moment(self._propagators.levels))

    @property
    def occupation(self) -> dict[str, Array]:
        """The mean number of electrons in each spin-orbital, by block. Shape (n,)."""
        return self._diagonals(np.diag(self._electron_density).real)

    @property
    def Z(self) -> dict[str, Array]:
        """The quasiparticle weight 1/m* of each spin-orbital by block, from the slope of Im Sigma at zero. Shape (n,).

        At T > 0 it is 1 / (1 - Im Sigma(i pi T) / pi T), which tends to that once T is well below the Kondo scale.
        In an insulator it is no quasiparticle's weight, and the report leaves it out.
        """
        return self._diagonals(1 / self._propagators.mass())

    @property
    def Z_error(self) -> dict[str, Array]:
        """The estimated relative error of `Z` by block. Shape (n,); NaN for a solution that release 0.1.0 stored."""
        return self._diagonals(self._Z_error)

    def chi(self, z: ArrayLike) -> Array:
        """Return the connected susceptibility of `measure_O_tau=(A, B)`. Shape (len(z),), in A B / energy.

        chi(iv) is the integral of exp(iv tau) (<A(tau) B> - <A><B>). z may be zero, or anywhere off the real axis.
        """
        if self._susceptibility is None:
            raise ValueError("No response was computed. Name two operators in the solve, as measure_O_tau=(A, B).")
        points = np.atleast_1d(np.asarray(z, complex))
        frequencies(np.where(points == 0, 1j, points))  # Only for its check, from which zero is exempt.
        return self._susceptibility(points)

    @cached_property
    def density_matrix(self) -> FockMatrix:
        """The impurity's many-body density matrix, as a SciPy sparse array. Shape (2^N, 2^N) for N spin-orbitals.

        Bit a of an index says whether spin-orbital a is occupied, counting block after block. The state is
        `c+_a c+_b ... |0>` with a < b < ...
        """
        if not self._states:
            raise ValueError("This solution was stored by release 0.1.0, which kept no density matrix. Solve it again.")
        # The state is built for the modes that were solved, and then turned into that of the electrons.
        both_occupied = self._spinors.double_occupancy(self.double_occupancy, self._density, self._pairs)
        rho = many_body_state(self._states, self._density, self._pairs, both_occupied)
        return self._spinors.state(rho)

    def mean(self, operator: Any) -> float | complex:
        """Return the expectation value of an impurity Operator; a float if it is real.

        It must conserve the particle number, unless the problem is superconducting.
        """
        terms = numbered_terms(operator, self._structure, "The operator", self._superconducting)
        value = mean(self.density_matrix, fock_matrix(terms, len(self._density)))
        is_real = abs(value.imag) <= ROUND_OFF * np.abs(terms.coefficients).sum()
        return value.real if is_real else value

    @property
    def shifts(self) -> dict[str, Any]:
        """x' - x by name, in energy: a number, or an entry for each spin-orbital where they differ."""
        return {name: np.array(value) if np.ndim(value) else value for name, value in self._shifts.items()}

    def __repr__(self) -> str:
        return (
            f"Solution(n={_rounded_list(self.occupation)}, Z={_rounded_list(self.Z)}, "
            f"error_estimate={self.error_estimate:.2g}, converged={self.converged})"
        )
