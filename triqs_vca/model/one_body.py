"""The one-body input as one matrix function on the imaginary axis, checked for causality."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from triqs_vca.bath.hybridization import Hybridization, side_by_side
from triqs_vca.bath.input.samples import EQUAL, Matsubara
from triqs_vca.numerics.linalg import Array, Samples, block_slices, damping, largest

_GROSS = 0.2
"""A violation of causality or hermiticity above this share of Delta is a mistake, not noise."""


@dataclass(frozen=True, eq=False)
class OneBody:
    """Levels plus hybridization of all spin-orbitals, the interaction's one-body part included.

    Attributes:
        w: Frequencies, spread logarithmically.
        values: The function at z = iw.
        noise: Their standard deviation.
        tolerance: Differences that count as zero.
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

    def reordered(self, order: Array) -> "OneBody":
        """Return the same for the modes in this order."""
        block = ..., order[:, None], order
        return replace(
            self,
            values=self.values[block],
            levels=self.levels[block],
            bath=None if self.bath is None else self.bath.transformed(np.eye(len(order))[order]),
            given=self.given and Matsubara(self.given.w, self.given.values[block]),
        )


def _check(name: str, bath: Matsubara, scale: float) -> list[str]:
    """Refuse gross violations of causality and hermiticity, and describe slight ones."""
    weights = bath.w**-2.0  # Noise is largest, and matters least, at high frequency.
    means = np.linalg.eigvalsh(np.average(damping(bath.values), axis=0, weights=weights))
    rates = np.linalg.eigvalsh(damping(bath.values))
    height, acausal = largest(rates), -rates.min()
    floor = EQUAL * scale + 1e-14 * bath.w[-1]
    if -means[0] > max(_GROSS * largest(means), floor):
        raise ValueError(
            f"Im Delta(iw) is positive for w > 0 in block {name!r} (up to {acausal:.3g}); "
            "TRIQS expects it negative. Is the sign reversed?"
        )
    if bath.asymmetry > max(_GROSS * height, floor):
        raise ValueError(
            f"The bath of block {name!r} is not Hermitian: its values at iw and -iw differ from conjugates by "
            f"{2 * bath.asymmetry:.3g}. Were both halves of the mesh filled?"
        )
    if bath.asymmetry > max(1e-6 * height, floor):
        return [
            f"The bath of block {name!r} is not Hermitian, by {bath.asymmetry / height:.1e} of its size; "
            "its Hermitian part was used."
        ]
    return []


def _sampled(
    levels: Array, baths: Mapping[str, Hybridization | Matsubara], repulsion: float
) -> tuple[OneBody, list[str]]:
    sampled = {name: bath for name, bath in baths.items() if isinstance(bath, Matsubara)}
    w = next(iter(sampled.values())).w
    if any(len(bath.w) != len(w) or largest(bath.w / w - 1) > 1e-9 for bath in sampled.values()):
        raise ValueError(f"The blocks {list(sampled)} are given on different meshes; they must share one.")
    values = np.tile(levels.astype(complex), (len(w), 1, 1))
    for place, bath in zip(block_slices({name: bath.size for name, bath in baths.items()}).values(), baths.values()):
        values[:, place, place] += bath.values if isinstance(bath, Matsubara) else bath(1j * w)
    scale = max(max(repulsion, largest(values)) or 1.0, 1e-3 * w[0])
    doubts = [doubt for name, bath in sampled.items() for doubt in _check(name, bath, scale)]
    given = Matsubara(w, values)
    thin = given.thinned()
    clean = thin.clean_part()
    samples = thin.w[clean], thin.values[clean], thin.noise[clean], thin.tolerance(scale)[clean]
    return OneBody(*samples, floor=EQUAL * scale, levels=levels, bath=None, given=given), doubts


def one_body_of(
    levels: Array, baths: Mapping[str, Hybridization | Matsubara], repulsion: float
) -> tuple[OneBody, list[str]]:
    """Join the levels and the blocks' baths, and return any doubts. `repulsion` is the size of the interaction."""
    closed = [bath for bath in baths.values() if not isinstance(bath, Matsubara)]
    if len(closed) < len(baths):
        return _sampled(levels, baths, repulsion)
    bath = side_by_side(closed)
    poles = bath.discretised()
    scale = max(max(repulsion, largest(levels)) or 1.0, np.sqrt(largest(poles.moment(0))))
    w = np.geomspace(1e-4 * scale, 30 * max(scale, largest(poles.energies)), 30)
    values = levels + bath(1j * w)
    tolerance = EQUAL * np.maximum(scale, np.abs(values).max(axis=(1, 2))) / 100  # Closed forms have only round-off.
    return OneBody(w, values, 0 * w, tolerance, tolerance.min(), levels, bath, None), []
