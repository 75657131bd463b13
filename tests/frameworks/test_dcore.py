"""The real DCore with this solver agrees with the same loop written by hand. These tests skip without DCore."""

import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pytest
from pytest import approx

from triqs_vca import VCASolver
from triqs_vca.compat import c, c_dag, n

pytestmark = pytest.mark.skipif(find_spec("dcore") is None, reason="DCore is not installed")

BETA, N_IW, N_K, MIXING = 20.0, 200, 40, 0.6
W = np.linspace(-3, 3, 61)

INPUT = f"""
[model]
{{lattice}}
{{model}}
[system]
beta = {BETA}
n_iw = {N_IW}
fix_mu = True
mu = {{mu}}
no_tail_fit = True
[impurity_solver]
{{solver}}
[control]
max_step = {{steps}}
sigma_mix = {MIXING}
[post]
dir_post = results
[post.anacont]
omega_min = {W[0]}
omega_max = {W[-1]}
Nomega = {len(W)}
"""


BETHE, HUBBARD = f"lattice = bethe\nt = 0.5\nnk = {N_K}", "kanamori = [(2.0, 0.0, 0.0)]"


def run_dcore(folder, *, lattice=BETHE, model=HUBBARD, solver="", name="VCA", mu=0.7, steps=1, ranks=1):
    text = INPUT.format(lattice=lattice, model=model, solver=f"name = {name}\n{solver}", mu=mu, steps=steps)
    (folder / "input.ini").write_text(text)
    prepare = "from dcore.dcore_pre import run; run()"
    subprocess.run([sys.executable, "-c", prepare, "input.ini"], cwd=folder, check=True, capture_output=True)
    command = [sys.executable, "-m", "triqs_vca.frameworks.dcore_command", "--np", str(ranks), "input.ini"]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


def by_hand(potentials, h_int, mu, steps, **options):
    """Return the mixed Sigma by block and the solver, after iterating on DCore's discretised Bethe lattice."""
    energies = (2 * np.arange(N_K) + 1 - N_K) / N_K
    weights = np.sqrt(1 - energies**2) / np.sqrt(1 - energies**2).sum()
    structure = [(name, len(matrix)) for name, matrix in potentials.items()]
    S = VCASolver(BETA, structure, n_iw=N_IW, w_min=W[0], w_max=W[-1], n_w=len(W))
    z = 1j * np.pi / BETA * (2 * np.arange(-N_IW, N_IW) + 1)[:, None, None]
    Sigma = dict.fromkeys(potentials, 0)
    for step in range(steps):
        for name, potential in potentials.items():
            shifted = [(z + mu - energy) * np.eye(len(potential)) - potential - Sigma[name] for energy in energies]
            G_loc = np.tensordot(weights, np.linalg.inv(shifted), 1)
            S.G0_iw[name].data[:] = np.linalg.inv(np.linalg.inv(G_loc) + Sigma[name])
        S.solve(h_int, verbosity=0, **options)
        mixing = MIXING if step else 1
        Sigma = {name: mixing * g.data + (1 - mixing) * Sigma[name] for name, g in S.Sigma_iw}
    return Sigma, S


def assert_agreement(folder, Sigma, S):
    """The two loops differ by round-off, which the bath's fit may amplify up to its own tolerance."""
    matsubara, real = np.load(folder / "dcore_sigma_iw.npz"), np.load(folder / "results" / "sigma_w.npz")
    assert real["omega"] == approx(W)
    for number, name in enumerate(Sigma):
        on_real_axis = S.Sigma_w[name].data
        assert np.abs(matsubara[f"data{number}"] - Sigma[name]).max() < 1e-4
        assert np.abs(real[f"data{number}"] - on_real_axis).max() < 1e-2 * np.abs(on_real_axis).max()


def test_loop_agrees_with_one_written_by_hand(tmp_path):
    result = run_dcore(tmp_path, solver="thermal{bool} = True\neffort{float} = 0.8", steps=3)
    assert result.returncode == 0, result.stderr
    h_int, options = 2 * n("up", 0) * n("down", 0), {"thermal": True, "effort": 0.8}
    Sigma, S = by_hand(dict.fromkeys(["up", "down"], np.zeros((1, 1))), h_int, 0.7, 3, **options)
    S.solve(h_int, spectra=True, verbosity=0, **options)
    assert_agreement(tmp_path, Sigma, S)


def kanamori(up, down, U, J):
    h_int = sum(U * n(*a) * n(*b) for a, b in zip(up, down))
    for a, b in ((0, 1), (1, 0)):
        h_int += (U - 2 * J) * n(*up[a]) * n(*down[b])
        h_int += (U - 3 * J) / 2 * (n(*up[a]) * n(*up[b]) + n(*down[a]) * n(*down[b]))
        h_int -= J * c_dag(*up[a]) * c(*down[a]) * c_dag(*down[b]) * c(*up[b])
        h_int += J * c_dag(*up[a]) * c_dag(*down[a]) * c(*down[b]) * c(*up[b])
    return h_int


@pytest.mark.filterwarnings("ignore::triqs_vca.VCAWarning")
@pytest.mark.parametrize("spin_orbit", [False, True])
def test_two_mixed_orbitals_with_a_basis_rotation(spin_orbit, tmp_path):
    field, x, y = np.array([[0.1, 0.15], [0.15, -0.1]]), np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]])
    if spin_orbit:
        potentials = {"ud": np.kron(np.eye(2), field) + 0.2 * np.kron(x, y)}
        up, down = [("ud", 0), ("ud", 1)], [("ud", 2), ("ud", 3)]
    else:
        potentials = {"up": field, "down": field + np.diag([0.05, 0])}
        up, down = [("up", 0), ("up", 1)], [("down", 0), ("down", 1)]
    elements = np.ndenumerate(np.array(list(potentials.values()), complex))
    (tmp_path / "potential").write_text("".join(f"{s} {a} {b} {v.real} {v.imag}\n" for (s, a, b), v in elements))
    model = (
        f"norb = 2\nspin_orbit = {spin_orbit}\nkanamori = [(1.0, 0.6, 0.2)]\n"
        "local_potential_matrix = {0: 'potential'}"
    )
    solver = "basis_rotation = Hloc\nn_bath{int} = 1\nmethod{str} = cpt\nthermal{bool} = False"
    result = run_dcore(tmp_path, model=model, solver=solver, steps=2, ranks=1 + spin_orbit)
    assert result.returncode == 0, result.stderr
    assert "by exact diagonalisation with 1 bath site" in result.stdout
    Sigma, S = by_hand(potentials, kanamori(up, down, 1.0, 0.2), 0.7, 2, n_bath=1, method="cpt")
    assert all(np.abs(values[:, 0, -1]).max() > 1e-2 for values in Sigma.values())
    assert_agreement(tmp_path, Sigma, S)


def test_each_shell_gets_its_own_self_energy(tmp_path):
    """Two separate chains, of which only the second interacts."""
    hoppings = [f"{x} 0 0 {a} {b} {-0.5 * abs(x) * (a == b)} 0" for x in (-1, 0, 1) for b in (1, 2) for a in (1, 2)]
    (tmp_path / "dcore_hr.dat").write_text("\n".join(["chains", "2", "3", "1 1 1", *hoppings, ""]))
    lattice = f"lattice = wannier90\nncor = 2\nnorb = 1, 1\nnk0 = {N_K}\nnk1 = 1\nnk2 = 1"
    model = "kanamori = [(0.0, 0.0, 0.0), (1.0, 0.0, 0.0)]"
    result = run_dcore(tmp_path, lattice=lattice, model=model, solver="thermal = true", mu=0.5, steps=2)
    assert result.returncode == 0, result.stderr
    real = np.load(tmp_path / "results" / "sigma_w.npz")
    assert np.abs([real["data0"], real["data1"]]).max() < 1e-10
    assert real["data2"] == approx(real["data3"]) and real["data2"].imag.min() < -0.01


def test_a_d_shell_is_solved_at_the_temperature_of_the_loop(tmp_path):
    model = "norb = 5\nkanamori = [(4.0, 2.6, 0.7)]"
    result = run_dcore(tmp_path, model=model, solver="thermal = true\neffort{float} = 0.1", mu=1.0)
    assert result.returncode == 0, result.stderr
    assert "selected engine" in result.stdout and f"T = {1 / BETA:g}" in result.stdout


def test_warnings_reach_the_user(tmp_path):
    result = run_dcore(tmp_path, solver="n_bath{int} = 0", mu=1.0)
    assert result.returncode == 0 and "VCAWarning" in result.stderr


@pytest.mark.parametrize(
    ("settings", "message"), [({"solver": "nbath{int} = 3"}, "Did you mean 'n_bath'"), ({"name": "null"}, "name = VCA")]
)
def test_bad_input_is_named(settings, message, tmp_path):
    result = run_dcore(tmp_path, **settings)
    assert result.returncode and message in result.stderr
