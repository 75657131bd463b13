"""Hybridizations as causal matrix functions of the complex frequency z."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from triqs_vca.numerics.hilbert import hilbert_transform
from triqs_vca.numerics.linalg import Array, Samples, chop, dagger, hermitian_matrix, largest, square_root
from triqs_vca.numerics.poles import Poles

_QUADRATURE_NODES = 200
"""Gauss nodes for a semicircle: its chain is exact to this length."""


def poles_from(energies: Array, residues: Array) -> Poles:
    """Return the function with a non-negative matrix as its residue at each energy."""
    return Poles(np.repeat(energies, residues.shape[-1]), np.hstack(list(square_root(residues))))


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
        if np.linalg.eigvalsh(weight)[0] < -1e-10 * largest(weight):
            raise ValueError("The semicircle's V2 is negative, which is not causal. Is the sign reversed?")
        for name, value in (("V2", weight), ("D", float(D)), ("centre", float(centre))):
            object.__setattr__(self, name, value)

    @property
    def size(self) -> int:
        return len(self.V2)

    def __call__(self, z: Array) -> Samples:
        x = np.asarray(z, complex) - self.centre
        return (2 / (x + np.sqrt(x - self.D) * np.sqrt(x + self.D)))[:, None, None] * self.V2

    def transformed(self, matrix: Array) -> "Semicircle":
        """Return M Delta M^dagger."""
        return Semicircle(_sandwich(matrix, self.V2), self.D, self.centre)

    def particle_hole_image(self) -> "Semicircle":
        """Return the particle-hole image -Delta(-z)^T."""
        return Semicircle(self.V2.T, self.D, -self.centre)

    def discretised(self) -> Poles:
        """Return poles that have the same moments."""
        angles = np.pi * np.arange(1, _QUADRATURE_NODES + 1) / (_QUADRATURE_NODES + 1)
        weights = 2 * np.sin(angles) ** 2 / (_QUADRATURE_NODES + 1)
        return poles_from(self.centre + self.D * np.cos(angles), weights[:, None, None] * self.V2)


def _sandwich(matrix: Array, inner: Array) -> Array:
    """Return M X M^dagger, without the round-off that would leave a trace of a projected-out band."""
    return chop(matrix @ inner @ dagger(matrix), 1e-14 * largest(inner) * largest(matrix) ** 2)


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
        twist = np.array([[0, np.exp(1j * phase)], [np.exp(-1j * phase), 0]])
        lead = BCS(np.kron(np.eye(2), rate), np.kron(chop(twist, 1e-15), rate), float(gap), float(D))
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
        """Return the integral of -Im Delta / pi from zero to each energy E, where xi = sqrt(E^2 - gap^2)."""
        xi = np.minimum(np.sqrt(np.maximum(energies**2 - self.gap**2, 0)), self.D)[:, None, None]
        paired = self.gap * np.arcsinh(xi / (self.gap or 1))
        return (np.sign(energies)[:, None, None] * xi * self.Gamma - paired * self.pairing) / np.pi

    def discretised(self) -> Poles:
        """Return poles that have the same moments, by Gauss quadrature in asinh(xi / gap)."""
        points, weights = np.polynomial.legendre.leggauss(_QUADRATURE_NODES // 2)
        unit = self.gap or self.D
        u = np.arcsinh(self.D / unit) * (1 + points) / 2
        measure = np.tile(weights * np.arcsinh(self.D / unit) / 2 * unit * np.cosh(u) / np.pi, 2)
        energies = np.outer([-1, 1], np.hypot(unit * np.sinh(u), self.gap)).ravel()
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
        rho = np.asarray(self.rho) * 1.0
        object.__setattr__(self, "nodes", np.asarray(self.nodes) * 1.0)
        object.__setattr__(self, "rho", rho[:, None, None] if rho.ndim == 1 else rho)

    @property
    def size(self) -> int:
        return self.rho.shape[-1]

    def __call__(self, z: Array) -> Samples:
        columns = self.rho.reshape(len(self.nodes), -1)
        return hilbert_transform(self.nodes, columns, np.asarray(z, complex)).reshape(-1, self.size, self.size)

    def transformed(self, matrix: Array) -> "Density":
        """Return M Delta M^dagger."""
        return Density(self.nodes, _sandwich(matrix, self.rho))

    def particle_hole_image(self) -> "Density":
        """Return the particle-hole image -Delta(-z)^T."""
        return Density(-self.nodes[::-1], self.rho[::-1].conj())

    def discretised(self) -> Poles:
        """Return poles that have the same moments, by Gauss quadrature on each interval."""
        points, weights = np.polynomial.legendre.leggauss(max(2, _QUADRATURE_NODES // len(self.nodes)))
        share, width = (1 + points[:, None]) / 2, np.diff(self.nodes)
        rho = self.rho[:-1] + share[..., None, None] * np.diff(self.rho, axis=0)
        residues = (weights[:, None] * width / 2)[..., None, None] * rho
        return poles_from((self.nodes[:-1] + share * width).ravel(), residues.reshape(-1, self.size, self.size))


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


def combined(parts: Sequence[Hybridization]) -> Hybridization:
    """Return the sum in its simplest form."""
    present = [part for part in parts if (part.rho if isinstance(part, Density) else part(np.array([1j]))).any()]
    if all(isinstance(part, Poles) for part in present):
        poles = Poles.joined([Poles.none(parts[0].size), *(part.discretised() for part in present)])
        return poles.select(poles.weights > 0)
    densities = [part for part in present if isinstance(part, Density)]
    if len(densities) == len(present) and all(np.array_equal(d.nodes, densities[0].nodes) for d in densities):
        return Density(densities[0].nodes, np.sum([density.rho for density in densities], axis=0))
    return present[0] if len(present) == 1 else Sum(present)


def leads_in(bath: object) -> list[bool]:
    """Tell for each term of a bath whether it is a BCS lead."""
    return [x for part in bath.parts for x in leads_in(part)] if isinstance(bath, Sum) else [isinstance(bath, BCS)]


def gap_of_leads(bath: Hybridization) -> float:
    """Return the smallest gap of a bath that consists of BCS leads, and zero for any other."""
    if isinstance(bath, Sum):
        return min(map(gap_of_leads, bath.parts))
    return bath.gap if isinstance(bath, BCS) else 0.0


def side_by_side(blocks: Sequence[Hybridization]) -> Hybridization:
    """Return the block-diagonal hybridization."""
    places = np.split(block_diag(*(np.eye(b.size) for b in blocks)), np.cumsum([b.size for b in blocks])[:-1], axis=1)
    return combined([block.transformed(place) for block, place in zip(blocks, places)])


def check_bath(bath: object, name: str) -> None:
    """Refuse a user's bath unless it is one of the classes here, well formed and causal."""
    if not isinstance(bath, Hybridization):
        raise TypeError(f"{name} is a {type(bath).__name__}, not one of the classes of triqs_vca.bath.")
    if isinstance(bath, Sum):
        for part in bath.parts:
            check_bath(part, name)
        if len({part.size for part in bath.parts}) != 1:
            raise ValueError(f"{name} must be a sum of one or more baths of equal size.")
    if isinstance(bath, BCS):
        if not (0 <= bath.gap < np.inf and 0 < bath.D < np.inf):
            raise ValueError(f"{name} needs a finite gap >= 0 and a finite D > 0; got gap = {bath.gap}, D = {bath.D}.")
        if np.linalg.eigvalsh([bath.Gamma + bath.pairing, bath.Gamma - bath.pairing]).min() < -1e-8 * largest(
            bath.Gamma
        ):
            raise ValueError(f"{name} has a Gamma that is negative or less than its pairing, which is not causal.")
    if isinstance(bath, Poles | Density):
        where, values = (bath.energies, bath.amplitudes.T) if isinstance(bath, Poles) else (bath.nodes, bath.rho)
        if (
            where.ndim != 1
            or where.dtype.kind == "c"
            or values.ndim != 2 + isinstance(bath, Density)
            or len(values) != len(where)
        ):
            raise ValueError(f"{name} has arrays of the wrong shape or type; see help({type(bath).__name__}).")
        if not (np.isfinite(where).all() and np.isfinite(values).all()):
            raise ValueError(f"{name} contains NaN or infinity.")
    if isinstance(bath, Density):
        if len(bath.nodes) < 2 or np.diff(bath.nodes).min() <= 0:
            raise ValueError(f"{name} needs two or more increasing nodes.")
        if max(largest(bath.rho - dagger(bath.rho)), -np.linalg.eigvalsh(bath.rho).min()) > 1e-8 * largest(bath.rho):
            raise ValueError(
                f"{name} has a negative or non-Hermitian density, which is not causal. Is the sign reversed?"
            )
