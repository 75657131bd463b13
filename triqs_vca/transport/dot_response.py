"""The linear response of a dot, from its Green's function in equilibrium."""

from dataclasses import dataclass

import numpy as np

from triqs_vca.impurity import views
from triqs_vca.impurity.solution import Solution
from triqs_vca.impurity.solving import warn
from triqs_vca.numerics.linalg import Array, damping
from triqs_vca.transport.adaptive import tabulate
from triqs_vca.transport.thermal_window import check_real_axis, just_above, window, window_nodes
from triqs_vca.transport.user_numbers import checked_number

_POOR = 0.2
"""A larger estimated error of the conductance gets a warning, as that of a spectrum does."""

_NO_STATES = 1e-7
"""A bath that couples this much less in the thermal window than at i pi T has a gap too wide to compute across."""


@dataclass(frozen=True)
class LinearResponse:
    """The transport coefficients of a dot, for both spins together, with h = k_B = 1.

    Each has an estimated absolute error, which follows from `Solution.G_error`.

    Attributes:
        conductance: dI/dV in units of e^2/h. A perfect channel has 2.
        thermopower: Seebeck's coefficient in units of k_B/e = 86.17 uV/K. It is negative if electrons above the Fermi
            level carry the current.
        thermal_conductance: The heat current over the difference of the temperatures, if no charge flows. It is an
            energy, to be multiplied by k_B/h.
    """

    conductance: float
    thermopower: float
    thermal_conductance: float
    conductance_error: float
    thermopower_error: float
    thermal_conductance_error: float


def _transmission(solution: Solution, z: Array) -> Array:
    """Return the sum of tr(Gamma G) over the blocks. Minus its imaginary part is the transmission for equal leads."""
    Delta = solution.Delta(z)
    traces = [np.einsum("zab,zba->z", damping(Delta[name]), G) for name, G in solution.G(z).items()]
    return np.sum(traces, axis=0)


def _transmission_error(solution: Solution, z: Array, height: float = 0.0) -> Array:
    """Return the largest change of the transmission that the error band of G allows, at a `height` above z."""
    if views.largest_spectral_error(solution) is None:
        if views.is_smooth(solution):
            raise ValueError("This solution was stored without an error band of its spectrum. Solve it again.")
        return np.zeros(len(z))  # Without an interaction G is exact.
    Delta = solution.Delta(z)
    errors = solution.G_error(z + 1j * height)
    traces = [np.einsum("zab,zba->z", np.abs(damping(Delta[name])), error) for name, error in errors.items()]
    return np.sum(traces, axis=0)


def _total_hybridization(solution: Solution, z: Array) -> Array:
    """Return the sum of tr Delta over the blocks."""
    traces = [np.einsum("zaa->z", Delta) for Delta in solution.Delta(z).values()]
    return np.sum(traces, axis=0)


def _at_zero_temperature(solution: Solution, factor: float) -> LinearResponse:
    """Return the response at T = 0, where only the Fermi level conducts."""
    z = just_above(np.zeros(1), min(views.lowest_scale(solution), views.spectral_window(solution)))
    conductance = -factor * _transmission(solution, z).imag.item()
    return LinearResponse(conductance, 0.0, 0.0, factor * _transmission_error(solution, z).item(), 0.0, 0.0)


def _at_a_temperature(solution: Solution, factor: float) -> LinearResponse:
    """Return the response from the distribution of the energies that carry the current.

    Its weight is the conductance, its mean is -T times the thermopower, and its variance gives the thermal conductance.
    Their errors are those of the first order in the transmission's error, with the worst sign at each energy.

    The integrals do not feel details of G below T, which are its least certain part. So the errors are taken on the
    line w + i pi T / 2, to which the integrals could be moved. There |df/dw| is 1 / (2 T cosh(w / T)).
    """
    T = solution.temperature

    def integrands(w: Array) -> Array:
        z = just_above(w, T)
        transmission = _transmission(solution, z)
        columns = np.c_[transmission, _total_hybridization(solution, z), transmission.imag * w**2]
        return columns * window(w, T)[:, None]

    table = tabulate(integrands, window_nodes(T))
    w = table.w
    z = just_above(w, T)
    mean_coupling = -table.integrals[1].imag
    if mean_coupling <= -_NO_STATES * _total_hybridization(solution, np.array([1j * np.pi * T])).imag.item():
        raise ValueError("The bath has no states within many T of the Fermi level, so the dot does not conduct.")

    carried = -factor * table.weights * table.values[:, 0].imag
    height = np.pi * T / 2
    doubtful = factor * table.weights * _transmission_error(solution, z, height) / (2 * T * np.cosh(w / T))
    conductance = carried.sum()
    mean = carried @ w / conductance
    distance = np.hypot(w - mean, height)
    return LinearResponse(
        conductance=float(conductance),
        thermopower=float(-mean / T),
        thermal_conductance=float(carried @ (w - mean) ** 2 / T),
        conductance_error=float(doubtful.sum()),
        thermopower_error=float(doubtful @ distance / (T * conductance)),
        thermal_conductance_error=float(doubtful @ distance**2 / T),
    )


def linear_response(solution: Solution, asymmetry: float = 1.0) -> LinearResponse:
    """Return the conductance, the thermopower and the thermal conductance of a dot between two leads.

    The solution's bath is the sum of both leads, whose couplings must be proportional. With Gamma = -Im Delta,

        L_n = 4 a / (1 + a)^2 int dw (-df/dw) w^n tr[Gamma (-Im G)],

    and the three results are L_0, -L_1 / (T L_0) and (L_2 - L_1^2 / L_0) / T (Meir and Wingreen).

    Args:
        solution: A solution with `spectra=True`, at the temperature in question. Its blocks must hold both spins.
        asymmetry: The ratio a = Gamma_left / Gamma_right.

    >>> from triqs_vca.bath import Semicircle
    >>> from triqs_vca.impurity import Impurity, solve
    >>> round(linear_response(solve(Impurity.anderson(0, 0, Semicircle(0.1, 2))), asymmetry=3).conductance, 6)
    1.5
    """
    check_real_axis(solution)
    ratio = checked_number(asymmetry, "asymmetry")
    if ratio <= 0:
        raise ValueError(f"asymmetry is the ratio Gamma_left / Gamma_right, and must be positive; got {asymmetry!r}.")
    factor = 4 / (ratio + 2 + 1 / ratio)
    evaluate = _at_a_temperature if solution.temperature else _at_zero_temperature
    response = evaluate(solution, factor)
    error = response.conductance_error
    if error > _POOR * response.conductance:
        warn([f"The conductance is {response.conductance:.2g}, but its estimated error is {error:.2g}."])
    return response
