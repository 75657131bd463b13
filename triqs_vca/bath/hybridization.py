"""Hybridizations as causal matrix functions of the complex frequency z.

Each kind of bath can be called with an array of z, rotated or projected (`transformed`), reflected
(`particle_hole_image`), and turned into poles (`discretised`). Its `size` is the dimension of the matrix.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from triqs_vca.numerics.hilbert import hilbert_transform
from triqs_vca.numerics.linalg import Array, Samples, chop, dagger, hermitian_matrix, largest, square_root
from triqs_vca.numerics.poles import Poles

_QUADRATURE_NODES = 200
"""About how many Gauss nodes stand for a continuous band. A semicircle's chain is exact to this length."""

_SEMICIRCLE_CAUSALITY = 1e-10
"""A semicircle's V2 may have a negative eigenvalue of this relative size, as round-off leaves in a singular matrix."""

_CAUSALITY = 1e-8
"""A user's lead or density may be non-causal by this share of its largest element, which counts as round-off."""

_PROJECTION_ROUND_OFF = 1e-14
"""Elements of M X M^dagger below this share of |M|^2 |X| are the round-off of the product."""

_PHASE_ROUND_OFF = 1e-15
"""A smaller part of e^(i phase) is round-off. Dropping it keeps a lead with the phase pi real."""

_gauss_legendre = cache(np.polynomial.legendre.leggauss)
"""Returns the points and weights of a Gauss rule, which are worked out only once."""


def poles_from(energies: Array, residues: Array) -> Poles:
    """Return sum_k R_k / (z - e_k) for non-negative (n, n) matrices R_k.

    Each energy gets n poles, whose amplitudes are the columns of the square root of R_k.
    """
    roots = square_root(residues)
    return Poles(np.repeat(energies, residues.shape[-1]), np.hstack(list(roots)))


def _sandwich(matrix: Array, inner: Array) -> Array:
    """Return M X M^dagger, without the round-off that would leave a trace of a projected-out band."""
    round_off = _PROJECTION_ROUND_OFF * largest(inner) * largest(matrix) ** 2
    return chop(matrix @ inner @ dagger(matrix), round_off)


@dataclass(frozen=True, eq=False, init=False)
class Semicircle:
    """Delta(z) = 2 V2 / (x + sqrt(x^2 - D^2)) with x = z - centre: the end of a uniform chain.

    Args:
        V2: The total weight V^2, in energy^2: a number or a positive (n, n) matrix.
        D: The half-bandwidth, an energy: twice the chain's hopping.
        centre: The energy of the band's middle.

    >>> Semicircle(V2=0.1, D=2)(np.array([1e-12j])).imag.round(9)
    array([[[-0.1]]])
    """

    V2: Array
    D: float
    centre: float

    def __init__(self, V2: ArrayLike, D: float, centre: float = 0.0) -> None:
        weight = hermitian_matrix(V2, "The semicircle's V2")
        if not (0 < D < np.inf and np.isfinite(centre)):
            raise ValueError(f"A semicircle needs a finite D > 0 and a finite centre; got D = {D}, centre = {centre}.")
        if np.linalg.eigvalsh(weight)[0] < -_SEMICIRCLE_CAUSALITY * largest(weight):
            raise ValueError("The semicircle's V2 is negative, which is not causal. Is the sign reversed?")
        object.__setattr__(self, "V2", weight)
        object.__setattr__(self, "D", float(D))
        object.__setattr__(self, "centre", float(centre))

    @property
    def size(self) -> int:
        return len(self.V2)

    def __call__(self, z: Array) -> Samples:
        x = np.asarray(z, complex) - self.centre
        root = np.sqrt(x - self.D) * np.sqrt(x + self.D)  # The branch of sqrt(x^2 - D^2) whose cut is the band.
        return (2 / (x + root))[:, None, None] * self.V2

    def transformed(self, matrix: Array) -> "Semicircle":
        """Return M Delta M^dagger."""
        return Semicircle(_sandwich(matrix, self.V2), self.D, self.centre)

    def particle_hole_image(self) -> "Semicircle":
        """Return the particle-hole image -Delta(-z)^T."""
        return Semicircle(self.V2.T, self.D, -self.centre)

    def discretised(self) -> Poles:
        """Return N poles that have the same moments, by Gauss-Chebyshev quadrature of the second kind.

        With a_k = pi k / (N + 1), pole k lies at centre + D cos(a_k) and has the residue 2 V2 sin^2(a_k) / (N + 1).
        """
        angles = np.pi * np.arange(1, _QUADRATURE_NODES + 1) / (_QUADRATURE_NODES + 1)
        weights = 2 * np.sin(angles) ** 2 / (_QUADRATURE_NODES + 1)
        return poles_from(self.centre + self.D * np.cos(angles), weights[:, None, None] * self.V2)


@dataclass(frozen=True, eq=False)
class BCS:
    """A superconducting lead, as the Nambu matrix that acts on (d_up, d_down^dagger). `BCS.lead` makes one.

    Delta(z) = -(2 / pi) arctan(D / s) / s (z Gamma - gap pairing), with s = sqrt(gap^2 - z^2).

    Attributes:
        Gamma: The matrix pi rho V^2 of the lead's normal state. Shape (2n, 2n) for n orbitals, in energy.
        pairing: The Hermitian matrix that holds the phase: Gamma e^(i phase) between electrons and holes. It has
            the shape and unit of `Gamma`.
        gap: The modulus of the pair potential, an energy.
        D: The half-width of the normal state's flat band, an energy.
    """

    Gamma: Array
    pairing: Array
    gap: float
    D: float

    @staticmethod
    def lead(Gamma: ArrayLike, gap: float, phase: float = 0.0, D: float = 1.0) -> "BCS":
        """Return the lead sum_k xi_k n_k + (gap e^(i phase) c+_k,up c+_-k,down + h.c.), with xi flat in [-D, D].

        `Gamma` is a number, or a real (n, n) matrix for n orbitals. It, the gap and D are energies, and the phase is in
        radians. A gap of zero gives a normal lead.

        >>> BCS.lead(Gamma=0.1, gap=1e-5)(np.array([1e-12j]))[:, 0, 1].real.round(5)
        array([0.1])
        """
        rate = hermitian_matrix(Gamma, "The lead's Gamma")
        if np.iscomplexobj(rate) or np.iscomplexobj(gap) or not np.isfinite(phase):
            raise ValueError("A lead needs a real Gamma, a real gap and a finite phase, which is a separate argument.")
        phase_matrix = np.array([[0, np.exp(1j * phase)], [np.exp(-1j * phase), 0]])
        pairing = np.kron(chop(phase_matrix, _PHASE_ROUND_OFF), rate)
        lead = BCS(np.kron(np.eye(2), rate), pairing, float(gap), float(D))
        check_bath(lead, "The lead")
        return lead

    @property
    def size(self) -> int:
        return len(self.Gamma)

    def __call__(self, z: Array) -> Samples:
        z = np.asarray(z, complex)[:, None, None]
        s = np.sqrt(self.gap - z) * np.sqrt(self.gap + z)
        return -2 / np.pi * np.arctan(self.D / s) / s * (z * self.Gamma - self.gap * self.pairing)

    def transformed(self, matrix: Array) -> "BCS":
        """Return M Delta M^dagger."""
        return BCS(_sandwich(matrix, self.Gamma), _sandwich(matrix, self.pairing), self.gap, self.D)

    def particle_hole_image(self) -> "BCS":
        """Return the particle-hole image -Delta(-z)^T."""
        return BCS(self.Gamma.T, -self.pairing.T, self.gap, self.D)

    def weight_below(self, energies: Array) -> Array:
        """Return the integral of -Im Delta / pi from zero to each energy E:

            (sign(E) xi Gamma - gap asinh(xi / gap) pairing) / pi.

        Here xi = sqrt(E^2 - gap^2) is the energy in the normal state. It is zero inside the gap, and at most D.
        """
        xi = np.sqrt(np.maximum(energies**2 - self.gap**2, 0))
        xi = np.minimum(xi, self.D)[:, None, None]
        unit = self.gap if self.gap else 1  # Without a gap the anomalous term vanishes in any unit.
        normal = np.sign(energies)[:, None, None] * xi * self.Gamma
        anomalous = self.gap * np.arcsinh(xi / unit) * self.pairing
        return (normal - anomalous) / np.pi

    def discretised(self) -> Poles:
        """Return poles that have the same moments, by Gauss quadrature in u = asinh(xi / gap).

        Each normal-state energy xi from 0 to D gives two poles, at E = +-sqrt(xi^2 + gap^2), with the residues
        (Gamma - pairing gap / E) dxi / pi. A normal lead has u = asinh(xi / D).
        """
        points, weights = _gauss_legendre(_QUADRATURE_NODES // 2)
        unit = self.gap if self.gap else self.D
        u_max = np.arcsinh(self.D / unit)
        u = u_max * (1 + points) / 2
        xi = unit * np.sinh(u)
        dxi = weights * u_max / 2 * unit * np.cosh(u)

        positive = np.hypot(xi, self.gap)
        energies = np.concatenate([-positive, positive])
        measure = np.tile(dxi / np.pi, 2)
        residues = self.Gamma - (self.gap / energies)[:, None, None] * self.pairing
        return poles_from(energies, measure[:, None, None] * residues)


@dataclass(frozen=True, eq=False)
class Density:
    """Delta(z) = integral of rho(e) / (z - e), with rho linear between the nodes and zero outside.

    Attributes:
        nodes: Increasing energies, evenly spaced or not; shape (nodes,).
        rho: -Im Delta / pi at the nodes, in energy, as non-negative matrices; shape (nodes, n, n) or (nodes,).
    """

    nodes: Array
    rho: Array

    def __post_init__(self) -> None:
        rho = np.asarray(self.rho) * 1.0  # A copy, in which integers become floats and complex numbers stay complex.
        object.__setattr__(self, "nodes", np.asarray(self.nodes) * 1.0)
        object.__setattr__(self, "rho", rho[:, None, None] if rho.ndim == 1 else rho)

    @property
    def size(self) -> int:
        return self.rho.shape[-1]

    def __call__(self, z: Array) -> Samples:
        columns = self.rho.reshape(len(self.nodes), -1)
        values = hilbert_transform(self.nodes, columns, np.asarray(z, complex))
        return values.reshape(-1, self.size, self.size)

    def transformed(self, matrix: Array) -> "Density":
        """Return M Delta M^dagger."""
        return Density(self.nodes, _sandwich(matrix, self.rho))

    def particle_hole_image(self) -> "Density":
        """Return the particle-hole image -Delta(-z)^T."""
        return Density(-self.nodes[::-1], self.rho[::-1].conj())

    def discretised(self) -> Poles:
        """Return poles that have the same moments, by Gauss quadrature on each interval."""
        points_per_interval = max(2, _QUADRATURE_NODES // len(self.nodes))
        points, weights = _gauss_legendre(points_per_interval)
        share = (1 + points[:, None]) / 2  # How far along its interval each point lies.
        widths = np.diff(self.nodes)
        energies = self.nodes[:-1] + share * widths
        rho = self.rho[:-1] + share[..., None, None] * np.diff(self.rho, axis=0)
        residues = (weights[:, None] * widths / 2)[..., None, None] * rho
        return poles_from(energies.ravel(), residues.reshape(-1, self.size, self.size))


@dataclass(frozen=True, eq=False)
class Sum:
    """Several baths on the same orbitals, such as two bands: `Sum([first, second])`."""

    parts: Sequence["Hybridization"]

    @property
    def size(self) -> int:
        return self.parts[0].size

    def __call__(self, z: Array) -> Samples:
        return np.sum([part(z) for part in self.parts], axis=0)

    def transformed(self, matrix: Array) -> "Hybridization":
        """Return M Delta M^dagger."""
        return combined([part.transformed(matrix) for part in self.parts])

    def particle_hole_image(self) -> "Sum":
        """Return the particle-hole image -Delta(-z)^T."""
        return Sum([part.particle_hole_image() for part in self.parts])

    def discretised(self) -> Poles:
        """Return poles that have the same moments."""
        return Poles.joined([part.discretised() for part in self.parts])


Hybridization = Semicircle | BCS | Density | Poles | Sum


def _has_weight(bath: Hybridization) -> bool:
    """Tell whether a bath differs from zero. A causal function that vanishes at z = i vanishes everywhere."""
    if isinstance(bath, Density):
        return bool(bath.rho.any())
    return bool(bath(np.array([1j])).any())


def combined(parts: Sequence[Hybridization]) -> Hybridization:
    """Return the sum of baths in its simplest form.

    Terms that vanish are dropped. The rest become one `Poles` if all are discrete, and one `Density` if all are
    densities on the same nodes. Otherwise several terms make a `Sum`.
    """
    present = [part for part in parts if _has_weight(part)]

    discrete = [part for part in present if isinstance(part, Poles)]
    if len(discrete) == len(present):
        poles = Poles.joined([Poles.none(parts[0].size), *discrete])
        return poles.select(poles.weights > 0)

    densities = [part for part in present if isinstance(part, Density)]
    if len(densities) == len(present):
        nodes = densities[0].nodes
        if all(np.array_equal(density.nodes, nodes) for density in densities):
            return Density(nodes, np.sum([density.rho for density in densities], axis=0))

    return present[0] if len(present) == 1 else Sum(present)


def leads_in(bath: object) -> list[bool]:
    """Tell for each term of a bath, however its sums are nested, whether it is a BCS lead."""
    if not isinstance(bath, Sum):
        return [isinstance(bath, BCS)]
    is_lead = []
    for part in bath.parts:
        is_lead.extend(leads_in(part))
    return is_lead


def gap_of_leads(bath: Hybridization) -> float:
    """Return the smallest gap of a bath that consists of BCS leads, and zero for any other."""
    if isinstance(bath, Sum):
        return min(gap_of_leads(part) for part in bath.parts)
    return bath.gap if isinstance(bath, BCS) else 0.0


def side_by_side(blocks: Sequence[Hybridization]) -> Hybridization:
    """Return the block-diagonal hybridization that has these blocks, in this order."""
    identity = block_diag(*(np.eye(block.size) for block in blocks))
    ends = np.cumsum([block.size for block in blocks])
    embeddings = np.split(identity, ends[:-1], axis=1)
    return combined([block.transformed(embedding) for block, embedding in zip(blocks, embeddings)])


def _check_sum(bath: Sum, name: str) -> None:
    """Refuse a sum unless it has terms, and all are valid baths of one size."""
    for part in bath.parts:
        check_bath(part, name)
    if len({part.size for part in bath.parts}) != 1:
        raise ValueError(f"{name} must be a sum of one or more baths of equal size.")


def _check_lead(bath: BCS, name: str) -> None:
    """Refuse a lead unless its density at the two edges of the gap, which goes as Gamma +- pairing, is non-negative."""
    if not (0 <= bath.gap < np.inf and 0 < bath.D < np.inf):
        raise ValueError(f"{name} needs a finite gap >= 0 and a finite D > 0; got gap = {bath.gap}, D = {bath.D}.")
    lowest = np.linalg.eigvalsh([bath.Gamma + bath.pairing, bath.Gamma - bath.pairing]).min()
    if lowest < -_CAUSALITY * largest(bath.Gamma):
        raise ValueError(f"{name} has a Gamma that is negative or less than its pairing, which is not causal.")


def _check_arrays(bath: Poles | Density, energies: Array, values: Array, ndim: int, name: str) -> None:
    """Refuse a bath unless it has a row of real energies, an `ndim`-dimensional array of values at them, and no NaN."""
    are_real_energies = energies.ndim == 1 and energies.dtype.kind != "c"
    if not are_real_energies or values.ndim != ndim or len(values) != len(energies):
        raise ValueError(f"{name} has arrays of the wrong shape or type; see help({type(bath).__name__}).")
    if not (np.isfinite(energies).all() and np.isfinite(values).all()):
        raise ValueError(f"{name} contains NaN or infinity.")


def _check_density(bath: Density, name: str) -> None:
    """Refuse a density unless its nodes increase, and it is a non-negative Hermitian matrix at each."""
    _check_arrays(bath, bath.nodes, bath.rho, ndim=3, name=name)
    if bath.rho.shape[1] != bath.rho.shape[2]:
        raise ValueError(f"{name} needs a square matrix at each node, but has the shape {bath.rho.shape}.")
    if len(bath.nodes) < 2 or np.diff(bath.nodes).min() <= 0:
        raise ValueError(f"{name} needs two or more increasing nodes.")
    non_hermitian = largest(bath.rho - dagger(bath.rho))
    negative = -np.linalg.eigvalsh(bath.rho).min()
    if max(non_hermitian, negative) > _CAUSALITY * largest(bath.rho):
        raise ValueError(f"{name} has a negative or non-Hermitian density, which is not causal. Is the sign reversed?")


def check_bath(bath: object, name: str) -> None:
    """Refuse a user's bath unless it is one of the classes here, well formed and causal.

    The message calls it `name`. A `Semicircle` has checked itself when it was made.
    """
    if not isinstance(bath, Hybridization):
        raise TypeError(f"{name} is a {type(bath).__name__}, not one of the classes of triqs_vca.bath.")
    if isinstance(bath, Sum):
        _check_sum(bath, name)
    elif isinstance(bath, BCS):
        _check_lead(bath, name)
    elif isinstance(bath, Poles):
        _check_arrays(bath, bath.energies, bath.amplitudes.T, ndim=2, name=name)
    elif isinstance(bath, Density):
        _check_density(bath, name)
