"""The impurity problem, as arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from triqs_vca.bath.hybridization import Hybridization, check_bath, leads_in
from triqs_vca.bath.input.samples import Matsubara
from triqs_vca.model.bosons import Boson, Bosons
from triqs_vca.model.nambu import paired_blocks, spinor_modes
from triqs_vca.numerics.linalg import Array, chop, hermitian_matrix, largest

_NEGLIGIBLE = 1e-12
"""Elements of the interaction below this share of the largest are round-off, and are set to zero."""


def _checked_temperature(temperature: Any) -> float:
    """Return the temperature as a plain float."""
    is_number = isinstance(temperature, Real) and not isinstance(temperature, bool)
    if not is_number or not 0 <= float(temperature) < np.inf:
        raise ValueError(f"temperature must be a finite number that is not negative; got {temperature!r}.")
    return float(temperature)


def _checked_mesh(mesh: ArrayLike) -> Array:
    """Return the positive Matsubara frequencies as a new, flat array of floats."""
    w = np.atleast_1d(mesh)
    is_real_vector = w.ndim == 1 and w.dtype.kind in "iuf" and len(w) > 0
    if not is_real_vector or not np.all(np.isfinite(w) & (w > 0)):
        raise ValueError(f"mesh must be a flat array of the real, positive, finite numbers w_n; got {mesh!r}.")
    return w.astype(float)


def _checked_boson(boson: Any, size: int) -> Boson:
    """Return a boson with a plain float as its frequency, and a coupling for each of `size` spin-orbitals."""
    if not isinstance(boson, tuple | list) or len(boson) != 2:
        raise TypeError(f"Each of the bosons must be a Boson(frequency, coupling); got {boson!r}.")
    frequency, coupling = boson
    if not isinstance(frequency, Real) or not 0 < float(frequency) < np.inf:
        raise ValueError(f"A boson's frequency must be a positive, finite number; got {frequency!r}.")
    g = np.asarray(coupling)
    if g.shape not in ((), (size,)) or g.dtype.kind not in "iuf" or not np.isfinite(g).all():
        raise ValueError(
            f"A boson's coupling must be one real, finite number, or one for each of the {size} spin-orbitals; "
            f"got {coupling!r}."
        )
    return Boson(float(frequency), g * np.ones(size))


@dataclass(frozen=True, eq=False)
class Interaction:
    """H_int = (1/2) sum U_abcd c+_a c+_b c_d c_c + sum one_body_ab c+_a c_b + constant.

    The indices run over all N spin-orbitals, block after block. Every entry is an energy.

    Attributes:
        U: The two-body part. Shape (N, N, N, N).
        one_body: Acts as a level, but is reported as part of Sigma. Shape (N, N).
        constant: Shifts the energies only.
        pairing: Adds sum pairing_ab c+_a c+_b + h.c. to a superconducting problem, as part of Sigma. Shape (N, N).
        bosons: Phonons or plasmons, as a list of `Boson`. They add a retarded interaction to the bare `U`.
    """

    U: Array
    one_body: Array | None = None
    constant: float = 0.0
    pairing: Array | None = field(default=None, kw_only=True)
    bosons: Sequence[Boson] | Bosons = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        """Refuse an interaction that has the wrong shape, is not finite, or is not Hermitian."""
        shape = np.shape(self.U)
        if len(shape) != 4 or len(set(shape)) != 1:
            raise ValueError(f"The interaction must be a tensor of shape (n, n, n, n), but has the shape {shape}.")
        if not (np.isfinite(self.U).all() and np.isfinite(self.constant)):
            raise ValueError("The interaction contains NaN or infinity.")
        size = shape[0]
        between_pairs = self._antisymmetrised().reshape(size**2, -1)
        hermitian_matrix(between_pairs, "The interaction")  # Only for its check.

        square = (size, size)
        if self.static.shape != square:
            raise ValueError(f"The interaction's one-body part has the shape {self.static.shape}, not {square}.")
        if self.pairing is not None and (np.shape(self.pairing) != square or not np.isfinite(self.pairing).all()):
            raise ValueError(f"The interaction's pairing must be a finite matrix of the shape {square}.")
        self.retarded  # noqa: B018  Reading it checks it.

    @staticmethod
    def kanamori(orbitals: int, U: float, J: float = 0.0, *, bosons: Sequence[Boson] = ()) -> "Interaction":
        """Return the rotationally invariant interaction with U' = U - 2J, for the energies U and J.

        It acts on 2 `orbitals` spin-orbitals, of which all with spin up come first. For orbitals a and b that differ,
        its elements are U_aaaa = U, U_abab = U', the exchange U_abba = J, and the pair hopping U_aabb = J.
        """
        tensor = np.zeros((2 * orbitals,) * 4)
        spin_offsets = (0, orbitals)
        for a, b in product(range(orbitals), repeat=2):
            for s, t in product(spin_offsets, repeat=2):
                if a == b:
                    tensor[a + s, a + t, a + s, a + t] = U
                else:
                    tensor[a + s, b + t, a + s, b + t] = U - 2 * J
                    tensor[a + s, b + t, b + s, a + t] = J  # Exchange.
                    tensor[a + s, a + t, b + s, b + t] = J  # Pair hopping.
        return Interaction(tensor, bosons=bosons)

    def _antisymmetrised(self) -> Array:
        """Return (U_abcd - U_bacd - U_abdc + U_badc) / 2, which changes sign with the order of a, b or of c, d."""
        tensor = np.asarray(self.U) - np.transpose(self.U, (1, 0, 2, 3))
        return (tensor - tensor.transpose(0, 1, 3, 2)) / 2

    @cached_property
    def tensor(self) -> Array:
        """The antisymmetric, exactly Hermitian V with which the two-body part is (1/4) sum V_abcd c+_a c+_b c_d c_c."""
        tensor = self._antisymmetrised()
        adjoint = tensor.transpose(2, 3, 0, 1).conj()
        return chop((tensor + adjoint) / 2, _NEGLIGIBLE * largest(tensor))

    @cached_property
    def static(self) -> Array:
        """The one-body part as a Hermitian matrix, which is zero if none was given."""
        if self.one_body is None:
            return np.zeros(np.shape(self.U)[:2])
        return hermitian_matrix(self.one_body, "The interaction's one-body part")

    @cached_property
    def retarded(self) -> Bosons:
        """The bosons as arrays, without any that couple to nothing."""
        if isinstance(self.bosons, Bosons):
            return self.bosons
        size = len(self.U)
        if isinstance(self.bosons, Boson) or not isinstance(self.bosons, Sequence):
            raise TypeError(f"bosons must be a list of Boson(frequency, coupling); got {self.bosons!r}.")
        checked = [_checked_boson(boson, size) for boson in self.bosons]
        frequencies = np.array([boson.frequency for boson in checked])
        couplings = np.array([boson.coupling for boson in checked]).reshape(-1, size)
        return Bosons(frequencies, couplings).of_modes(np.arange(size))

    @cached_property
    def pair_potential(self) -> Array:
        """The antisymmetric P with which the `pairing` term is (1/2) sum P_ab c+_a c+_b + h.c."""
        if self.pairing is None:
            return 0 * self.static
        return np.asarray(self.pairing) - np.transpose(self.pairing)


@dataclass(frozen=True, eq=False)
class Impurity:
    """An impurity with G0^-1 = z - levels - Delta(z). The chemical potential is inside the levels.

    Attributes:
        levels: Energies: an (n, n) matrix for each block by name, or one (N, N) matrix over all spin-orbitals.
        baths: The hybridization of each block by name, as a class of `triqs_vca.bath`.
        interaction: The `Interaction` over all spin-orbitals.
        mesh: A flat array of the positive Matsubara frequencies at which G is wanted, if any. The error estimate
            refers to them. By default they are those at which the bath was given.
        temperature: In the units of the energies. Zero gives the ground state.
        superconducting: Allows singlet pairing. `levels` then has the spin blocks by name, and may have a matrix h
            under the name of both, as "up_down", for h_ab d+_up,a d+_down,b + h.c. Under that name `baths` may have
            the Nambu matrix on (d_up, d_down^dagger), in place of the two blocks' own baths.
    """

    levels: Mapping[str, ArrayLike] | Array
    baths: Mapping[str, Hybridization | Matsubara]
    interaction: Interaction
    mesh: Array | None = field(default=None, kw_only=True)
    temperature: float = field(default=0.0, kw_only=True)
    superconducting: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        """Refuse a problem whose parts are invalid, or do not fit together."""
        object.__setattr__(self, "temperature", _checked_temperature(self.temperature))
        if self.mesh is not None:
            object.__setattr__(self, "mesh", _checked_mesh(self.mesh))
        for name, bath in self.baths.items():
            if not isinstance(bath, Matsubara):
                check_bath(bath, f"The bath of block {name!r}")
        if not isinstance(self.interaction, Interaction):
            raise TypeError(f"The interaction must be an Interaction, not a {type(self.interaction).__name__}.")
        self._check_pairing()
        self._check_sizes()

    def _check_sizes(self) -> None:
        """Refuse levels or an interaction with another number of spin-orbitals than the baths have."""
        size = sum(self.sizes.values())
        found_sizes = {"levels": len(self.level_matrix), "interaction": len(self.interaction.tensor)}
        for name, found in found_sizes.items():
            if found != size:
                raise ValueError(f"The baths have {size} spin-orbitals, but the {name} {found}.")

    def _check_pairing(self) -> None:
        """Refuse pairing in a normal problem, and blocks that do not match in a superconducting one."""
        if not isinstance(self.superconducting, bool | np.bool_):
            raise TypeError(f"superconducting must be True or False; got {self.superconducting!r}.")
        blocks_with_leads = {name for name, bath in self.baths.items() if any(leads_in(bath))}
        if not self.superconducting:
            has_anomalous_levels = set(self._named_levels) != set(self._spin_levels)
            if blocks_with_leads or self.interaction.pair_potential.any() or has_anomalous_levels:
                raise ValueError("Pairing terms and BCS leads need superconducting=True.")
            return

        if len(self.interaction.retarded):
            raise ValueError("A retarded interaction (D0, or bosons) is not supported with superconducting=True.")
        if not isinstance(self.levels, Mapping):
            raise TypeError("With superconducting=True, levels must be a dict that names the spin blocks.")
        expected = self._expected_bath_sizes(blocks_with_leads)
        found = {name: bath.size for name, bath in self.baths.items()}
        if found != expected:
            raise ValueError(f"The baths have the blocks {found}, but the levels call for {expected}.")
        self.pair_potential  # noqa: B018  Reading it checks it.

    def _expected_bath_sizes(self, blocks_with_leads: set[str]) -> dict[str, int]:
        """Return the sizes by name that the baths of a superconducting problem must have.

        Two spin blocks have either one Nambu bath under their joint name, or a normal bath each. A BCS lead can only be
        part of a Nambu bath.
        """
        expected = {}
        for name, (up, down) in paired_blocks(self.sizes).items():
            size = self.sizes[up]
            if name in self.baths or up in blocks_with_leads or down in blocks_with_leads:
                expected[name] = 2 * size
            else:
                expected[up] = size
                expected[down] = size
        return expected

    @staticmethod
    def anderson(
        U: float,
        eps_f: float,
        bath: Hybridization | Matsubara,
        B: float = 0.0,
        *,
        temperature: float = 0.0,
        superconducting: bool = False,
        bosons: Sequence[Boson] = (),
    ) -> "Impurity":
        """Return the one-orbital model with blocks "up" and "down", whose levels are eps_f +- B/2.

        U, eps_f, B and the temperature are energies. The bath is 1 x 1 and serves both spins; if the problem is
        `superconducting`, a 2 x 2 bath is the Nambu matrix. `bosons` are those of `Interaction`.
        """
        levels = {"up": eps_f + B / 2, "down": eps_f - B / 2}
        is_nambu = superconducting and getattr(bath, "size", 1) > 1
        baths = {"up_down": bath} if is_nambu else {"up": bath, "down": bath}
        interaction = Interaction.kanamori(1, U, bosons=bosons)
        return Impurity(levels, baths, interaction, temperature=temperature, superconducting=superconducting)

    @property
    def _named_levels(self) -> Mapping[str, ArrayLike]:
        """The levels by name, the anomalous ones included; none if they were given as one matrix."""
        return self.levels if isinstance(self.levels, Mapping) else {}

    @property
    def _spin_levels(self) -> dict[str, ArrayLike]:
        """The levels by block, without the anomalous ones, whose names join those of two blocks, as "up_down"."""
        anomalous = {f"{up}_{down}" for up, down in product(self._named_levels, repeat=2)}
        if not self.superconducting:
            anomalous -= set(self.baths)  # A block with a bath of its own is a normal one, whatever its name.
        return {name: level for name, level in self._named_levels.items() if name not in anomalous}

    @cached_property
    def sizes(self) -> dict[str, int]:
        """The number of spin-orbitals in each block."""
        if self.superconducting:
            return {name: len(np.atleast_2d(level)) for name, level in self._spin_levels.items()}
        return {name: bath.size for name, bath in self.baths.items()}

    @cached_property
    def pair_potential(self) -> Array:
        """The anomalous levels h of h_ab c+_a c+_b + h.c., with a of spin up, as one matrix over all spin-orbitals."""
        matrix = np.zeros(self.level_matrix.shape, complex)
        anomalous_names = self._named_levels.keys() - self.sizes.keys()
        for name in anomalous_names:
            modes = spinor_modes(self.sizes).get(name)
            h = np.atleast_2d(self._named_levels[name])
            if modes is None or h.shape != (modes.shape[1], modes.shape[1]) or not np.isfinite(h).all():
                raise ValueError(
                    f"The level of block {name!r} must be a finite square matrix between the spin-up and the "
                    f"spin-down block of one of {list(spinor_modes(self.sizes))}."
                )
            up_modes, down_modes = modes
            matrix[np.ix_(up_modes, down_modes)] = h
        return chop(matrix, 0.0)

    @cached_property
    def level_matrix(self) -> Array:
        """The levels as one matrix over all spin-orbitals."""
        scale = largest(self.interaction.tensor)
        if not isinstance(self.levels, Mapping):
            return hermitian_matrix(self.levels, "The level matrix", scale)
        blocks = {
            name: hermitian_matrix(level, f"The level of block {name!r}", scale)
            for name, level in self._spin_levels.items()
        }
        found = {name: len(block) for name, block in blocks.items()}
        if found != self.sizes:
            raise ValueError(f"The levels have the blocks {found}, but the baths {self.sizes}.")
        in_order = [blocks[name] for name in self.sizes]
        return block_diag(*in_order)
