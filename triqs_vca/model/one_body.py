"""The one-body input h + Delta(iw) as one matrix function on the imaginary axis, checked for causality."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from triqs_vca.bath.hybridization import Hybridization, side_by_side
from triqs_vca.bath.input.noise import BathError, Noise
from triqs_vca.bath.input.samples import EQUAL, Matsubara, is_noisy
from triqs_vca.numerics.linalg import Array, Samples, block_slices, dagger, damping, largest

_GROSS = 0.2
"""A violation of causality or hermiticity above this share of Delta is a mistake, not noise."""

_SLIGHT = 1e-6
"""A violation of hermiticity above this share of Delta is worth a warning."""

_DYSON_ROUND_OFF = 1e-14
"""Samples that were computed as iw - 1/G0 have a round-off of up to this share of the highest frequency."""

_SAME_MESH = 1e-9
"""Two blocks are given on the same mesh if their frequencies agree to this share."""

_SMALLEST_SCALE = 1e-3
"""The energy scale of samples is at least this share of their first frequency, however small their values are."""

_LOWEST_SAMPLE = 1e-4
"""A bath in closed form is sampled from this share of the problem's energy scale upwards."""

_HIGHEST_SAMPLE = 30
"""A bath in closed form is sampled up to this multiple of the largest energy, which lies well in its tail."""

_N_SAMPLES = 30
"""A bath in closed form is sampled at so many frequencies, evenly spaced in ln(w)."""

_SHARPER = 100
"""A closed form has only round-off, so its tolerance is this many times smaller than that of noiseless samples."""


@dataclass(frozen=True, eq=False)
class OneBody:
    """Levels plus hybridization, h + Delta(iw), of all spin-orbitals. The interaction's one-body part is included.

    Attributes:
        w: Frequencies, spread logarithmically.
        values: The function at z = iw.
        noise: The standard deviation of the values at each frequency.
        tolerance: At each frequency, the difference that counts as zero.
        floor: The part of the tolerance that is not due to noise.
        levels: The known constant; samples may hold a further one.
        bath: The hybridization in closed form, or None if it was sampled.
        given: If it was sampled, the function at all the frequencies given.
    """

    w: Array
    values: Samples
    noise: Array
    tolerance: Array
    floor: float
    levels: Array
    bath: Hybridization | None
    given: Matsubara | None

    @cached_property
    def _sampling_noise(self) -> Noise | None:
        """The Monte Carlo noise at all the given frequencies up to the last of `w`, or None if there is none."""
        if self.given is None or not is_noisy(self.values, self.noise):
            return None
        is_kept = self.given.w <= self.w[-1] * (1 + _SAME_MESH)
        return Noise.of(Matsubara(self.given.w[is_kept], self.given.values[is_kept]))

    @property
    def is_noisy(self) -> bool:
        """Whether the samples have Monte Carlo noise."""
        return self._sampling_noise is not None

    @cached_property
    def averaged(self) -> "OneBody":
        """The form in which symmetries and channels are sought: for noisy samples, their mean over each octave.

        Single samples would hide a symmetry behind the drift at the first frequencies, and a real splitting of the
        levels behind the scatter at the last. Without noise it is the function itself.
        """
        noise = self._sampling_noise
        if noise is None or self.given is None:
            return self
        means = noise.by_octave(self.given.values[: len(noise.w)])
        tolerance = self.floor + noise.tolerance_by_octave(largest(damping(means)))
        w = noise.by_octave(noise.w)
        return replace(self, w=w, values=means, noise=noise.total_by_octave, tolerance=tolerance, given=None)

    def bath_error(self, basis: Array, levels: Array, bath: Hybridization) -> BathError | None:
        """Return the error of noisy samples, for the modes that are the columns of `basis`; None if there is no noise.

        It is the noise, or if that is larger the distance from the `levels` and the causal `bath` that stand for the
        samples. So a real difference that was taken for noise, and averaged away, counts too.
        """
        noise = self._sampling_noise
        if noise is None:
            return None
        given = dagger(basis) @ self.averaged.values @ basis
        distance = np.abs(given - levels - noise.by_octave(bath(1j * noise.w))).max(axis=(1, 2))
        of_a_sample = np.sqrt(2) * noise.by_octave(np.hypot(noise.scatter, noise.drift))  # Of a complex number.
        return BathError(self.averaged.w, np.maximum(of_a_sample, distance))

    def reordered(self, order: Array) -> "OneBody":
        """Return the function with its modes permuted, so that mode k of the result is mode `order[k]` of this one."""
        permuted = (..., order[:, None], order)
        bath = self.bath
        if bath is not None:
            bath = bath.transformed(np.eye(len(order))[order])
        given = self.given
        if given is not None:
            given = Matsubara(given.w, given.values[permuted])
        return replace(self, values=self.values[permuted], levels=self.levels[permuted], bath=bath, given=given)


def _check_samples(name: str, bath: Matsubara, scale: float) -> list[str]:
    """Refuse gross violations of causality and hermiticity in a block, and return a warning for a slight asymmetry."""
    minus_im_Delta = damping(bath.values)
    weights = bath.w**-2.0  # Noise is largest, and matters least, at high frequency.
    mean_rates = np.linalg.eigvalsh(np.average(minus_im_Delta, axis=0, weights=weights))
    rates = np.linalg.eigvalsh(minus_im_Delta)
    height = largest(rates)
    floor = EQUAL * scale + _DYSON_ROUND_OFF * bath.w[-1]

    if -mean_rates[0] > max(_GROSS * largest(mean_rates), floor):
        acausal = -rates.min()
        raise ValueError(
            f"Im Delta(iw) is positive for w > 0 in block {name!r} (up to {acausal:.3g}); "
            "TRIQS expects it negative. Is the sign reversed?"
        )
    if bath.asymmetry > max(_GROSS * height, floor):
        raise ValueError(
            f"The bath of block {name!r} is not Hermitian: its values at iw and -iw differ from conjugates by "
            f"{2 * bath.asymmetry:.3g}. Were both halves of the mesh filled?"
        )
    if bath.asymmetry > max(_SLIGHT * height, floor):
        return [
            f"The bath of block {name!r} is not Hermitian, by {bath.asymmetry / height:.1e} of its size; "
            "its Hermitian part was used."
        ]
    return []


def _common_mesh(sampled: Mapping[str, Matsubara]) -> Array:
    """Return the frequencies on which the sampled blocks are given; raise ValueError if they differ."""
    w = next(iter(sampled.values())).w
    for bath in sampled.values():
        if len(bath.w) != len(w) or largest(bath.w / w - 1) > _SAME_MESH:
            raise ValueError(f"The blocks {list(sampled)} are given on different meshes; they must share one.")
    return w


def _energy_scale(repulsion: float, one_body: Array) -> float:
    """Return the larger of the interaction and the one-body terms, or one if both vanish."""
    scale = max(repulsion, largest(one_body))
    return scale if scale != 0 else 1.0


def _from_samples(
    levels: Array, baths: Mapping[str, Hybridization | Matsubara], repulsion: float
) -> tuple[OneBody, list[str]]:
    """Return h + Delta and any warnings, if some bath is sampled. Closed forms are evaluated on the same mesh."""
    sampled = {name: bath for name, bath in baths.items() if isinstance(bath, Matsubara)}
    w = _common_mesh(sampled)
    places = block_slices({name: bath.size for name, bath in baths.items()})
    values = np.tile(levels.astype(complex), (len(w), 1, 1))
    for name, bath in baths.items():
        Delta = bath.values if isinstance(bath, Matsubara) else bath(1j * w)
        values[:, places[name], places[name]] += Delta

    scale = max(_energy_scale(repulsion, values), _SMALLEST_SCALE * w[0])
    doubts = []
    for name, samples in sampled.items():
        doubts += _check_samples(name, samples, scale)

    given = Matsubara(w, values)
    thin = given.thinned()
    clean = thin.clean_part()
    one_body = OneBody(
        w=thin.w[clean],
        values=thin.values[clean],
        noise=thin.noise[clean],
        tolerance=thin.tolerance(scale)[clean],
        floor=EQUAL * scale,
        levels=levels,
        bath=None,
        given=given,
    )
    return one_body, doubts


def _from_closed_forms(levels: Array, baths: Sequence[Hybridization], repulsion: float) -> OneBody:
    """Return h + Delta on a logarithmic grid that spans the problem's energies, if no block's bath is sampled."""
    bath = side_by_side(baths)
    poles = bath.discretised()
    coupling = np.sqrt(largest(poles.moment(0)))
    scale = max(_energy_scale(repulsion, levels), coupling)
    top = max(scale, largest(poles.energies))
    w = np.geomspace(_LOWEST_SAMPLE * scale, _HIGHEST_SAMPLE * top, _N_SAMPLES)
    values = levels + bath(1j * w)
    magnitude = np.maximum(scale, np.abs(values).max(axis=(1, 2)))
    tolerance = EQUAL * magnitude / _SHARPER
    return OneBody(
        w=w,
        values=values,
        noise=np.zeros_like(w),
        tolerance=tolerance,
        floor=tolerance.min(),
        levels=levels,
        bath=bath,
        given=None,
    )


def one_body_of(
    levels: Array, baths: Mapping[str, Hybridization | Matsubara], repulsion: float
) -> tuple[OneBody, list[str]]:
    """Join the levels and the blocks' baths into h + Delta, and return it with the texts of any warnings.

    `repulsion` is the size of the interaction, which enters the energy scale of the tolerances.
    """
    closed_forms = [bath for bath in baths.values() if not isinstance(bath, Matsubara)]
    if len(closed_forms) < len(baths):
        return _from_samples(levels, baths, repulsion)
    return _from_closed_forms(levels, closed_forms, repulsion), []
