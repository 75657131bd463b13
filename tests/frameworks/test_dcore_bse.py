"""What the worker hands to DCore's Bethe-Salpeter step, in the conventions of ChiQ. This needs neither program."""

import json

import numpy as np
import pytest
from cases import matsubara
from pytest import approx

from triqs_vca.frameworks import dcore_worker

BETA, N_IW = 2.0, 50
LEVELS = np.array([[0.3, 0.2 + 0.4j], [0.2 - 0.4j, -0.1]])


def results(folder, **options):
    z = 1j * np.r_[-matsubara(BETA, N_IW)[::-1], matsubara(BETA, N_IW)]
    G0 = np.linalg.inv(z[:, None, None] * np.eye(2) - LEVELS)
    np.savez(folder / "problem.npz", beta=BETA, U=np.zeros((2,) * 4), blocks=["ud"], G0=[G0])
    (folder / "request.json").write_text(json.dumps({"options": options, "previous": None, "window": [2, 3]}))
    dcore_worker.main(folder)
    return np.load(folder / "matsubara.npz")


def test_free_complex_atom_gives_the_bubble_of_chiq(tmp_path):
    """X_ijkl less DCore's G_ji(v) G_kl(v') at w = 0 is -delta(v, v') G_ki(v) G_jl(v + w)."""
    found = results(tmp_path, thermal="True")
    G, shifted = (found["G_ud"][N_IW - 3 + m : N_IW + 3 + m] for m in (0, 1))
    static, first = (-np.einsum("vu,vki,vjl->ijklvu", np.eye(6), G, line) for line in (G, shifted))
    assert found["X_loc"][:, :, :, :, 0] - np.einsum("vji,ukl->ijklvu", G, G) == approx(static, abs=1e-8)
    assert found["X_loc"][:, :, :, :, 1] == approx(first, abs=1e-8)
    energies, U = np.linalg.eigh(LEVELS)
    f = 1 / (1 + np.exp(BETA * energies))
    lindhard = -(f[:, None] - f) / (2j * np.pi / BETA + energies[:, None] - energies)
    expected = np.einsum("km,im,jn,ln,mn->ijkl", U, U.conj(), U, U.conj(), lindhard)
    assert found["chi_loc"][..., 1] == approx(expected, abs=1e-7)


def test_loop_at_zero_temperature_is_refused(tmp_path):
    with pytest.raises(ValueError, match="Set thermal"):
        results(tmp_path)
