"""A dot's and a lattice's linear response, against closed forms and plain double integrals."""

from functools import cache

import numpy as np
import pytest
from cases import GAPPED, PAPER_BATH, SPINS, flat_band
from pytest import approx
from scipy.integrate import trapezoid
from scipy.special import expit, polygamma

from triqs_vca import Solver, VCAWarning
from triqs_vca.bath import BCS, Semicircle
from triqs_vca.impurity import Impurity, Interaction, Options, Solution, solve
from triqs_vca.transport import linear_response, optical_conductivity, resistivity

ENERGIES = np.linspace(-1, 1, 401)
PHI = (ENERGIES, (1 - ENERGIES**2) ** 1.5)
W = np.linspace(-12, 12, 2401)
SIGMA = 0.3 + 0.4 / (W - 0.8 + 0.5j) + 0.2 / (W + 1.5 + 0.3j)


@cache
def warm():
    return solve(Impurity.anderson(1.0, -0.3, Semicircle(0.25, 1), temperature=0.05), Options(spectra=True, effort=0.3))


def free_level(eps_f, T, bath=PAPER_BATH):
    return solve(Impurity.anderson(0, eps_f, bath, temperature=T))


@pytest.mark.parametrize(("eps_f", "T"), [(0.3, 0.1), (-1, 2), (30, 100)])
def test_resonant_level_has_the_closed_form(eps_f, T):
    """With psi' at 1/2 + (1 + i eps) / 2 pi T: L_0 = Re psi' / pi T, and L_1 = Re[(eps - i) psi'] / pi T."""
    terms = np.arange(200_000)
    x = 0.5 + (1 + 1j * eps_f) / (2 * np.pi * T)
    trigamma = np.sum((terms + x) ** -2.0) + polygamma(1, len(terms) + x.real)
    response = linear_response(free_level(eps_f, T, flat_band(1e8, 1)), asymmetry=0.25)
    assert response.conductance == approx(0.64 * trigamma.real / (np.pi * T), rel=1e-4)
    assert response.thermopower == approx(-((eps_f - 1j) * trigamma).real / (T * trigamma.real), rel=1e-4)


def test_cold_level_obeys_the_laws_of_mott_and_of_wiedemann_and_franz():
    T = 1e-3
    response = linear_response(free_level(0.5, T, flat_band(1e6, 1)))
    assert response.thermal_conductance / (T * response.conductance) == approx(np.pi**2 / 3, rel=1e-4)
    assert response.thermopower == approx(-(np.pi**2) / 3 * T * 2 * 0.5 / 1.25, rel=1e-4)


def test_ground_state_obeys_friedels_sum_rule():
    solution = solve(Impurity.anderson(0.06, -0.005, flat_band(10, 0.01)), Options(spectra=True, effort=0.3))
    response = linear_response(solution)
    friedel = 2 * np.sin(np.pi * solution.occupation["up"][0]) ** 2
    assert response.conductance == approx(friedel, rel=0.01)
    assert response.conductance == approx(friedel, abs=response.conductance_error)


def test_channels_add_in_any_basis():
    rotation = np.array([[0.6, 0.8j], [0.8j, 0.6]])
    levels, weights = [0.1, -0.3], [0.1, 0.3]
    matrix = rotation @ np.diag(levels) @ rotation.conj().T
    bath = Semicircle(rotation @ np.diag(weights) @ rotation.conj().T, 2)
    problem = Impurity(
        {"up": matrix, "down": matrix}, {"up": bath, "down": bath}, Interaction.kanamori(2, 0), temperature=0.1
    )
    parts = [linear_response(free_level(e, 0.1, Semicircle(V2, 2))).conductance for e, V2 in zip(levels, weights)]
    assert linear_response(solve(problem)).conductance == approx(sum(parts), rel=1e-5)


def plain_conductivity(Sigma, omega, mu, T):
    w = np.linspace(-omega - 20 * T, 20 * T, 1501)
    first, second = ((1 / ((x + mu - Sigma(x))[:, None] - ENERGIES)).imag / np.pi for x in (w, w + omega))
    f = expit(-w / T)
    window = (f - expit(-(w + omega) / T)) / omega if omega else f * (1 - f) / T
    return 2 * np.pi * trapezoid(window * trapezoid(PHI[1] * first * second, ENERGIES), w)


def test_conductivity_is_kubos_double_integral():
    omega = [0, 1e-7, 0.2, 2.5]
    expected = [plain_conductivity(lambda w: np.interp(w, W, SIGMA), x, 0.4, 0.1) for x in omega]
    assert optical_conductivity((W, SIGMA), PHI, omega, mu=0.4, temperature=0.1) == approx(expected, rel=1e-4)


@pytest.mark.parametrize("T", [0, 1e-5])
def test_weak_scattering_gives_drudes_peak(T):
    rate = 1e-7
    w = np.r_[-1, -1e-5, 1e-5, 1]
    omega = rate * np.array([0.01, 1, 10])
    sigma = optical_conductivity((w, np.full(4, -0.5j * rate)), PHI, omega, mu=0.5, temperature=T)
    assert sigma == approx(2 * 0.75**1.5 * rate / (rate**2 + omega**2), rel=1e-4)


def test_resistivity_of_a_solution():
    expected = plain_conductivity(lambda w: warm().Sigma(w + 1e-12j)["up"].ravel(), 0, 0.3, 0.05)
    assert resistivity(warm(), PHI, mu=0.3) == approx(1 / expected, rel=1e-3)


def test_an_uncertain_rate_warns_of_the_resistivity(monkeypatch):
    def half_of_the_rate(self, w):
        return {name: -Sigma.imag / 2 for name, Sigma in self.Sigma(w + 1e-12j).items()}

    monkeypatch.setattr(Solution, "rate_error", half_of_the_rate)
    with pytest.warns(VCAWarning, match="within the error of the scattering rate") as caught:
        resistivity(warm(), PHI, mu=0.3)
    assert caught[0].filename == __file__


def test_uncertain_conductance_warns(monkeypatch):
    monkeypatch.setattr(Solution, "G_error", lambda self, z: {name: np.abs(G) / 2 for name, G in self.G(z).items()})
    with pytest.warns(VCAWarning, match="its estimated error"):
        linear_response(warm())


def mixed_orbitals():
    interaction = Interaction(np.zeros((2,) * 4), one_body=np.array([[0, 0.1], [0.1, 0]]))
    return solve(Impurity({"up": np.zeros((2, 2))}, {"up": Semicircle(np.eye(2), 2)}, interaction, temperature=0.1))


def without_spectra():
    return solve(Impurity.anderson(0.3, -0.1, PAPER_BATH, temperature=0.1))


def paired():
    return solve(Impurity.anderson(0, 0, BCS.lead(0.1, 0.1), superconducting=True))


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: linear_response(without_spectra()), ValueError, "spectra=True"),
        (lambda: linear_response(paired()), ValueError, "superconducting"),
        (lambda: linear_response(Solver(10, SPINS)), TypeError, "attribute `solution`"),
        (lambda: linear_response(free_level(0, 0.1), asymmetry=0), ValueError, "must be positive"),
        (lambda: linear_response(free_level(0, 0.001, GAPPED)), ValueError, "no states"),
        (lambda: resistivity(without_spectra(), PHI, mu=0), ValueError, "spectra=True"),
        (lambda: resistivity(Solver(10, SPINS), PHI, mu=0), TypeError, "attribute `solution`"),
        (lambda: resistivity(mixed_orbitals(), PHI, mu=0), ValueError, "mixes orbitals"),
        (lambda: resistivity(free_level(0, 0.1), PHI, mu=0), ValueError, "Without scattering"),
        (lambda: resistivity(warm(), PHI, mu=0, temperature=0.1), ValueError, "for the temperature 0.05"),
        (lambda: resistivity((W, SIGMA), PHI, mu=0), TypeError, "needs the argument temperature"),
        (lambda: resistivity((W, SIGMA), PHI, mu=0, temperature=0), ValueError, "above zero"),
        (lambda: resistivity((W, SIGMA), PHI, mu=0, temperature=2), ValueError, "must reach"),
        (lambda: resistivity((W, SIGMA), PHI, mu=0, temperature=1e-3), ValueError, "further apart"),
        (lambda: resistivity((W, SIGMA.conj()), PHI, mu=0, temperature=0.1), ValueError, "not causal"),
        (lambda: resistivity((W, SIGMA[1:]), PHI, mu=0, temperature=0.1), ValueError, "one finite value"),
        (lambda: resistivity(SIGMA, PHI, mu=0, temperature=0.1), TypeError, "a pair"),
        (lambda: resistivity(warm(), (ENERGIES, -PHI[1]), mu=0), ValueError, "Phi has a negative"),
        (lambda: resistivity(warm(), (ENERGIES, [1, 1]), mu=0), ValueError, "401 energies, but 2"),
        (lambda: optical_conductivity(warm(), PHI, [1j], mu=0), ValueError, "omega must be"),
    ],
)
def test_bad_input_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call()
