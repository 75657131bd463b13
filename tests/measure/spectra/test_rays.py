"""Spectra from a complex bath, and from real baths that are fitted together."""

from functools import cache

import numpy as np
import pytest
import real_axis
import shells
import spectra_set
from cases import GAPPED, deviation
from pytest import approx
from scipy.integrate import trapezoid
from scipy.signal import find_peaks

from triqs_vca.bath import Density, Semicircle, Sum
from triqs_vca.impurity import Impurity, Interaction, Options, choice, self_energy_moments, solve, views
from triqs_vca.method.reuse import Reuse, recall
from triqs_vca.numerics.linalg import damping

QUICK = Options(spectra=True, effort=0.2)
W = np.linspace(-12, 12, 4001)
AXIS = 1j * np.geomspace(0.03, 30, 30)
TWO = real_axis.RAYS["two_orbitals"]


@cache
def solved(name):
    return solve(real_axis.kanamori(real_axis.RAYS[name]), QUICK if name == "two_orbitals" else real_axis.SPECTRA)


@pytest.mark.parametrize("name", ["one_orbital", "two_orbitals"])
def test_G_above_the_axis_is_within_the_references_uncertainty_and_Z_too(name):
    case = real_axis.RAYS[name]
    assert real_axis.error_on_the_ray(solved(name), case) < case["rays"]["slope 0.15"]["G_uncertainty"]
    assert solved(name).Z["up"][0] == approx(case["Z"], abs=2 * case["Z_uncertainty"])


def test_sigma_is_causal_and_has_the_matsubara_solves_values_and_moments():
    smooth, plain = solved("two_orbitals"), solve(real_axis.kanamori(TWO), Options(effort=QUICK.effort))
    assert np.linalg.eigvalsh(damping(smooth.Sigma(W + 1e-12j)["up"])).min() > -1e-12
    assert deviation(smooth.G(AXIS)["up"], plain.G(AXIS)["up"]) < plain.error_estimate
    hartree, weight = self_energy_moments(plain, 2)["up"]
    assert 1e5j * (smooth.Sigma(1e5j)["up"][0] - hartree) == approx(weight, abs=1e-3 * abs(weight).max())


def test_the_band_covers_the_reference_and_is_not_idle():
    ray = TWO["rays"]["slope 0.15"]
    z, G = (np.array(ray[key]) @ [1, 1j] for key in ("z", "G"))
    ours, band = (function(z)["up"][:, 0, 0] for function in (solved("two_orbitals").G, solved("two_orbitals").G_error))
    assert np.mean(np.abs(ours - G) < band) > 0.8 and np.max(band / np.abs(G)) < 0.08


def test_without_spectra_there_is_no_band():
    with pytest.raises(ValueError, match="spectra=True"):
        solve(Impurity.anderson(1, -0.5, GAPPED), Options(n_bath=2)).G_error([1j])


@pytest.mark.validation
def test_a_loop_near_its_fixed_point_keeps_the_rays_unless_more_effort_is_asked(monkeypatch):
    before, calls = solved("two_orbitals"), []
    monkeypatch.setattr("triqs_vca.measure.spectra.routes.with_complex_bath", lambda *job: calls.append(job))
    monkeypatch.setattr("triqs_vca.measure.spectra.routes.with_real_baths", lambda *job: recall(before)[0].spectra.rays)
    problem = real_axis.kanamori(TWO | {"V2": TWO["V2"] * (1 + 1e-4)})
    after = solve(problem, QUICK, previous=before)
    assert not calls and deviation(after.G(W + 0.01j)["up"], before.G(W + 0.01j)["up"]) < 2e-3
    solve(problem, Options(spectra=True, effort=0.1), previous=before)
    assert len(calls) == 1


@pytest.mark.validation
def test_a_tiny_field_that_turns_the_moment_over_is_solved_afresh():
    before, turned = (
        solve(Impurity.anderson(3, -1.3, GAPPED, B=1e-4), QUICK),
        Impurity.anderson(3, -1.3, GAPPED, B=-1e-4),
    )
    warm, fresh = (solve(turned, QUICK, previous=previous).G(W + 0.1j)["up"] for previous in (before, None))
    assert deviation(warm, fresh) < 0.02 and deviation(before.G(W + 0.1j)["up"], fresh) > 1


@pytest.mark.validation
@pytest.mark.parametrize("B", [4e-3, 3e-2])
def test_a_kondo_singlet_in_a_field_keeps_its_matsubara_values(B):
    """A complex bath ends above the Kondo scale, so the smaller field polarises it far too much."""
    problem = Impurity.anderson(1.6, -0.8, Semicircle(0.1, 2), B=B)
    plain, smooth = solve(problem), solve(problem, Options(spectra=True))
    assert deviation(smooth.G(AXIS)["up"], plain.G(AXIS)["up"]) < smooth.error_estimate < 0.01


@pytest.mark.validation
def test_a_nearly_atomic_shell_has_the_atoms_multiplets_and_a_clean_gap():
    """One electron in two orbitals can add another at U - 3J, U - J and U + J, with the weights 3 : 2 : 1."""
    U, J, mu = 6.0, 0.6, 2.0
    bath = Sum([Semicircle(0.005 * np.eye(2), 0.8, centre) for centre in (-mu, U - 3 * J - mu)])
    solution = solve(shells.both_spins(-mu * np.eye(2), bath, Interaction.kanamori(2, U, J)), QUICK)
    A = -solution.G(W + 0.02j)["up"][:, 0, 0].imag / np.pi
    for line, weight in zip(U + J * np.array([-3, -1, 1]) - mu, np.array([3, 2, 1]) / 8):
        near = np.abs(W - line) < J
        assert W[near][A[near].argmax()] == approx(line, abs=0.05)
        assert trapezoid(A[near], W[near]) == approx(weight, abs=0.015)
        # Sigma has a sharp pole between two lines. Too few nodes there would show it as a peak of its own.
        assert np.count_nonzero(near[find_peaks(A, prominence=0.005)[0]]) == 1
    assert np.abs(solution.G(np.linspace(-0.9, 1.1, 50) + 1e-9j)["up"].imag).max() < 1e-6


@pytest.mark.validation
def test_a_matrix_bath_gives_the_rotated_spectrum_of_its_diagonal_form():
    """With J = 0 the interaction keeps its form, but the levels then mix the orbitals that the bath tells apart."""
    bath = shells.diagonal([Semicircle(0.25, 1), Semicircle(0.2, 1.2, 0.2)])
    problem = shells.both_spins(np.array([[-0.5, 0.2], [0.2, -0.3]]), bath, Interaction.kanamori(2, 1.2, 0), shells.W)
    rotation, z = np.array([[0.8, 0.6j], [0.6j, 0.8]]), W[::20] + 0.3j
    plain, rotated = (
        solve(each, Options(spectra=True, effort=0.2, n_bath=3, engine="selected"))
        for each in (problem, shells.rotated(problem, rotation))
    )
    assert abs(plain.Sigma(z)["up"][:, 0, 1]).max() > 0.02
    difference = rotation @ plain.G(z)["up"] @ rotation.conj().T - rotated.G(z)["up"]
    assert np.abs(difference).max() < views.largest_spectral_error(plain) * np.abs(plain.G(z)["up"]).max()


@pytest.mark.validation
def test_real_baths_serve_where_no_complex_one_can(monkeypatch):
    monkeypatch.setattr(choice, "_COMPLEX_SITES", 0)
    solution = solve(real_axis.kanamori(TWO), Options(spectra=True))
    # The reference names 3% for such baths, and is itself uncertain by 1.5%.
    assert real_axis.error_on_the_ray(solution, TWO) < min(0.045, views.largest_spectral_error(solution))


@pytest.mark.validation
def test_real_baths_agree_with_a_complex_one_in_an_insulator(monkeypatch):
    """They should hold to 5%, and the complex bath has a band of 3%. The plain mean of their Sigma is 15% off."""
    (case,) = (case for case in spectra_set.stored() if case.name == "t2g Mott insulator")
    monkeypatch.setattr(choice, "_COMPLEX_SITES", 0)
    solution = solve(case.problem, Options(spectra=True))
    error = np.abs(spectra_set.diagonal(solution.G(spectra_set.RAY)) / case.G[: len(spectra_set.RAY)] - 1).max()
    assert error < views.largest_spectral_error(solution) and error < 0.08


@pytest.mark.validation
def test_a_bath_that_is_near_only_on_the_imaginary_axis_is_solved_afresh():
    """The last iteration's determinants would blur the spectrum."""
    x = np.linspace(-1, 1, 201)
    smooth, rippled = (np.sqrt(1 - x * x) * (1 + a * np.cos(12 * x) * x * x) / (2 * np.pi) for a in (0, 0.3))
    first, second = (Impurity.anderson(2.5, -1.25, Density(x, rho[:, None, None])) for rho in (smooth, rippled))
    before = solve(first, QUICK)
    (last,), (now,) = recall(before), recall(solve(second))
    assert Reuse(now.system, last).near(last.key)
    z = W + 0.05j
    assert deviation(solve(second, QUICK, previous=before).G(z)["up"], solve(second, QUICK).G(z)["up"]) < 5e-3


@pytest.mark.validation
def test_a_matrix_sigma_keeps_its_first_moment_and_matsubara_values_when_it_is_made_causal():
    gaps = shells.diagonal([shells.gapped(0.3, -1.5, 1.6, 0.9), shells.gapped(0.2, -1.8, 1.3, 0.7)])
    bath = Sum([gaps, Semicircle(0.06 * np.outer([1, 0.6], [1, 0.6]), 0.7, -1.6)])
    problem = shells.both_spins(np.array([[-1.2, 0.15], [0.15, -1]]), bath, Interaction.kanamori(2, 3.5, 0.5), shells.W)
    plain = solve(problem)
    smooth, (hartree, weight) = solve(problem, Options(spectra=True)), self_energy_moments(plain, 2)["up"]
    assert np.linalg.eigvalsh(damping(smooth.Sigma(W + 1e-12j)["up"])).min() > -1e-12
    assert deviation(smooth.G(1j * shells.W)["up"], plain.G(1j * shells.W)["up"]) < plain.error_estimate
    assert 1e5j * (smooth.Sigma(1e5j)["up"][0] - hartree) == approx(weight, abs=1e-3 * abs(weight).max())
