"""The solver's two-particle functions, as Green's function objects."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from triqs_vca.compat import Block2Gf, Gf, MeshImFreq, MeshProduct
from triqs_vca.numerics.linalg import Array
from triqs_vca.solver.g2_keywords import CHANNELS, G2Request
from triqs_vca.two_particle import TwoParticle

LAZY = (*CHANNELS, "G3_iw_ph", "chi_iw_ph")
"""The outputs that can be computed from `two_particle` when first read, and so need not be stored or pickled."""


class TPRFInputs(NamedTuple):
    """What TPRF's Bethe-Salpeter equations take, under its names. Each is one `Gf` over all spin-orbitals.

    Attributes:
        g_w: The Green's function. Shape (2 n_iw, N, N) for N spin-orbitals, in 1/energy.
        g2_wnn: G2 in the particle-hole channel. Shape (2 n_b - 1, 2 n_f, 2 n_f, N, N, N, N), in 1/energy^3.
        L_wn: The triangle vertex of the dual equation. Shape (2 n_b - 1, 2 n_f, N, N, N, N), in energy.
        chi_imp_w: The local susceptibility. Shape (2 n_b - 1, N, N, N, N), in 1/energy.
    """

    g_w: Any
    g2_wnn: Any
    L_wn: Any
    chi_imp_w: Any


def _gf(beta: float, axes: Sequence[str], data: Array) -> Any:
    """Return a Gf with these data. Its first axes are Matsubara meshes, each "Boson" or "Fermion" as `axes` says."""
    meshes = []
    for statistic, points in zip(axes, data.shape):
        # A fermionic mesh has 2 n_iw points, and a bosonic one 2 n_iw - 1.
        meshes.append(MeshImFreq(beta=beta, statistic=statistic, n_iw=(points + 1) // 2))
    mesh = MeshProduct(*meshes) if len(meshes) > 1 else meshes[0]
    return Gf(mesh=mesh, data=np.ascontiguousarray(data))


def _by_pairs(
    request: G2Request, beta: float, sizes: Mapping[str, int], axes: Sequence[str], values: Callable[..., Array]
) -> Any:
    """Return the Block2Gf that has `values(blocks)` for the pairs of blocks that are wanted, and zeros for the rest.

    `blocks` names the block of each of the four orbital indices, and `axes` the statistic of each frequency.
    """
    mesh_sizes = {"Boson": 2 * request.n_bosonic - 1, "Fermion": 2 * request.n_fermionic}
    mesh_shape = [mesh_sizes[statistic] for statistic in axes]

    def block(A: str, B: str) -> Any:
        blocks = request.blocks(A, B)
        if (A, B) in request.pairs:
            return _gf(beta, axes, values(blocks))
        target_shape = [sizes[name] for name in blocks]
        return _gf(beta, axes, np.zeros(mesh_shape + target_shape, complex))

    rows = []
    for A in sizes:
        rows.append([block(A, B) for B in sizes])
    return Block2Gf(list(sizes), list(sizes), rows)


def four_point(functions: TwoParticle, request: G2Request, beta: float, sizes: Mapping[str, int], name: str) -> Any:
    """Return the four-point function G2 as the Block2Gf of the attribute `name`, such as "G2_iw_ph"."""
    channel = CHANNELS[name]
    first_axis = "Fermion" if channel == "fermionic" else "Boson"
    G2 = partial(functions.G2, request.n_bosonic, request.n_fermionic, channel=channel)
    return _by_pairs(request, beta, sizes, (first_axis, "Fermion", "Fermion"), G2)


def _attribute(name: str) -> Any:
    """Return the cached property for the attribute `name`, such as "G2_iw_ph", with its docstring."""

    def read(solver: "TwoParticleAttributes") -> Any:
        functions = solver.two_particle
        request = solver._G2_request
        if functions is None or request is None or name not in request.names:
            return None
        return four_point(functions, request, solver.beta, solver._sizes, name)

    read.__doc__ = f"""With `measure_{name}`, CT-HYB's `Block2Gf` of that name; otherwise None.

    Each block has the shape of `triqs_vca.two_particle.TwoParticle.G2` for "{CHANNELS[name]}", in 1/energy^3.
    """
    return cached_property(read)


class TwoParticleAttributes:
    """The outputs of `VCASolver` that follow from its `two_particle`.

    Attributes:
        two_particle: After a solve that measured a G2, the array-level `TwoParticle` with the error estimate.
    """

    beta: float
    n_iw: int
    last_solve_parameters: dict[str, Any] | None
    _sizes: dict[str, int]

    two_particle: TwoParticle | None = None

    G2_iw = _attribute("G2_iw")
    G2_iw_nfft = _attribute("G2_iw_nfft")
    G2_iw_ph = _attribute("G2_iw_ph")
    G2_iw_ph_nfft = _attribute("G2_iw_ph_nfft")
    G2_iw_pp = _attribute("G2_iw_pp")
    G2_iw_pp_nfft = _attribute("G2_iw_pp_nfft")

    # CT-HYB's other forms of G2 are never measured.
    G2_tau = None
    G2_iwll_pp = None
    G2_iwll_ph = None

    def __getstate__(self) -> dict[str, Any]:
        """TRIQS cannot pickle a `Block2Gf`. A copy computes its own from `two_particle`."""
        return {name: value for name, value in vars(self).items() if name not in LAZY}

    @property
    def _G2_request(self) -> G2Request | None:
        """The two-particle functions that the last `solve` was asked for, or None."""
        return G2Request.of(self.last_solve_parameters or {}, self._sizes)

    @cached_property
    def G3_iw_ph(self) -> Any:
        """With any G2, the three-point function on (w, v), as a `Block2Gf` in the same window and blocks.

        Each block has the shape of `triqs_vca.two_particle.TwoParticle.G3`, in 1/energy^2.
        """
        if self.two_particle is None or (request := self._G2_request) is None:
            return None
        G3 = partial(self.two_particle.G3, request.n_bosonic, request.n_fermionic)
        return _by_pairs(request, self.beta, self._sizes, ("Boson", "Fermion"), G3)

    @cached_property
    def chi_iw_ph(self) -> Any:
        """With any G2, the connected local susceptibility on w, as a `Block2Gf` with the same blocks.

        Each block has the shape of `triqs_vca.two_particle.TwoParticle.chi`, in 1/energy.
        """
        if self.two_particle is None or (request := self._G2_request) is None:
            return None
        chi = partial(self.two_particle.chi, request.n_bosonic)
        return _by_pairs(request, self.beta, self._sizes, ("Boson",), chi)

    def tprf_inputs(self, n_bosonic: int | None = None, n_fermionic: int | None = None) -> TPRFInputs:
        """Return `(g_w, g2_wnn, L_wn, chi_imp_w)` for TPRF, with the spin-orbitals in the order of `gf_struct`.

        They have all elements, whichever channel, blocks and block order were measured. The window is by default that
        of the solve; any other costs no new solve. Each is one Gf, with the shape and unit of `G`, `G2`, `L` and `chi`
        of `triqs_vca.two_particle.TwoParticle`.
        """
        functions = self.two_particle
        if functions is None or (request := self._G2_request) is None:
            raise ValueError("No two-particle function was measured. Solve with measure_G2_iw_ph=True first.")
        n_b = request.n_bosonic if n_bosonic is None else n_bosonic
        n_f = request.n_fermionic if n_fermionic is None else n_fermionic
        return TPRFInputs(
            g_w=_gf(self.beta, ("Fermion",), functions.G(self.n_iw)),
            g2_wnn=_gf(self.beta, ("Boson", "Fermion", "Fermion"), functions.G2(n_b, n_f)),
            L_wn=_gf(self.beta, ("Boson", "Fermion"), functions.L(n_b, n_f)),
            chi_imp_w=_gf(self.beta, ("Boson",), functions.chi(n_b)),
        )
