"""Baths with Monte Carlo noise: their symmetries, their continuation, and the errors that the noise causes."""

import numpy as np
import pytest
from cases import TWO_BANDS, matsubara

from triqs_vca.bath import Matsubara, Semicircle
from triqs_vca.bath.input.samples import represent
from triqs_vca.impurity import Impurity, Interaction, Options, solve
from triqs_vca.model.one_body import one_body_of
from triqs_vca.model.splitting import subsystems
from triqs_vca.model.symmetry import orbits

pytestmark = pytest.mark.filterwarnings("ignore:.*(noisy|spectrum is uncertain)")
BETA = 30.0
W = matsubara(BETA, 300)
BETHE = Semicircle(0.25, 1.0)(1j * W)


def noisy(Delta, seed, drift=0.04, scatter=0.007):
    """Add noise like CT-HYB's, in shares of the largest |Delta|: a random field of its own, and white scatter."""
    rng = np.random.default_rng(seed)
    size = np.abs(Delta).max()
    white = (rng.normal(size=Delta.shape) + 1j * rng.normal(size=Delta.shape)) / np.sqrt(2)
    field = rng.choice([-1, 1]) * Delta @ Delta / size**2
    return Delta + size * (drift * field + scatter * white)


def two_orbitals(baths, levels):
    """Return the one subsystem of two Kanamori orbitals, and how many of its channels are inequivalent."""
    sampled = {str(block): Matsubara(W, Delta) for block, Delta in enumerate(baths)}
    one_body, _ = one_body_of(np.diag(levels), sampled, 2.0)
    (system,) = subsystems(one_body, Interaction.kanamori(2, 2.0, 0.3).tensor, np.zeros((4, 4)), W, 1 / BETA, None)
    return system, sum(source is None for _, source, _ in orbits(system.channels, system.symmetries))


@pytest.mark.parametrize("seed", range(3))
def test_noise_of_four_percent_hides_no_symmetry(seed):
    _, distinct = two_orbitals([noisy(BETHE, 4 * seed + block) for block in range(4)], [-1.0] * 4)
    assert distinct == 1


def test_a_splitting_as_small_as_the_noise_is_still_seen():
    system, distinct = two_orbitals([noisy(BETHE, block) for block in range(4)], [-1.0, -0.985, -1.0, -0.985])
    assert distinct == 2
    assert np.diff(np.diag(system.levels))[0] == pytest.approx(0.015, abs=0.003)


def test_a_noisy_matrix_keeps_its_spins_equal_and_its_couplings_real():
    Delta = BETHE * np.array([[1.0, 0.4], [0.4, 0.7]])
    system, distinct = two_orbitals([noisy(Delta, spin, drift=0.01, scatter=0.003) for spin in (0, 1)], [-1.0] * 4)
    assert distinct == 2 and len(system.channels) == 4 and system.is_real


def test_a_real_difference_that_passes_for_noise_counts_as_an_error():
    system, distinct = two_orbitals([noisy(BETHE * x, k, 0, 0.01) for k, x in enumerate([1, 1.08] * 2)], [-1.0] * 4)
    assert distinct == 1
    assert system.bath_error(W[:1]) >= 0.04 * abs(BETHE[0].item())


@pytest.mark.parametrize("seed", range(3))
def test_noise_makes_no_false_peaks_near_the_fermi_level(seed):
    thin = Matsubara(W, noisy(BETHE, seed, drift=0, scatter=0.01)).thinned()
    _, bath = represent(thin.w, thin.values, thin.noise)
    z = np.linspace(-0.3, 0.3, 61) + 0.005j
    assert bath(z).imag == pytest.approx(Semicircle(0.25, 1.0)(z).imag, rel=0.2)


def anderson(Delta, **options):
    return solve(Impurity.anderson(1.5, -0.5, Matsubara(W, Delta), temperature=1 / BETA), Options(**options))


def test_the_noise_is_in_the_estimate():
    clean, rough = anderson(TWO_BANDS(1j * W)), anderson(noisy(TWO_BANDS(1j * W), 0, drift=0.02))
    error = np.abs(rough.G(1j * W)["up"] / clean.G(1j * W)["up"] - 1).max()
    assert clean.error_estimate < error / 2 < rough.error_estimate < 3 * error


@pytest.mark.validation
def test_the_band_covers_the_spectrum_of_the_clean_bath():
    clean, rough = (anderson(Delta, spectra=True) for Delta in (TWO_BANDS(1j * W), noisy(TWO_BANDS(1j * W), 1)))
    z = np.linspace(-2.5, 2.5, 500) + 1e-6j
    difference = np.abs((rough.G(z)["up"] - clean.G(z)["up"]).imag)
    assert np.mean(difference < rough.G_error(z)["up"]) > 0.95
    assert np.median(rough.G_error(z)["up"] / np.abs(rough.G(z)["up"])) < 0.3
