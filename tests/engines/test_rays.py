"""The selected engine with a complex bath, against a dense resolvent of the same symmetric Hamiltonian."""

from functools import reduce

import numpy as np
from pytest import approx

from triqs_vca.bath import Semicircle
from triqs_vca.bath.fit.complex_levels import ComplexBath, fit_complex_bath
from triqs_vca.engines import Reference, Request
from triqs_vca.engines.selected_ci.rays import solve_on_rays
from triqs_vca.impurity import Interaction
from triqs_vca.model.atom import Atom
from triqs_vca.numerics.poles import Poles


def test_nine_complex_poles_make_a_continuum():
    bath, z = Semicircle(0.25, 1), np.outer([1 + 0.3j, -1 + 0.3j], np.geomspace(0.1, 5, 50)).ravel()
    assert fit_complex_bath(bath, 9, True, 0.05, 1.0)(z) == approx(bath(z), rel=0.03)


def test_sigma_equals_that_of_the_dense_hamiltonian():
    U, level, z = 2.0, -0.7, np.array([0.05j, 0.4 + 0.1j, 2 + 0.3j])
    one = fit_complex_bath(Semicircle(0.25, 1), 3, True, 0.1, 1.0)
    real = Poles(np.tile(one.real.energies, 2), np.kron(np.eye(2), one.real.amplitudes))
    bath = ComplexBath(np.tile(one.energies, 2), np.kron(np.eye(2), one.amplitudes), real)
    reference = Reference(Atom(level * np.eye(2), Interaction.kanamori(1, U, 0).tensor), real)
    found = solve_on_rays(reference, bath, U / 2, Request())

    sign, lower = np.diag([1.0, -1]), np.array([[0.0, 1], [0, 0]])
    c = np.array([reduce(np.kron, [sign] * a + [lower] + [np.eye(2)] * (7 - a)) for a in range(8)])
    h = np.block([[level * np.eye(2), bath.amplitudes], [bath.amplitudes.T, np.diag(bath.energies)]])
    H = sum(h[a, b] * c[a].T @ c[b] for a, b in np.argwhere(h)) + U * c[0].T @ c[0] @ c[1].T @ c[1]
    energies, states = np.linalg.eig(H)
    ground, unit = states[:, energies.real.argmin()], np.eye(len(H))
    H, ground = H - energies[energies.real.argmin()] * unit, ground / np.sqrt(ground @ ground)
    added, removed = c[0].T @ ground, c[0] @ ground
    G = np.array(
        [added @ np.linalg.solve(x * unit - H, added) + removed @ np.linalg.solve(x * unit + H, removed) for x in z]
    )
    unphysical = 1j * U * (removed @ removed).imag  # The engine keeps the real part of the Hartree term alone.
    assert found.self_energy(z)[:, 0, 0] == approx(z - level - one(z).ravel() - 1 / G - unphysical, abs=1e-5)
