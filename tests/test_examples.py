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


@pytest.mark.validation
def test_compare_cthyb_agrees_within_its_error_bars(run):
    example = run("compare_cthyb")
    G = example.ours["T = 1/beta"][0].G_iw["up"].data[example.SHOWN, 0, 0].imag
    assert np.abs((G - example.qmc) / example.error).max() < 3


@pytest.mark.validation
def test_mott_transition_has_an_insulator_with_few_pairs(run):
    example = run("mott_transition")
    assert example.Us[0] == 3.2 and example.Z[0] == 0
    assert example.double[0] == approx(1 / (8 * 3.2**2), rel=0.2)  # Second order in the hopping: D^2 / 8 U^2.


@pytest.mark.validation
def test_phase_diagram_stays_near_the_critical_coupling(run):
    example = run("phase_diagram")
    assert np.all(np.abs(example.U - 2.35) < 0.3) and np.all((example.double > 0.02) & (example.double < 0.09))


@pytest.mark.validation
def test_real_axis_dmft_keeps_the_spectrums_weight(run):
    example = run("real_axis_dmft")
    assert example.A.min() > -1e-9 and trapezoid(example.A, example.w) == approx(1, abs=0.01)


@pytest.mark.validation
def test_hund_coupling_starts_as_a_weakly_correlated_metal(run):
    example = run("hund_coupling")
    assert 0.95 < example.Z[0] < 1 and 0.2 < example.double[0] < 0.25


@pytest.mark.validation
def test_srvo3_has_one_electron_and_a_mass_of_about_two(run):
    example = run("srvo3")
    solution = example.solution
    assert 6 * solution.occupation["up"][0] == approx(1, abs=0.2) and 0.4 < solution.Z["up"][0] < 0.8
    assert trapezoid(example.A_k, example.w, axis=0) == approx(3, abs=0.3)  # The window cuts off the tails.


@pytest.mark.validation
def test_five_orbitals_are_cubic_and_keep_their_weight(run):
    example = run("five_orbitals")
    A = np.einsum("waa->wa", example.A)
    assert A[:, [1, 2, 4]] == approx(A[:, [0, 0, 3]], abs=1e-9)
    assert trapezoid(A, example.w, axis=0) == approx(1, abs=0.15)  # The window cuts off the highest multiplets.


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
