import numpy as np
import pytest
from cases import GAPPED, TWO_BANDS, deviation, flat_band, matsubara, random_unitary, star
from pytest import approx
from scipy.integrate import quad

from triqs_vca.bath import Density, Matsubara, Poles, Semicircle, Sum
from triqs_vca.bath.chain import Chain
from triqs_vca.bath.fit.real_levels import FitTarget, fit_bath
from triqs_vca.bath.input.axes import Lehmann, from_real_axis
from triqs_vca.bath.input.samples import represent
from triqs_vca.numerics.linalg import damping

MATRIX = Sum([Semicircle([[0.2, 0.1j], [-0.1j, 0.1]], 1, 0.5), Semicircle([[0.1, 0.1], [0.1, 0.1]], 0.5, -0.3)])


def represented(bath, level, beta=50, count=1025):
    w = matsubara(beta, count)
    thin = Matsubara(w, level * np.eye(bath.size) + bath(1j * w)).thinned()
    return represent(thin.w, thin.values, thin.noise)


def test_density_is_its_hilbert_transform_near_and_far():
    nodes, rho = np.array([-1, 0, 1e-4, 2.0]), np.array([0, 1, 3, 0.5])
    for z in (0.5 + 0.1j, 1e5j):
        exact = quad(lambda e, z=z: np.interp(e, nodes, rho) / (z - e), -1, 2, points=nodes[1:3], complex_func=True)[0]
        assert Density(nodes, rho[:, None, None])(np.array([z]))[0, 0, 0] == approx(exact, rel=1e-9)


@pytest.mark.parametrize(("beta", "count"), [(10, 1025), (100, 120), (2000, 1025)])
def test_semicircle_is_recognised(beta, count):
    level, bath = represented(Semicircle(0.45, 1.6, 0.5), -1.3, beta, count)
    assert (level.item(), bath.V2.item(), bath.D, bath.centre) == approx((-1.3, 0.45, 1.6, 0.5), rel=1e-9)


def test_discrete_bath_is_recognised():
    rng = np.random.default_rng(1)
    poles = Poles(np.array([-1.1, -0.2, 0.3, 0.9]), rng.normal(size=(2, 4, 2)) @ [0.3, 0.3j])
    level, bath = represented(poles, 0.7)
    assert bath.energies == approx(poles.energies, abs=1e-9)
    assert level == approx(0.7 * np.eye(2), abs=1e-10)


@pytest.mark.parametrize("bath", [flat_band(1, 0.1), TWO_BANDS, MATRIX], ids=["flat", "two bands", "matrix"])
def test_continuation_is_causal_and_right_below_the_mesh(bath):
    level, found = represented(bath, 0.3)
    below = 1j * np.geomspace(1e-6, 0.06, 20)
    assert level == approx(0.3 * np.eye(bath.size), abs=1e-6)
    assert deviation(found(below), bath(below)) < 0.01
    assert np.linalg.eigvalsh(damping(found(np.linspace(-3, 3, 101) + 1e-6j))).min() > -1e-12


def test_continuation_keeps_a_gap():
    assert abs(represented(GAPPED, 0)[1](np.array([1e-9j])).item()) < 1e-6


def test_chain_of_a_flat_band_has_legendre_hoppings():
    hoppings = [h.item() for h in Chain.of(flat_band(1, 0.1), 6).hoppings]
    assert hoppings == approx([np.sqrt(0.2 / np.pi)] + [k / np.sqrt(4 * k * k - 1) for k in range(1, 6)])


def test_imaginary_time_of_a_single_level():
    beta, tau = 400, np.array([0, 0.01, 30, 400])
    transform = Lehmann.of_function(star([0.02], [1.0]), beta, top=5)
    assert transform.at_times(tau).ravel() == approx(-np.exp(-0.02 * tau) / (1 + np.exp(-8)), abs=1e-9)
    for l, coefficient in enumerate(transform.legendre(4).ravel()):
        P = np.polynomial.Legendre.basis(l, domain=(0, beta))
        exact = quad(lambda t, P=P: -P(t) * np.exp(-0.02 * t) / (1 + np.exp(-8)), 0, beta)[0]
        assert coefficient == approx(np.sqrt(2 * l + 1) * exact, abs=1e-7)


def test_logarithmic_real_grid_with_a_constant():
    half = np.geomspace(1e-6, 3, 1500)
    w, z = np.r_[-half[::-1], half], np.array([1e-4j, 0.1j, 1j])
    level, bath, doubts = from_real_axis(w, 0.25 + TWO_BANDS(w + 1e-14j), "Delta_w")
    assert not doubts and level.item() == approx(0.25, abs=1e-4)
    assert deviation(bath(z), TWO_BANDS(z)) < 1e-3


def test_fit_is_exactly_symmetric_and_holds_a_level_at_zero():
    poles = Chain.of(fit_bath(FitTarget(Semicircle(0.1, 2), 7, 1, np.eye(1), 20, 1), 1e-3).poles, 7).poles()
    assert len(poles) == 7 and poles.energies[3] == 0
    assert poles.energies == approx(-poles.energies[::-1], abs=1e-14)
    assert poles.weights == approx(poles.weights[::-1], rel=1e-11)


def test_fit_finds_the_global_minimum_and_drops_spare_sites():
    bath = star([-2, -0.5, -0.03], [0.3, 0.2, 0.05])
    assert np.sort(fit_bath(FitTarget(bath, 5, 0, None, 20, 1), 1e-2).poles.energies) == approx(bath.energies, abs=1e-5)


def test_matrix_fit_rotates_with_the_bath():
    R, z = random_unitary(np.random.default_rng(2), 2), np.array([0.01j, 1j])
    plain, turned = (fit_bath(FitTarget(b, 3, 2, None, 20, 1), 0.03).poles for b in (MATRIX, MATRIX.transformed(R)))
    assert deviation(turned(z), plain.transformed(R)(z)) < 1e-5


@pytest.mark.parametrize("beta", [10, 20, 50])
def test_a_wide_gap_is_seen_from_a_coarse_mesh(beta):
    bands = Sum([Semicircle(0.12, 1, 1.3), Semicircle(0.12, 1, -1.3)])
    found = represented(bands, 0, beta)[1]
    assert abs(found(np.array([1e-9j])).item()) < abs(bands(np.array([1j * np.pi / beta])).item()) / 20
