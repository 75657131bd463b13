"""The impurity problem, as arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from triqs_vca.bath.hybridization import Hybridization, check_bath, leads_in
from triqs_vca.bath.input.samples import Matsubara
from triqs_vca.model.nambu import paired_blocks, spinor_modes
from triqs_vca.numerics.linalg import Array, chop, hermitian_matrix, largest


@dataclass(frozen=True, eq=False)
class Interaction:
    """H_int = (1/2) sum U_abcd c+_a c+_b c_d c_c + sum one_body_ab c+_a c_b + constant.

    The indices run over all N spin-orbitals, block after block. Every entry is an energy.

    Attributes:
        U: The two-body part. Shape (N, N, N, N).
        one_body: Acts as a level, but is reported as part of Sigma. Shape (N, N).
        constant: Shifts the energies only.
        pairing: Adds sum pairing_ab c+_a c+_b + h.c. to a superconducting problem, as part of Sigma. Shape (N, N).
    """

    U: Array
    one_body: Array | None = None
    constant: float = 0.0
    pairing: Array | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        shape = np.shape(self.U)
        if len(shape) != 4 or len(set(shape)) != 1:
            raise ValueError(f"The interaction must be a tensor of shape (n, n, n, n), but has the shape {shape}.")
        if not (np.isfinite(self.U).all() and np.isfinite(self.constant)):
            raise ValueError("The interaction contains NaN or infinity.")
        hermitian_matrix(self._antisymmetrised().reshape(shape[0] ** 2, -1), "The interaction")
        if self.static.shape != shape[:2]:
            raise ValueError(f"The interaction's one-body part has the shape {self.static.shape}, not {shape[:2]}.")
        if self.pairing is not None and (np.shape(self.pairing) != shape[:2] or not np.isfinite(self.pairing).all()):
            raise ValueError(f"The interaction's pairing must be a finite matrix of the shape {shape[:2]}.")

    @staticmethod
    def kanamori(orbitals: int, U: float, J: float = 0.0) -> "Interaction":
        """Return the rotationally invariant interaction with U' = U - 2J, for the energies U and J.

        It acts on 2 `orbitals` spin-orbitals, of which all with spin up come first.
        """
        tensor = np.zeros((2 * orbitals,) * 4)
        for a, b, s, t in product(range(orbitals), range(orbitals), (0, orbitals), (0, orbitals)):
            tensor[a + s, b + t, a + s, b + t] = U if a == b else U - 2 * J
            if a != b:
                tensor[a + s, b + t, b + s, a + t] = tensor[a + s, a + t, b + s, b + t] = J
        return Interaction(tensor)

    def _antisymmetrised(self) -> Array:
        tensor = np.asarray(self.U) - np.transpose(self.U, (1, 0, 2, 3))
        return (tensor - tensor.transpose(0, 1, 3, 2)) / 2

    @cached_property
    def tensor(self) -> Array:
        """The antisymmetric form, in which the prefactor is 1/4."""
        tensor = self._antisymmetrised()
        return chop((tensor + tensor.transpose(2, 3, 0, 1).conj()) / 2, 1e-12 * largest(tensor))

    @cached_property
    def static(self) -> Array:
        """The one-body part as a matrix."""
        if self.one_body is None:
            return np.zeros(np.shape(self.U)[:2])
        return hermitian_matrix(self.one_body, "The interaction's one-body part")

    @cached_property
    def pair_potential(self) -> Array:
        """The antisymmetric form of `pairing`, in which the prefactor is 1/2."""
        return 0 * self.static if self.pairing is None else np.asarray(self.pairing) - np.transpose(self.pairing)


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
        T = self.temperature
        if isinstance(T, bool) or not isinstance(T, Real) or not 0 <= float(T) < np.inf:
            raise ValueError(f"temperature must be a finite number that is not negative; got {T!r}.")
        object.__setattr__(self, "temperature", float(T))
        if self.mesh is not None:
            w = np.atleast_1d(self.mesh)
            if w.ndim != 1 or w.dtype.kind not in "iuf" or not len(w) or not np.all(np.isfinite(w) & (w > 0)):
                raise ValueError(
                    f"mesh must be a flat array of the real, positive, finite numbers w_n; got {self.mesh!r}."
                )
            object.__setattr__(self, "mesh", w.astype(float))
        for name, bath in self.baths.items():
            if not isinstance(bath, Matsubara):
                check_bath(bath, f"The bath of block {name!r}")
        if not isinstance(self.interaction, Interaction):
            raise TypeError(f"The interaction must be an Interaction, not a {type(self.interaction).__name__}.")
        self._check_pairing()
        size = sum(self.sizes.values())
        for name, found in (("levels", len(self.level_matrix)), ("interaction", len(self.interaction.tensor))):
            if found != size:
                raise ValueError(f"The baths have {size} spin-orbitals, but the {name} {found}.")

    def _check_pairing(self) -> None:
        if not isinstance(self.superconducting, bool | np.bool_):
            raise TypeError(f"superconducting must be True or False; got {self.superconducting!r}.")
        leads = [name for name, bath in self.baths.items() if any(leads_in(bath))]
        if not self.superconducting:
            if leads or self.interaction.pair_potential.any() or set(self._named_levels) != set(self._spin_levels):
                raise ValueError("Pairing terms and BCS leads need superconducting=True.")
            return
        if not isinstance(self.levels, Mapping):
            raise TypeError("With superconducting=True, levels must be a dict that names the spin blocks.")
        expected: dict[str, int] = {}
        for name, spins in paired_blocks(self.sizes).items():
            size = self.sizes[spins[0]]
            expected |= (
                {name: 2 * size} if name in self.baths or set(spins) & set(leads) else dict.fromkeys(spins, size)
            )
        if (found := {name: bath.size for name, bath in self.baths.items()}) != expected:
            raise ValueError(f"The baths have the blocks {found}, but the levels call for {expected}.")
        self.pair_potential  # noqa: B018  Reading it checks it.

    @staticmethod
    def anderson(
        U: float,
        eps_f: float,
        bath: Hybridization | Matsubara,
        B: float = 0.0,
        *,
        temperature: float = 0.0,
        superconducting: bool = False,
    ) -> "Impurity":
        """Return the one-orbital model with blocks "up" and "down", whose levels are eps_f +- B/2.

        U, eps_f, B and the temperature are energies. The bath is 1 x 1 and serves both spins; if the problem is
        `superconducting`, a 2 x 2 bath is the Nambu matrix.
        """
        levels = {"up": eps_f + B / 2, "down": eps_f - B / 2}
        is_nambu = superconducting and getattr(bath, "size", 1) > 1
        baths = {"up_down": bath} if is_nambu else {"up": bath, "down": bath}
        interaction = Interaction.kanamori(1, U)
        return Impurity(levels, baths, interaction, temperature=temperature, superconducting=superconducting)

    @property
    def _named_levels(self) -> Mapping[str, ArrayLike]:
        return self.levels if isinstance(self.levels, Mapping) else {}

    @property
    def _spin_levels(self) -> dict[str, ArrayLike]:
        """The levels by block, without the anomalous ones."""
        anomalous = {f"{up}_{down}" for up in self._named_levels for down in self._named_levels}
        anomalous -= set() if self.superconducting else set(self.baths)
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
        for name in self._named_levels.keys() - self.sizes.keys():
            modes, h = spinor_modes(self.sizes).get(name), np.atleast_2d(self._named_levels[name])
            if modes is None or h.shape != (modes.shape[1],) * 2 or not np.isfinite(h).all():
                raise ValueError(
                    f"The level of block {name!r} must be a finite square matrix between the spin-up and the "
                    f"spin-down block of one of {list(spinor_modes(self.sizes))}."
                )
            matrix[np.ix_(*modes)] = h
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
        if (found := {name: len(block) for name, block in blocks.items()}) != self.sizes:
            raise ValueError(f"The levels have the blocks {found}, but the baths {self.sizes}.")
        return block_diag(*(blocks[name] for name in self.sizes))
