"""A Lanczos run's Green's function is that of its band matrix."""

import numpy as np
import pytest
from pytest import approx

from triqs_vca.engines.projection import LanczosRun

Z = np.array([0.1j, 1 + 0.2j])


@pytest.mark.parametrize(("imaginary", "is_hermitian"), [(0, True), (1j, True), (1j, False)])
@pytest.mark.parametrize(("dimension", "diagonals", "first_block"), [(20, 6, 3), (3, 6, 3), (5, 1, 5)])
def test_against_the_dense_inverse(imaginary, is_hermitian, dimension, diagonals, first_block):
    random = np.random.default_rng(0)
    band, start = (
        random.normal(size=(*shape, 2)) @ [1, imaginary] for shape in ((diagonals, dimension), (first_block, 4))
    )
    band[0] = band[0].real
    below = sum(
        (np.diag(band[k, : dimension - k], -k) for k in range(1, min(diagonals, dimension))), 0 * np.diag(band[0])
    )
    bra = np.conj if is_hermitian else np.asarray
    resolvent = np.linalg.inv(Z[:, None, None] * np.eye(dimension) - np.diag(band[0]) - below - bra(below).T)
    expected = bra(start).T @ resolvent[:, :first_block, :first_block] @ start
    assert LanczosRun(band, start, True)(Z, is_hermitian) == approx(expected, abs=1e-11)
