"""From the mean Green's function at some frequencies to a causal self-energy with exact moments, and its error.

The first level's g has positive weights, so its Sigma is causal, and poles are laid through it. The changes that the
further levels add need not be causal. They are taken up by slowly varying factors on the weights of those poles, which
also give Sigma the total weight that belongs to the density matrix.
"""

from functools import partial

import numpy as np

from triqs_vca.engines.selected_ci.hamiltonian import AndersonModel
from triqs_vca.engines.selected_ci.impurity_state import anticommutators, symmetric_part
from triqs_vca.model.fock import FockMatrix
from triqs_vca.model.polarons import PolaronState
from triqs_vca.numerics.linalg import Array, Samples, dagger, hermitian_part, inverse
from triqs_vca.numerics.pick import poles_through
from triqs_vca.numerics.poles import Poles
from triqs_vca.numerics.reweighting import reweighted, slow_shapes
from triqs_vca.numerics.self_energy import SelfEnergy, average

_SPACING = np.sqrt(3)
"""The ratio of neighbouring frequencies at which Green's functions are computed. Every other one is then a Matsubara
frequency, and poles that pass through these values are right at the rest to a few parts in ten thousand."""

_FEWEST_FREQUENCIES = 10
"""At a high temperature, so many frequencies are spread over at least two decades."""

_ABOVE_THE_SCALE = 2
"""The frequencies end at this multiple of the largest energy of the atom or of its bath."""

_SLOPE = 0.3
"""The slope of the rays. The values on them give Sigma's poles the shape of the Hubbard bands."""

_POINTS_ON_A_RAY = 12
"""The points on each ray, which are about as far apart as they are from the real axis."""

_PRECISION = 1e-14
"""The round-off of Sigma, relative to the 1/g that it is taken from."""

_SLOW = 0.7
"""The factors on the weights of the poles vary on this scale in ln(energy)."""


def imaginary_frequencies(model: AndersonModel, temperature: float) -> Array:
    """Return points iw, from the first Matsubara frequency up to beyond all of the system's energies."""
    reference = model.reference
    lowest = np.pi * temperature
    scale = max(reference.scale, np.abs(reference.bath.energies).max(initial=0), reference.atom.bosons.reach)
    steps = np.log(_ABOVE_THE_SCALE * scale / lowest) / np.log(_SPACING)
    return 1j * lowest * _SPACING ** np.arange(max(steps + 1, _FEWEST_FREQUENCIES))


def frequencies(model: AndersonModel, temperature: float) -> Array:
    """Return where Green's functions are computed: on the imaginary axis, and then on two rays above the real one."""
    atom = model.reference.atom
    lowest = 2 * np.pi * temperature
    highest = 2 * max(atom.largest_repulsion, atom.bosons.reach, lowest)
    w = np.geomspace(lowest, highest, _POINTS_ON_A_RAY)
    return np.r_[imaginary_frequencies(model, temperature), w * (_SLOPE * 1j + 1), w * (_SLOPE * 1j - 1)]


def sigma_of(model: AndersonModel, z: Array, g: Samples) -> Samples:
    """Return Sigma = z - h' - Delta' - 1/g of the cluster."""
    reference = model.reference
    return z[:, None, None] * np.eye(model.size) - reference.levels - reference.bath(z) - inverse(g)


def _moments(
    model: AndersonModel, density: Array, density_matrix: FockMatrix, with_bosons: PolaronState | None
) -> tuple[Array, Array]:
    """Return Sigma(inf), and the sum of Sigma's residues, <{q, q+}> - Sigma(inf)^2, with q = [c, H_int]."""
    c, q = model.quanta.operators
    if with_bosons is None:
        state = PolaronState(model.quanta.polarons, density_matrix)
        static = hermitian_part(model.reference.atom.hartree(density))
    else:
        state = with_bosons
        excess = anticommutators(model, state, q, c) - model.reference.atom.half_filled_hartree
        static = symmetric_part(model, excess) + model.reference.atom.half_filled_hartree
    static = model.invariants.project(static)
    return static, model.invariants.project(anticommutators(model, state, q, q)) - static @ dagger(static)


def _poles_through(model: AndersonModel, z: Array, g: Samples, static: Array) -> Poles:
    """Return the poles of the self-energy of a causal g whose Hartree term is `static`, with all symmetries exact."""
    dynamic = sigma_of(model, z, g) - static
    precision = _PRECISION * (np.abs(inverse(g)).max(axis=(1, 2)) + model.reference.scale)
    known: list[Array] = []
    parts = []
    for group in model.invariants.groups:
        if not model.invariants.follows_from(group, known):
            known.append(group)
            poles = poles_through(z, dynamic[:, group[:, None], group], precision)
            parts.append(poles.transformed(np.eye(model.size)[:, group]))
    return model.invariants.completed(Poles.joined(parts), known)


def causal_self_energy(
    model: AndersonModel,
    z: Array,
    first: tuple[Samples, Array],
    g: Samples,
    density: Array,
    density_matrix: FockMatrix,
    with_bosons: PolaronState | None,
) -> SelfEnergy:
    """Return the sum of poles that comes closest to the self-energy of g, and has the density matrix's moments.

    Args:
        model: The system.
        z: The frequencies.
        first: The Green's function of the first level, and its Hartree term.
        g: The best Green's function.
        density: The impurity's one-body density matrix.
        density_matrix: Its many-body density matrix.
        with_bosons: That with its bosons, if it has any.
    """
    reference = model.reference
    static, total_weight = _moments(model, density, density_matrix, with_bosons)
    poles = _poles_through(model, z, *first)

    shapes = partial(slow_shapes, unit=z[0].imag, width=_SLOW)
    target = sigma_of(model, z, g) - static
    is_fitted = z.real == 0  # On the rays, the few terms of the further levels scatter too much.
    poles = reweighted(poles, shapes, z[is_fitted], target[is_fitted], g[is_fitted], total_weight)

    exchanges = [symmetry for symmetry in reference.symmetries if symmetry.particle_hole]
    dynamic = SelfEnergy(0 * static, poles)
    if exchanges:  # One is enough, since the others differ from it by a rotation.
        dynamic = average([dynamic, exchanges[0].carry(dynamic, np.arange(model.size))])
    return SelfEnergy(static, dynamic.poles)
