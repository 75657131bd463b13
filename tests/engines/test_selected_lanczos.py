"""The selected engine's block Lanczos runs against dense matrices."""

import numpy as np
import pytest
from pytest import approx
from scipy.linalg import eigvals_banded
from scipy.sparse import csr_array

from triqs_vca.engines.selected_ci.hamiltonian import Matrix
from triqs_vca.engines.selected_ci.lanczos import block_lanczos


@pytest.mark.parametrize("seed", range(6))
def test_a_run_that_exhausts_a_small_space_finds_no_level_below_the_lowest(seed):
    """The seeds hardly reach half of the levels, so the run's last directions come from a cancellation."""
    random = np.random.default_rng(seed)
    levels = np.geomspace(0.003, 3, 24)
    states = np.linalg.qr(random.normal(size=(24, 24)))[0]
    H = states * levels @ states.T
    seeds = states @ (random.normal(size=(24, 4)) * random.permutation(np.repeat([1, 3e-6], 12))[:, None])
    seeds /= np.linalg.norm(seeds, axis=0)
    lower = csr_array(np.tril(H, -1))
    matrix = Matrix(np.diag(H).copy(), lower.indptr.astype(np.int64), lower.indices.astype(np.int32), lower.data, True)

    run, _ = block_lanczos(matrix, list(seeds.T), w=0.001, checks=np.eye(4), steps=40)

    assert eigvals_banded(run.band, lower=True).min() == approx(levels[0], rel=1e-6)
