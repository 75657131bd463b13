"""Stored CT-HYB runs, solved again from their own `G0_iw`."""

import numpy as np
import pytest
from cases import REFERENCE, operator_of, rough
from dense import kanamori_tensor
from pytest import approx

from triqs_vca import VCASolver
from triqs_vca.compat import HDFArchive, n

MODELS = {
    "siam_symmetric": (0.8, 0),
    "siam_mixed_valence": (2.0, 0),
    "warm_siam": (1.2, 0),
    "warm_2orb": (2.4, 0.5),
    "kanamori_2orb": (2.0, 0.3),
    "kanamori_3orb": (4.0, 0.65),
}


def compared(name, **keywords):
    """Return the solver, the archive, and by frequency the relative miss of G beyond two error bars."""
    with HDFArchive(str(REFERENCE / f"cthyb_{name}.h5"), "r") as archive:
        stored = {key: archive[key] for key in archive.keys()}  # noqa: SIM118
    G0, half = stored["G0_iw"], len(stored["G0_iw"].mesh) // 2
    blocks = sorted(G0.indices, key=lambda block: (block.startswith("down"), block))
    solver = VCASolver(G0.mesh.beta, [(block, 1) for block in G0.indices], n_iw=half)
    solver.G0_iw << G0
    S_z = sum((0.5 - block.startswith("down")) * n(block, 0) for block in blocks)
    h_int = operator_of(kanamori_tensor(len(blocks) // 2, *MODELS[name]), [(block, 0) for block in blocks])
    solver.solve(h_int, verbosity=0, measure_O_tau=(S_z, S_z) if "szsz" in stored else None, **keywords)
    functions = solver.G_iw, stored["G_iw"], stored["G_iw_error"]
    ours, theirs, bars = (np.array([f[block].data.ravel()[half:][:20] for block in blocks]) for f in functions)
    return solver, stored, ((abs(ours - theirs) - 2 * abs(bars)) / abs(theirs)).max(axis=0)


@pytest.mark.validation
@pytest.mark.parametrize("name", list(MODELS)[:5])
def test_at_cthybs_temperature_G_agrees_from_the_first_frequency(name):
    solver, stored, miss = compared(name, thermal=True)
    assert miss.max() < 0.005
    if "szsz" in stored:
        found = np.interp(stored["tau"], np.linspace(0, solver.beta, solver.n_tau), solver.O_tau.data.real)
        assert found == approx(stored["szsz"], rel=0.03)


@pytest.mark.parametrize(("name", "filling"), [("kanamori_2orb", [0.352, 0.294]), ("kanamori_3orb", [0.196] * 3)])
def test_at_zero_temperature_G_agrees_from_the_second_frequency(name, filling):
    solver, _, miss = compared(name)
    assert miss[1:].max() < 0.01
    assert [solver.solution.occupation[f"up_{a}"][0] for a in range(len(filling))] == approx(filling, abs=0.005)


@rough
@pytest.mark.parametrize("name", ["kanamori_2orb", "kanamori_3orb"])
def test_one_bath_site_would_not_pass(name):
    assert compared(name, n_bath=1)[2][1:].max() > 0.01
