"""The steady state of one orbital between leads: the public function and its result."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from triqs_vca.impurity.solution import frequencies
from triqs_vca.impurity.solving import warn
from triqs_vca.numerics.linalg import Array, Samples
from triqs_vca.options import Options
from triqs_vca.transport.biased_dot import SPINS, BiasedDot
from triqs_vca.transport.cluster_size import MOST_SITES, Attempt, Errors, Size, best_attempt, reported_errors
from triqs_vca.transport.currents import EmbeddedDot
from triqs_vca.transport.keldysh_sigma import KeldyshSigma
from triqs_vca.transport.leads import Lead, checked_leads, coupling
from triqs_vca.transport.user_numbers import checked_energies, checked_number

_POOR = 0.05
"""A larger estimated error of G or of the currents gets a warning, as that of G does in equilibrium."""

_MISSING_WEIGHT = 1e-3
"""A spectrum that lacks more weight than this has a bound state. The integration is far more accurate."""

_FEWEST_SITES = 3
"""The estimate needs a cluster with two sites less."""


def _by_spin(rows: Array) -> dict[str, Array]:
    """Return the rows of an array by the name of their spin."""
    return dict(zip(SPINS, rows))


@dataclass(frozen=True, eq=False, repr=False)
class SteadyState:
    """The immutable result of `steady_state`. Quantities by spin are dicts with the keys "up" and "down".

    Attributes:
        error_estimate: The estimated largest relative error of G on w + 0.15i abs(w - mu), for the nearest mu.
        occupation_error: The estimated absolute error of each spin's occupation.
        n_bath: The bath sites of the open cluster; zero without an interaction, which needs none.
        converged: False if the cluster's steady state was not found.
        doubts: The text of each warning that the solve raised.
    """

    error_estimate: float
    occupation_error: float
    n_bath: int
    converged: bool
    doubts: tuple[str, ...]

    _current_error: Array
    _embedded: EmbeddedDot

    @property
    def current(self) -> Array:
        """The particles of both spins that flow from each lead into the dot, with h = 1. Shape (leads,), in energy.

        A perfect channel gives 2V. The entries add up to zero.
        """
        return self._embedded.current

    @property
    def current_error(self) -> Array:
        """The estimated absolute error of each entry of `current`."""
        return self._current_error.copy()

    @property
    def heat_current(self) -> Array:
        """The heat that each lead gives off, with h = 1. Shape (leads,), in energy^2.

        The entries add up to minus the power of the bias, sum_l mu_l current_l.
        """
        return self._embedded.heat_current

    @property
    def occupation(self) -> dict[str, Array]:
        """The mean number of electrons by spin. Shape (1,), as in a `Solution`."""
        return _by_spin(self._embedded.occupation[:, None])

    def spectrum(self, w: ArrayLike) -> dict[str, Array]:
        """Return A(w) = -Im G(w + i0) / pi by spin, at real energies. Shape (len(w),), in 1/energy."""
        return _by_spin(-self._embedded.spectra(checked_energies(w, "w")).G.imag / np.pi)

    def distribution(self, w: ArrayLike) -> dict[str, Array]:
        """Return the occupied share G^< / (2 pi i A) of the spectrum by spin, at real energies. Shape (len(w),)."""
        return _by_spin(self._embedded.spectra(checked_energies(w, "w")).distribution)

    def G(self, z: ArrayLike) -> dict[str, Samples]:
        """Return the retarded Green's function by spin, above the real axis. Shape (len(z), 1, 1), in 1/energy.

        Below the axis it is the advanced one.
        """
        return _by_spin(self._embedded.G(frequencies(z))[:, :, None, None])

    def Sigma(self, z: ArrayLike) -> dict[str, Samples]:
        """Return the self-energy of `G`, its Hartree term included. Shape (len(z), 1, 1), in energy."""
        return _by_spin(self._embedded.Sigma(frequencies(z))[:, :, None, None])

    def __repr__(self) -> str:
        currents = ", ".join(f"{current:.4g}" for current in self.current)
        return (
            f"SteadyState(current=[{currents}], n={self._embedded.occupation.round(4).tolist()}, "
            f"error_estimate={self.error_estimate:.2g}, converged={self.converged})"
        )


def checked_dot(U: Any, eps_f: Any, leads: Any, B: Any = 0.0) -> BiasedDot:
    """Return the problem that a user's arguments describe."""
    return BiasedDot(
        checked_number(U, "U"), checked_number(eps_f, "eps_f"), checked_leads(leads), checked_number(B, "B")
    )


def checked_options(n_bath: Any, effort: Any) -> Options:
    """Return a user's two choices in their plain form."""
    options = Options(n_bath=n_bath, effort=effort)
    if options.n_bath is not None and not _FEWEST_SITES <= options.n_bath <= MOST_SITES:
        raise ValueError(f"n_bath must be from {_FEWEST_SITES} to {MOST_SITES}, or None; got {n_bath}.")
    return options


def _without_interaction(dot: BiasedDot) -> Attempt:
    """Return the exact result for U = 0, which needs no cluster."""
    no_sigma = KeldyshSigma(0.0, dot.nodes[[0, -1]], np.zeros(2), np.zeros(2))
    no_errors = Errors(0.0, np.zeros(len(dot.leads)), 0.0, 0.0)
    return Attempt(Size(0, 0), EmbeddedDot(dot, (no_sigma, no_sigma)), True, 0, no_errors, no_errors)


def _remedy(attempt: Attempt, options: Options) -> str:
    """Return the likely cause of a large error, and what a user can do about it."""
    dot = attempt.embedded.dot
    if options.n_bath is not None:
        return "Leave n_bath open, or raise it."
    if dot.in_equilibrium:
        return "Without a bias, triqs_vca.impurity.solve is more accurate."
    if attempt.converged and attempt.errors.G <= _POOR:
        return "The current is small beside its error: see current_error, and raise the bias or the effort."
    energies = np.r_[dot.potentials, dot.transitions]
    if not np.sum([coupling(lead, energies) for lead in dot.leads], axis=0).all():
        return "A level or a chemical potential lies outside the leads' bands, where the fit is poor. Raise effort."
    return (
        f"The temperature and the bias may be too low for this U; the Kondo scale is about {dot.kondo_scale:.2g}. "
        "Raise effort, or for a small bias use linear_response."
    )


def _doubts(attempt: Attempt, options: Options) -> tuple[str, ...]:
    """Return the text of each warning that a result deserves."""
    doubts = []
    errors = reported_errors(attempt)
    remedy = _remedy(attempt, options)
    if not attempt.converged:
        doubts.append(f"The steady state of the open cluster was not found, so the result may be far off. {remedy}")
    if not (errors.G <= _POOR and errors.relative_current <= _POOR):
        of_current = f", and that of the current {errors.relative_current:.1%}" if errors.relative_current else ""
        doubts.append(f"The estimated error of G is {errors.G:.1%}{of_current}. {remedy}")
    missing = attempt.embedded.bound_weight.max()
    if missing > _MISSING_WEIGHT:
        doubts.append(
            f"A share of {missing:.2g} of the spectrum lies in a bound state outside the leads' bands. No lead fills "
            "or empties it, so its occupation depends on the dot's history; `occupation` leaves it out."
        )
    return tuple(doubts)


def solve_dot(dot: BiasedDot, options: Options) -> SteadyState:
    """Return the steady state, without raising its doubts as warnings."""
    attempt = best_attempt(dot, options.n_bath, options.effort) if dot.U else _without_interaction(dot)
    errors = reported_errors(attempt)
    return SteadyState(
        error_estimate=errors.G,
        occupation_error=errors.occupation,
        n_bath=attempt.size.sites,
        converged=attempt.converged,
        doubts=_doubts(attempt, options),
        _current_error=errors.current,
        _embedded=attempt.embedded,
    )


def steady_state(
    U: float, eps_f: float, leads: Iterable[Lead], B: float = 0.0, *, n_bath: int | None = None, effort: float = 1.0
) -> SteadyState:
    """Solve one orbital between leads that have their own chemical potentials and temperatures.

    A few damped sites stand for the leads, and the self-energy of that open cluster is embedded in the true ones. The
    cluster grows until the estimated error is below 2% for G and 1% for the currents, which takes seconds.

    Args:
        U: The interaction U n_up n_down, an energy.
        eps_f: The level, on the same scale of energy as the leads' bands and chemical potentials.
        leads: One `Lead` or more.
        B: The field. The levels of spin up and down are eps_f +- B/2.
        n_bath: The cluster's number of sites. None chooses it by the estimate.
        effort: Divides the errors that are aimed at, and multiplies the largest number of states.

    >>> from triqs_vca.bath import Semicircle
    >>> band = Semicircle(V2=2.5, D=10)
    >>> steady_state(0, 0, [Lead(band, mu=0.0005), Lead(band, mu=-0.0005)]).current.round(7)
    array([ 0.002, -0.002])
    """
    state = solve_dot(checked_dot(U, eps_f, leads, B), checked_options(n_bath, effort))
    warn(state.doubts)
    return state
