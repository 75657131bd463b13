"""Two-particle functions against independent results, and their times.

Name sections to run only those. "tprf" and "cthyb" need TRIQS with those programs, and run only when named.
"""

import json
import sys
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parents[1]))
from common import REFERENCE, kanamori
from square_lattice import SquareLattice
from tables import estimate_of, header, row, run_sections, seconds_of, timed

from triqs_vca import VCASolver
from triqs_vca.bath import Matsubara, Poles, Semicircle
from triqs_vca.compat import Gf, n
from triqs_vca.impurity import Impurity, Interaction, solve
from triqs_vca.two_particle import measure

SPINS = ("up", "down")


def difference(found, expected):
    return np.abs(found - expected).max() / np.abs(expected).max()


def connected(G2, G, beta):
    """Subtract both products of G from G2 in the channel "ph". G's window must reach every v + w."""
    count, first = G2.shape[1], (len(G) - G2.shape[1]) // 2
    lines, rest = G[first : first + count], G2.copy()
    rest[len(G2) // 2] -= beta * np.einsum("vba,udc->vuabcd", lines, lines)
    for w, shifted in enumerate(first + np.arange(len(G2)) - len(G2) // 2):
        rest[w] += beta * np.einsum("vu,vda,vbc->vuabcd", np.eye(count), lines, G[shifted : shifted + count])
    return rest


def against_the_reference():
    """Return the measurement on the continuous bath of two_particle.json, and the error of each block's vertex."""
    case = json.loads((REFERENCE / "two_particle.json").read_text())[1]
    bath, beta = Semicircle(**case["semicircles"][0]), case["beta"]
    functions = measure(Impurity.anderson(case["U"], case["eps_f"], bath, temperature=1 / beta))
    found = connected(functions.G2(case["n_bosonic"], case["n_fermionic"]), functions.G(10), beta)
    expected = (np.array(case["connected"][name]) @ [1, 1j] for name in ("up_up", "up_down"))
    return functions, [difference(found[..., 0, 0, spin, spin], values) for spin, values in enumerate(expected)]


def reference():
    functions, errors = against_the_reference()
    row("up-up and up-down", *(f"{error:.2%}" for error in errors), str(functions))


def in_a_field(lattice, h, staggered):
    occupation = lattice.dmft(h, staggered, tolerance=h / 1000)[1].occupation
    return (occupation["up"] - occupation["down"]).item() / (2 * h)


def lattice():
    """chi(0) and chi(pi, pi) of the square lattice, from DMFT in a field and from the dual Bethe-Salpeter equation."""
    header("U, mu - U/2, beta", "chi(0, 0)", "chi(pi, pi)", "estimate", "s")
    for U, mu, beta, n_k, n_fermionic, h in [
        (10, 0, 1, 16, 16, 0.02),
        (4, 0, 4, 64, 32, 0.001),
        (8, -2.5, 10, 128, 32, 0.005),
        (8, -2.5, 40, 400, 128, 0.005),
    ]:
        model = SquareLattice(U, mu, beta, n_k)
        problem, solution = model.dmft()
        functions, seconds = timed(measure, problem, solution)
        chi = model.susceptibility(solution, functions, n_fermionic)
        pairs = [(chi(q, q), in_a_field(model, h, staggered=q > 0)) for q in (0, n_k // 2)]
        cells = (f"{ours:.4g} ({field:.4g})" for ours, field in pairs)
        row(f"{U}, {mu}, {beta}", *cells, estimate_of(functions), seconds_of(seconds))


def bethe(orbitals, U, mu, beta, insulator=False, iterations=25):
    """Return the problem after DMFT on the Bethe lattice with D = 1, at J = U/5. Half filling is at mu = 0."""
    w, unit, solution = np.pi / beta * np.arange(1, max(200, 10 * beta), 2), np.eye(orbitals), None
    z, levels = 1j * w[:, None, None], -(orbitals * U / 2 + mu) * unit
    G = unit * (z / (z * z - U * U / 4) if insulator else 2 / (z + np.sqrt(z - 1) * np.sqrt(z + 1)))
    for _ in range(iterations):
        baths, interaction = dict.fromkeys(SPINS, Matsubara(w, G / 4)), Interaction.kanamori(orbitals, U, U / 5)
        problem = Impurity(dict.fromkeys(SPINS, levels), baths, interaction, temperature=1 / beta)
        solution = solve(problem, previous=solution)
        G, before = solution.G(1j * w)["up"], G
        if np.abs(G - before).max() < 3e-3:
            break
    return problem


def with_spin_response(problem):
    orbitals = problem.sizes["up"]
    S_z = sum(n("up", a) - n("down", a) for a in range(orbitals)) / 2
    return solve(problem, measure_O_tau=(S_z, S_z))


def spin_error(functions, solution):
    """Compare the static susceptibility of S_z with that of the solution's own engine and long bath."""
    chi = functions.chi(1)[0]
    S_z = np.repeat([0.5, -0.5], len(chi) // 2)
    return difference(np.einsum("aabb,a,b", chi, S_z, S_z), solution.chi([0]))


def estimates():
    """The error of the connected part over its estimate, against six bath sites, on the baths of DMFT loops."""
    for name, case in {
        "metal": (2, 0, 20),
        "cold metal": (2, 0, 100),
        "doped": (3, 1, 50),
        "weak coupling": (0.5, 0.3, 200),
        "attractive": (-2, 0.1, 30),
        "insulator": (3.5, 0, 50, True),
        "asymmetric insulator": (3.5, 0.4, 200, True),
    }.items():
        problem = bethe(1, *case)
        solution = with_spin_response(problem)
        (default, seconds), sized = timed(measure, problem, solution), []
        for n_bath in range(2, 7):
            functions = measure(problem, solution, n_bath=n_bath)
            sized.append((connected(functions.G2(2, 12), functions.G(14), case[2]), functions.error_estimate))
        cells = (f"{difference(vertex, sized[-1][0]):.2%} ({estimate:.2%})" for vertex, estimate in sized[:-1])
        row(name, str(case[:3]), *cells, str(default), f"{seconds:.1f} s", f"{spin_error(default, solution):.2%}")


def two_orbitals():
    header("two orbitals", "U, mu from half filling, beta", "spin susceptibility off by", "estimate", "s")
    for name, case in {
        "metal": (2, 0, 10),
        "doped": (2, -1.5, 10),
        "doped, cold": (2, -1.5, 40),
        "insulator": (4, 0, 20, True),
    }.items():
        problem = bethe(2, *case, iterations=4)
        solution = with_spin_response(problem)
        functions, seconds = timed(measure, problem, solution)
        row(
            name,
            str(case[:3])[1:-1],
            f"{spin_error(functions, solution):.1%}",
            estimate_of(functions),
            seconds_of(seconds),
        )


def speed():
    """The whole `solve`, with all four blocks of G2 on 64 x 64 fermionic frequencies, in the doped square lattice."""
    from jobs import quspin

    unit = min(quspin("symmetric", 11, 6)["cpu"] for _ in range(2))
    row("QuSpin, L = 12", f"{unit:.1f} s")
    problem, solution = SquareLattice(8, -2.5, 10, 128).dmft()

    def seconds(**keywords):
        S = VCASolver(10, [(name, 1) for name in SPINS])
        z = np.array([complex(point) for point in S.G0_iw.mesh])
        for name, g0 in S.G0_iw:
            g0.data[:] = 1 / (z[:, None, None] - problem.levels[name] - solution.Delta(z)[name])
        return timed(S.solve, kanamori(1, 8, 0), thermal=True, measure_G2_n_fermionic=32, verbosity=0, **keywords)[1]

    row("without G2", f"{min(seconds() for _ in range(3)):.2f} s")
    for count in (1, 30):
        best = min(seconds(measure_G2_iw_ph=True, measure_G2_n_bosonic=count) for _ in range(3))
        row(f"{2 * count - 1} bosonic", f"{best:.2f} s", f"{best / (2 * count - 1) / unit:.3f} of QuSpin's for each")
    for name, orbitals in {"t2g atom": 3, "d atom": 5}.items():
        levels, baths = (dict.fromkeys(SPINS, x) for x in (-orbitals * np.eye(orbitals), Poles.none(orbitals)))
        atom = Impurity(levels, baths, Interaction.kanamori(orbitals, 2, 0.3), temperature=0.1)
        row(name, f"{timed(measure, atom)[1]:.1f} s")


def susceptibilities_by_tprf(windows):
    """Yield each window and chi(q = 0) of TPRF's tutorial, from its dual and its plain Bethe-Salpeter equation."""
    from triqs_tprf.bse import solve_lattice_bse, solve_local_bse
    from triqs_tprf.chi_from_gg2 import chi0_from_gg2_PH, chi_from_gg2_PH
    from triqs_tprf.dbse import impurity_reducible_vertex_F, solve_lattice_dbse
    from triqs_tprf.lattice import lattice_dyson_g_w, lattice_dyson_g_wk
    from triqs_tprf.tight_binding import TBLattice

    hoppings = dict.fromkeys([(1, 0), (-1, 0), (0, 1), (0, -1)], -np.eye(2))
    H = TBLattice([(1, 0, 0), (0, 1, 0)], hoppings, [(0, 0, 0)] * 2, list(SPINS))
    e_k, S = H.fourier(H.get_kmesh((16, 16, 1))), VCASolver(1, [(name, 1) for name in SPINS], n_iw=200)
    Sigma, S_z = Gf(mesh=S.G_iw.mesh, target_shape=[2, 2]), np.diag([0.5, -0.5])
    Sigma << 5
    for is_last in [False] * 8 + [True]:
        for _, g0 in S.G0_iw:
            g0.data[:] = 1 / (1 / lattice_dyson_g_w(5, e_k, Sigma).data[:, :1, :1] + Sigma.data[:, :1, :1])
        S.solve(kanamori(1, 10, 0), thermal=True, measure_G2_iw_ph=is_last, measure_G2_n_bosonic=1, verbosity=0)
        Sigma.data[:] = S.Sigma_iw["up"].data * np.eye(2)
    g_wk = lattice_dyson_g_wk(5, e_k, Sigma)
    for n_fermionic in windows:
        g_w, g2_wnn, L_wn, chi_imp_w = S.tprf_inputs(n_fermionic=n_fermionic)
        dual = solve_lattice_dbse(g_wk, impurity_reducible_vertex_F(g_w, g2_wnn), L_wn, chi_imp_w)
        plain = solve_lattice_bse(g_wk, solve_local_bse(chi0_from_gg2_PH(g_w, g2_wnn), chi_from_gg2_PH(g_w, g2_wnn)))
        yield n_fermionic, *(2 * np.einsum("abcd,ab,cd", chi.data[0, 0], S_z, S_z).real for chi in (dual, plain[0]))


def tprf():
    for n_fermionic, *values in susceptibilities_by_tprf((4, 8, 16, 32)):
        row("TPRF", str(n_fermionic), *(f"{value:.5f}" for value in values))


def cthyb():
    """Two mixed Kanamori orbitals: the r.m.s. difference from CT-HYB, and half of that between two of its runs.

    The hybridization mixes the orbitals too, since CT-HYB cannot measure the elements that it does not connect.
    """
    from triqs_cthyb import Solver

    names, pair = ("G2_iw_ph", "G2_iw_pp", "G2_iw"), ("up", "down")
    keywords = {f"measure_{name}": True for name in names} | {"measure_G2_blocks": {pair}, "verbosity": 0}
    keywords |= {"measure_G2_n_bosonic": 2, "measure_G2_n_fermionic": 2, "n_cycles": 50_000, "n_warmup_cycles": 1000}

    def solved(kind, **more):
        S = kind(beta=10, gf_struct=[(name, 2) for name in SPINS], n_iw=200)
        z = np.array([complex(point) for point in S.G0_iw.mesh])
        Delta = Semicircle(np.array([[0.25, 0.1], [0.1, 0.2]]), 1)(z)
        for _, g0 in S.G0_iw:
            g0.data[:] = np.linalg.inv(z[:, None, None] * np.eye(2) + [[1.0, 0.2], [0.2, 0.7]] - Delta)
        S.solve(h_int=kanamori(2, 1.5, 0.3), **keywords, **more)
        return S

    for order in ("block_order::AABB", "block_order::ABBA"):
        ours, seconds = timed(solved, VCASolver, measure_G2_block_order=order)
        runs = [solved(Solver, measure_G2_block_order=order, random_seed=seed) for seed in (1, 2)]
        for name in names:
            G2, first, second = (getattr(S, name)[pair].data for S in (ours, *runs))
            off, noise = (np.linalg.norm(x) / np.linalg.norm(G2) / 2 for x in (first + second - 2 * G2, first - second))
            row("CT-HYB", order, name, f"{off:.1%}", f"noise {noise:.1%}", str(ours.two_particle), f"{seconds:.0f} s")


if __name__ == "__main__":
    run_sections([reference, lattice, estimates, two_orbitals, speed], [tprf, cthyb])
