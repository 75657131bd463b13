"""The example scripts give the numbers that they should, and the manual's code samples run."""

import re
import runpy
import sys
import warnings
from types import SimpleNamespace

import matplotlib
import numpy as np
import pytest
from cases import ROOT
from pytest import approx
from scipy.integrate import trapezoid

from triqs_vca import VCAWarning

matplotlib.use("Agg")

PAGES = [page for page in [ROOT / "README.md", *sorted((ROOT / "doc").glob("*.md"))] if "```python" in page.read_text()]
PAGES.remove(ROOT / "doc" / "tutorial.md")  # The manual's build runs it.


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Return a function that runs an example's quick form, and returns its variables."""

    def run(name):
        monkeypatch.setattr(sys, "argv", [name, "--quick", "--out", str(tmp_path)])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", VCAWarning)
            variables = runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
        assert (tmp_path / f"{name}.png").exists()
        return SimpleNamespace(**variables)

    return run


def pairs_in_the_insulator(U):
    """Return the terms of the Bethe lattice's double occupancy in D / U (Bluemer and Kalinowski, PRB 71, 195102)."""
    return [coefficient / (2 * U) ** (2 * order) for order, coefficient in enumerate((1 / 2, 3 / 2, 95 / 8), 1)]


def total_weight(G, height=0.1):
    """Return the integral of -Im G / pi along a line above the real axis, from end to end."""
    angles = np.pi * ((np.arange(4000) + 0.5) / 4000 - 0.5)
    return -np.tensordot(1 / np.cos(angles) ** 2, G(np.tan(angles) + 1j * height).imag, 1) / len(angles)


@pytest.mark.validation
def test_compare_cthyb_agrees_within_its_error_bars(run):
    example = run("compare_cthyb")
    G = example.ours["T = 1/beta"][0].G_iw["up"].data[example.SHOWN, 0, 0].imag
    assert np.abs((G - example.qmc) / example.error).max() < 3


@pytest.mark.validation
def test_mott_transition_has_an_insulator_with_few_pairs(run):
    example = run("mott_transition")
    assert example.Us[0] == 3.2 and example.Z[0] == 0
    terms = pairs_in_the_insulator(3.2)
    assert example.double[0] == approx(sum(terms), abs=terms[-1])


@pytest.mark.validation
def test_phase_diagram_loses_pairs_on_its_way_to_the_insulator(run):
    example = run("phase_diagram")
    assert np.all(np.diff(example.double) < 0) and np.all(example.double > sum(pairs_in_the_insulator(example.U)))
    assert example.double[0] < 0.0860  # NRG's value for the metal at U = 2.


@pytest.mark.validation
def test_real_axis_dmft_keeps_the_spectrums_weight(run):
    example = run("real_axis_dmft")
    assert example.A.min() > -1e-9 and trapezoid(example.A, example.w) == approx(1, abs=0.01)


@pytest.mark.validation
def test_hund_coupling_starts_as_perturbation_theory_says(run):
    """The Bethe lattice's coefficients are from Gebhard et al., Eur. Phys. J. B 36, 491. The next order has U rho."""
    example = run("hund_coupling")
    U, J = 0.25, 0.0625
    squares = U**2 + (U - 2 * J) ** 2 + (U - 3 * J) ** 2 + 2 * J**2
    next_order = U * 2 / np.pi
    assert 1 / example.Z[0] - 1 == approx(1.307 / 4 * squares, rel=next_order)
    assert 0.25 - example.double[0] == approx(0.0835 * U, rel=next_order)


@pytest.mark.validation
def test_srvo3_has_one_electron_below_the_fermi_level(run):
    example = run("srvo3")
    assert 6 * example.solution.occupation["up"][0] == approx(1, abs=0.005)  # Where the loop ends.
    occupied = example.w < 0
    electrons, band = (6 * trapezoid(A * occupied, example.w) for A in (example.A, example.error))
    assert electrons == approx(1, abs=band) and example.A_k.min() > 0


@pytest.mark.validation
def test_five_orbitals_are_cubic_and_keep_their_weight(run):
    example = run("five_orbitals")
    A = np.einsum("waa->wa", example.A)
    assert A[:, [1, 2, 4]] == approx(A[:, [0, 0, 3]], abs=1e-9)
    weights = total_weight(lambda z: example.local_green(z, example.S.solution.Sigma(z)["up"]))
    assert A.min() > 0 and weights == approx(np.eye(5), abs=1e-3)


@pytest.mark.validation
def test_lattice_susceptibility_finds_the_neel_temperature(run):
    temperature = run("lattice_susceptibility").T_N
    assert temperature == approx(0.230, rel=0.01)  # From DMFT in a staggered field.


@pytest.mark.validation
def test_superconducting_dot_turns_from_0_to_pi(run):
    example = run("superconducting_dot")
    assert example.J[0] > 0 > example.J[1] and -1 < example.E[0] < 0


@pytest.mark.validation
def test_bcs_to_bec_ends_in_local_pairs(run):
    example = run("bcs_to_bec")
    assert example.order[0] == approx(0.5 - 1 / (4 * 6**2), abs=2e-3)  # Second order in the hopping.


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_samples(page, tmp_path, monkeypatch):
    """The samples of a page run one after another; they carry their own assertions."""
    monkeypatch.chdir(tmp_path)
    names = {}
    for sample in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(compile(sample, str(page), "exec"), names)
    assert len(names) > 1


@pytest.mark.validation
def test_antiferromagnet_has_the_spin_one_of_two_holes_and_loses_it_when_hot(run):
    cold, hot = run("antiferromagnet").moments
    assert 1.8 < cold < 2 and abs(hot) < 0.2


@pytest.mark.validation
def test_cerium_nearly_has_the_susceptibility_of_the_free_ion(run):
    found = run("cerium")
    assert found.chi == approx([found.free_ion(T) for T in found.temperatures], rel=0.05)


@pytest.mark.validation
def test_the_phonon_turns_a_metal_into_an_insulator_of_pairs(run):
    example = run("holstein")
    assert example.Z[0] > 0.6 and example.double[0] < 0.25
    assert example.Z[1] < 0.01 and 0.45 < example.double[1] < 0.5


@pytest.mark.validation
def test_srvo3s_plasmon_takes_poissons_share_of_the_spectrum(run):
    example = run("srvo3_plasmon")
    inside = np.abs(example.w - 2) < 7
    weights = [trapezoid(A[inside], example.w[inside]) for A in example.spectra.values()]
    assert weights[1] / weights[0] == approx(np.exp(-((example.COUPLING / example.PLASMON) ** 2)), abs=0.05)
