"""The parts of the open cluster, against dense matrices and closed forms."""

import numpy as np
import pytest
from pytest import approx
from scipy import sparse
from scipy.linalg import null_space

from triqs_vca.bath import Semicircle
from triqs_vca.transport import Lead
from triqs_vca.transport.biased_dot import BiasedDot
from triqs_vca.transport.damped_bath import BathFits, DampedBath
from triqs_vca.transport.liouvillian import BothSpins, dimension, spin_states
from triqs_vca.transport.open_cluster import solve_cluster
from triqs_vca.transport.two_sided_lanczos import resolvents

BAND = Semicircle(2.5, 10)
LEADS = (Lead(BAND, 0.7, 0.1), Lead(Semicircle(1, 6, 1), -0.4, 0.3))


def lindblad_functions(U, levels, site, hopping, loss, gain, w):
    """Return G and G^< of both spins for a dot and one damped site, from the master equation in their Fock space."""
    lower, parity = np.array([[0, 1], [0, 0]]), np.diag([1, -1])
    modes = []
    for mode in range(4):
        factors = [parity] * mode + [lower] + [np.eye(2)] * (3 - mode)
        modes.append(np.kron(np.kron(factors[0], factors[1]), np.kron(factors[2], factors[3])))
    dots, sites = modes[:2], modes[2:]
    H = U * dots[0].T @ dots[0] @ dots[1].T @ dots[1]
    for level, d, c in zip(levels, dots, sites):
        H = H + level * d.T @ d + site * c.T @ c + hopping * (d.T @ c + c.T @ d)
    jumps = [np.sqrt(2 * loss) * c for c in sites] + [np.sqrt(2 * gain) * c.T for c in sites]
    damped = H - 0.5j * sum(J.T @ J for J in jumps)
    one = np.eye(16)
    drift = np.kron(damped, one) - np.kron(one, damped.conj())
    refill = 1j * sum(np.kron(J, J) for J in jumps)
    rho = null_space(drift + refill).reshape(16, 16)
    rho /= np.trace(rho)

    functions = []
    for d in dots:
        seeds = np.c_[(d.T @ rho).ravel(), (rho @ d.T).ravel()]
        # The jumps change sign for an operator that is odd in the fermions.
        parts = [d.T.ravel() @ np.linalg.solve(x * np.eye(256) - drift + refill, seeds) for x in w]
        greater, lesser = np.transpose(parts)
        functions.append((greater + lesser, -lesser.imag))
    return functions


def test_full_depth_is_the_lindblad_equation():
    U, site, hopping, loss, gain = 2.5, 0.4, 0.8, 0.5, 0.2
    dot = BiasedDot(U, -1.0, LEADS, B=0.6)
    width = loss + gain
    residues = hopping**2 * np.array([[1, (loss - gain) / width]], complex)
    bath = DampedBath(np.array([site - 1j * width]), residues, np.zeros(2, complex), 0.0)
    cluster = solve_cluster(dot, bath, depth=4)

    w = np.linspace(-3, 3, 7)
    Delta = hopping**2 / (w - site + 1j * width)
    exact = lindblad_functions(U, dot.levels, site, hopping, loss, gain, w)
    for sigma, level, (G, lesser) in zip(cluster.sigmas, dot.levels, exact):
        assert sigma.retarded(w) == approx(w - level - Delta - 1 / G, abs=3e-4)
        assert sigma.inflow(w) == approx(lesser / np.abs(G) ** 2 + Delta.imag * gain / width, abs=3e-4)


def test_fit_converges_to_both_hybridizations():
    dot = BiasedDot(3.0, -1.0, LEADS, 0.0)
    fits = BathFits(dot)
    assert np.all(np.diff([fits[sites].misfit for sites in range(1, 10)]) < 0)
    w = np.linspace(-2, 2, 81)
    rates = [-lead.bath(w + 1e-12j).imag.ravel() for lead in LEADS]
    keldysh = sum(rate * np.tanh((w - lead.mu) / (2 * lead.temperature)) for rate, lead in zip(rates, LEADS))
    assert fits[9](w)[:, 0] == approx(dot.Delta(w + 1e-12j), abs=0.01)
    assert -fits[9](w)[:, 1].imag == approx(keldysh, abs=0.01)


@pytest.mark.parametrize(("sites", "depth"), [(1, 4), (3, 2), (4, 5)])
def test_dimension_counts_the_states(sites, depth):
    states = spin_states(sites, depth, 0)
    assert dimension(sites, depth) == len(BothSpins(states, states, depth).pairs[0])


def test_lanczos_gives_the_resolvent():
    random = np.random.default_rng(0)
    matrix = np.diag(random.normal(size=200) - 1j) + 0.02 * random.normal(size=(200, 200))
    probes = random.normal(size=(2, 200)) + 0j
    left = probes[0] / (probes[0] @ probes[0])
    *_, resolvent = resolvents(sparse.csr_array(matrix), left, probes, 80)
    exact = left @ np.linalg.solve(0.3 * np.eye(200) - matrix, probes.T)
    assert resolvent(np.array([0.3])).ravel() == approx(exact, abs=1e-8)
