"""The results of two solvers for one problem side by side, and whether they agree within their errors."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from triqs_vca.bath.input.noise import Noise
from triqs_vca.finished import pictures
from triqs_vca.finished.calculation import Calculation
from triqs_vca.finished.green_pair import GreenPair, equivalent_orbitals, orbital_names
from triqs_vca.finished.measured_green import MeasuredGreen
from triqs_vca.impurity import Solution, views
from triqs_vca.numerics.linalg import Array, diagonal, inverse
from triqs_vca.solver import VCASolver

_ERRORS_ALLOWED = 3
"""Two results agree if they differ by no more than this many combined errors."""

_LEAST_ERROR = 1e-4
"""No G is trusted to a smaller share, which covers the transform from imaginary time where both results are exact."""

_VAGUE = 0.1
"""Agreement says little if the combined relative error at the first frequency exceeds this."""

_FILTERED = 1e-4
"""A G whose noise is below this share of it has been smoothed, or does not come from sampling."""

_FEWEST_COMPARED = 16
"""At least this many frequencies are compared, however high the temperature."""

_SHARE_OF_WINDOW = 1 / 2
"""G is compared up to this share of the default real window, which is three times the spectrum's root mean square.
Beyond it there is little but 1/(iw), and noise."""

_SAME_BETA = 1e-9
"""The relative difference between the two solvers' beta that counts as round-off."""

_DRIFTING = 4
"""The drift is measured on this many of the lowest frequencies, where it is largest."""


class Difference(NamedTuple):
    """The difference between the two G in one octave of frequencies. All but `w` are shares of abs(G).

    Attributes:
        w: The mean frequency of the octave.
        size: The difference.
        their_error: The other solver's error: for Monte Carlo, its noise.
        our_error: This solver's estimated error.
    """

    w: float
    size: float
    their_error: float
    our_error: float

    @property
    def in_errors(self) -> float:
        """The difference in units of the combined error."""
        return self.size / max(float(np.hypot(self.their_error, self.our_error)), _LEAST_ERROR)


def _green_pair(green: MeasuredGreen, solution: Solution, block: str) -> GreenPair:
    """Return one block of both solvers' results, at the frequencies that are compared."""
    measured = green.blocks[block]
    reach = _SHARE_OF_WINDOW * views.spectral_window(solution)
    kept = slice(max(_FEWEST_COMPARED, np.count_nonzero(measured.w < reach)))
    w = measured.w[kept]
    ours = solution.G(1j * w)[block]
    noise = green.noise(block)
    drift = noise.drift[kept]
    if green.error_estimate is not None:
        drift = green.error_estimate * np.abs(ours).max(axis=(1, 2)) / np.sqrt(2)
    kept_noise = Noise(w, noise.scatter[kept], drift, noise.shape[kept])
    return GreenPair(block, measured.values[kept], ours, solution.Sigma(1j * w)[block], kept_noise)


def _with_measured_drift(pairs: Sequence[GreenPair]) -> list[GreenPair]:
    """Raise the drift to what equivalent orbitals show: they are independent samples of one function.

    The variance among them, less the scatter's, is fitted by (drift x shape)^2 on the lowest frequencies.
    """
    drifts = dict.fromkeys((pair.block for pair in pairs), 0.0)
    for members in equivalent_orbitals(pairs):
        if len(members) < 2:
            continue
        residuals = np.array([(pair.theirs - pair.ours)[:_DRIFTING, a, a] for pair, a in members])
        noise = members[0][0].noise
        excess = np.var(residuals, axis=0, ddof=1) / 2 - noise.scatter[:_DRIFTING] ** 2
        drift = np.sqrt(max(excess.sum(), 0) / np.sum(noise.shape[:_DRIFTING] ** 2))
        for pair, _ in members:
            drifts[pair.block] = max(drifts[pair.block], drift)

    raised = []
    for pair in pairs:
        larger = np.maximum(pair.noise.drift, drifts[pair.block] * pair.noise.shape)
        raised.append(replace(pair, noise=replace(pair.noise, drift=larger)))
    return raised


def _differences(pair: GreenPair, error_estimate: float) -> list[Difference]:
    """Return the difference in each octave, for the element of the block in which it is largest."""
    noise = pair.noise
    sizes = noise.by_octave(np.abs(pair.ours).max(axis=(1, 2)))
    differences = np.abs(noise.by_octave(pair.theirs - pair.ours)).max(axis=(1, 2))
    errors = np.sqrt(2) * noise.total_by_octave  # Of a complex number.
    columns = zip(noise.by_octave(noise.w), differences / sizes, errors / sizes)
    return [Difference(float(w), float(size), float(error), error_estimate) for w, size, error in columns]


def _their_occupation(pair: GreenPair, ours: Array) -> tuple[Array, float]:
    """Return n = n_ours + 2T sum_w Re (G - G_ours)(iw), and its error.

    Beyond the last frequency the difference falls as c / w^2, which adds c / (pi w_end). The upper half of the
    frequencies gives c. The drift of Re G falls as Re G does, with one more power of 1/w than that of G.
    """
    w = pair.w
    weights = np.full(len(w), 2 * w[0] / np.pi)
    upper = slice(len(w) // 2, None)
    weights[upper] += w[upper] ** 2 / len(w[upper]) / (np.pi * (w[-1] + w[0]))
    difference = weights @ diagonal(pair.theirs - pair.ours).real
    noise = pair.noise
    error = np.hypot(np.linalg.norm(weights * noise.scatter), weights @ (noise.drift * noise.shape))
    return ours + difference, float(error)


def _weight(Sigma: Array, w: float) -> Array:
    """Return Z = 1 / (1 - Im Sigma(iw) / w) for each orbital, from the matrix Sigma at the first frequency w."""
    return 1 / (1 - diagonal(Sigma).imag / w)


def _their_weight(pair: GreenPair) -> tuple[Array, Array]:
    """Return the other solver's Z and its error, dZ = Z^2 dSigma / w with dSigma = dG / G^2."""
    Z = _weight(pair.their_Sigma[0], pair.w[0])
    error_of_Sigma = pair.noise.total_by_octave[0] * np.sum(np.abs(inverse(pair.ours[:1])[0]) ** 2, axis=1)
    return Z, Z**2 * error_of_Sigma / pair.w[0]


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Two solvers' results for one problem. Printing it gives the table and the verdict.

    G is compared by its mean over each octave of Matsubara frequencies, in which the noise partly cancels. The two
    agree if no mean differs by more than three times their combined error.

    Attributes:
        calculation: The other solver's problem and result.
        solver: The `VCASolver` that has solved it too.
    """

    calculation: Calculation
    solver: VCASolver
    _solution: Solution
    _pairs: Sequence[GreenPair]

    @staticmethod
    def of(calculation: Calculation, solver: VCASolver) -> "Comparison":
        """Compare a calculation with a solver that has solved the same problem."""
        green = calculation.result()
        solution = solver.solution if isinstance(solver, VCASolver) else None
        if solution is None:
            raise ValueError("The second solver must be a VCASolver that has been solved, as by from_cthyb().")
        sizes = {name: block.size for name, block in green.blocks.items()}
        beta = np.pi / next(iter(green.blocks.values())).w[0]
        if sizes != dict(solver.gf_struct) or abs(beta / solver.beta - 1) > _SAME_BETA:
            raise ValueError(
                f"The two results belong to different problems: {green.name} has beta = {beta:g} and the blocks "
                f"{sizes}, but the solver has beta = {solver.beta:g} and {dict(solver.gf_struct)}."
            )
        pairs = [_green_pair(green, solution, name) for name, _ in solver.gf_struct]
        return Comparison(calculation, solver, solution, _with_measured_drift(pairs))

    def _differences(self) -> list[list[Difference]]:
        return [_differences(pair, self._solution.error_estimate) for pair in self._pairs]

    @property
    def first(self) -> Difference:
        """The difference of G at the first frequency, in the block where it is largest.

        It has the fields `w`, `size`, `their_error` and `our_error`; all but the first are shares of abs(G).
        """
        return max((octaves[0] for octaves in self._differences()), key=lambda difference: difference.size)

    @property
    def worst(self) -> Difference:
        """The difference of G in the block and the octave where it is the most combined errors, `in_errors`."""
        everywhere = [difference for octaves in self._differences() for difference in octaves]
        return max(everywhere, key=lambda difference: difference.in_errors)

    @property
    def agree(self) -> bool:
        """Whether the two G agree within their errors."""
        return self.worst.in_errors <= _ERRORS_ALLOWED

    def _orbital_rows(self) -> Iterator[list[str]]:
        """Yield for each orbital its name, and both solvers' occupation and Z."""
        for pair in self._pairs:
            our_n = self._solution.occupation[pair.block]
            their_n, n_error = _their_occupation(pair, our_n)
            our_Z = _weight(pair.our_Sigma[0], pair.w[0])
            our_Z_error = our_Z * self._solution.Z_error[pair.block]
            their_Z, Z_error = _their_weight(pair)
            for a, name in enumerate(orbital_names(pair.block, len(our_n))):
                yield [
                    name,
                    f"{their_n[a]:.4f} +- {n_error:.4f}",
                    f"{our_n[a]:.4f}",
                    f"{their_Z[a]:.3f} +- {Z_error[a]:.3f}",
                    f"{our_Z[a]:.3f} +- {our_Z_error[a]:.3f}",
                ]

    def _verdict(self) -> Iterator[str]:
        """Yield the sentence that says whether the two agree, and any that qualify it."""
        worst = self.worst
        how_far = f"G differs by up to {worst.in_errors:.1f} combined errors, and {_ERRORS_ALLOWED} are allowed."
        if self.agree:
            yield f"The two solvers agree: {how_far}"
            if np.hypot(self.first.their_error, self.first.our_error) > _VAGUE:
                yield f"The errors exceed {_VAGUE:.0%}, so that says little."
            return
        yield f"The two solvers DISAGREE: {how_far}"
        green = self.calculation.result()
        if bool(self._solution.temperature) != self.calculation.arguments["thermal"]:
            yield "They were run at different temperatures: one at 1/beta, and the other at zero."
        elif green.error_estimate is None and self.first.their_error < _FILTERED:
            yield f"{green.name} shows no noise. If a filter has removed it, the other solver's error is missing here."
        elif green.error_estimate is None:
            yield (
                "A second Monte Carlo run with another seed shows whether its noise is larger than it looks, and a "
                "solve with a larger effort or n_bath whether this solver's error is."
            )

    def __repr__(self) -> str:
        other = self.calculation.program
        green = self.calculation.result()
        orbitals = [["", f"n, {other}", "n, triqs_vca", f"Z, {other}", "Z, triqs_vca"], *self._orbital_rows()]
        kind = "noise" if green.error_estimate is None else "error"
        differences = [["G(iw)", "difference", f"{kind} of {other}", "error of triqs_vca"]]
        for label, difference in (("first w", self.first), ("worst w", self.worst)):
            shares = [f"{share:.2%}" for share in difference[1:]]
            differences.append([f"{label} = {difference.w:.3g}", *shares])
        lines = [*_aligned(orbitals), "", *_aligned(differences), "", *self._verdict()]
        if any(pair.lacks_an_element for pair in self._pairs):
            lines.append(
                f"{green.name} is zero in an off-diagonal element that should not be, so its Sigma is wrong too. "
                "CT-HYB cannot measure an element for which Delta vanishes."
            )
        return "\n".join(lines)

    def figure(self) -> Any:
        """Return a Matplotlib figure of both solvers' G and Sigma, and of their difference beside the errors."""
        figure = pictures.new_figure(rows=1, columns=pictures.COMPARISON_PANELS)
        self.draw(figure.axes)
        return figure

    def draw(self, axes: Sequence[Any]) -> None:
        """Draw the same into five Matplotlib axes."""
        pictures.draw_comparison(axes, self._pairs, self.calculation.program, self._solution.error_estimate)


def _aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Return the lines of a table, with each column as wide as its longest entry."""
    widths = [max(map(len, column)) for column in zip(*rows)]
    return ["   ".join(entry.ljust(width) for entry, width in zip(row, widths)).rstrip() for row in rows]
