"""Retarded interactions: the error against CT-SEG, and the time beside that of the static problem.

With the argument `truths` it runs CT-SEG, which must be installed, for the cases of `MORE` that are not stored yet.
Any other arguments name cases.
"""

import json
import sys
import time
import warnings

import monte_carlo
import numpy as np
import retarded_set
from tables import estimate_of, header, row, seconds_of

from triqs_vca import Solver
from triqs_vca.compat import Operator, SemiCircular, n

BETHE = [[0.25, 1, 0]]
HUBBARD_BANDS = [[0.05, 0.3, 0], [0.1, 0.7, -1.3], [0.1, 0.7, 1.2]]
T2G = [[0.45, 1.6, 0.5]]


def case(
    name, beta, orbitals, U, J, screened_level, semicircles, modes=(), ohmic=None, spin_modes=(), seconds=24, **more
):
    """Return a case whose U and level are given as they are after screening."""
    entry = {"name": name, "beta": beta, "orbitals": orbitals, "J": J, "semicircles": semicircles}
    entry |= {"modes": list(modes), "ohmic": ohmic, "spin_modes": list(spin_modes), "cpu_seconds": seconds} | more
    screening = retarded_set.D0(entry, np.zeros(1))[0]
    return entry | {"U": round(U - screening[0, -1], 6), "level": round(screened_level - screening[0, 0] / 2, 6)}


MORE = [
    case("slow_phonon", 40, 1, 0.8, 0, -0.3, BETHE, [(0.05, 0.07)]),
    case("adiabatic", 50, 1, 1.0, 0, -0.45, BETHE, [(0.005, 0.03)]),
    case("strong_phonon", 50, 1, 1.0, 0, -0.45, BETHE, [(0.1, 0.45)]),
    case("bipolaron", 30, 1, -0.5, 0, 0.255, BETHE, [(0.3, 0.4)]),
    case("spin_boson", 40, 1, 1.6, 0, -0.6, BETHE, [(1.0, 0.4)], spin_modes=[(0.4, 0.2)]),
    case("phonon_and_plasmon", 50, 1, 2.0, 0, -0.8, HUBBARD_BANDS, [(0.15, 0.12), (6.0, 3.0)]),
    case("cold_continuum", 150, 1, 1.2, 0, -0.4, [[0.2, 1, 0.2], [0.5, 0.8, -3]], ohmic=(0.25, 4.0), seconds=40),
    case("insulator", 30, 1, 3.0, 0, -1.3, [[0.12, 0.8, -1.6], [0.12, 0.8, 1.7]], [(0.5, 0.5)]),
    case("two_orbitals", 30, 2, 2.0, 0.3, -1.0, BETHE, [(1.0, 0.6)]),
    case("t2g_soft_plasmon", 20, 3, 3.0, 0.5, -1.2, T2G, [(3.0, 1.8)]),
    case("t2g_phonon", 20, 3, 2.5, 0.4, -0.9, T2G, [(0.3, 0.2)]),
    case("t2g_continuum", 30, 3, 3.0, 0.5, -3.0, T2G, ohmic=(0.12, 20.0), seconds=40),
    case("t2g_insulator", 20, 3, 4.0, 0.6, -1.2, [[0.1, 0.7, -1.4], [0.3, 1.0, 2.0]], [(5.0, 3.0)]),
    case("t2g_uneven", 20, 3, 3.0, 0.5, -1.2, T2G, [(10.0, 6.0)], orbital_modes=[(6.0, 1.3)]),
    case("d_shell_plasmon", 20, 5, 3.0, 0.5, -2.3, [[0.5, 1.8, 0.5]], [(12.0, 6.0)], seconds=40),
]


def blocks_of(entry):
    return [f"{spin}_{orbital}" for spin in ("up", "down") for orbital in range(entry["orbitals"])]


def operators(entry):
    """Return h_int and h_loc0."""
    densities = [n(name, 0) for name in blocks_of(entry)]
    repulsion = np.einsum("abab->ab", retarded_set.interaction(entry).tensor).real
    pairs = zip(*np.triu_indices(len(densities), 1))
    h_int = sum((repulsion[a, b] * densities[a] * densities[b] for a, b in pairs), Operator())
    return h_int, entry["level"] * sum(densities)


def extended_dmft(U=1.5, v=0.45, beta=40):
    """Converge the half-filled Bethe lattice with an intersite repulsion: Delta = G / 4, and D0 = -v^2 chi.

    Return the solver, and the largest change of G or D0 in each iteration.
    """
    S = Solver(beta, [("up", 1), ("down", 1)], n_iw=400, delta_interface=True)
    N = n("up", 0) + n("down", 0)
    for _, Delta in S.Delta_iw:
        Delta << 0.25 * SemiCircular(1.0)
    changes = [np.inf]
    while changes[-1] > 3e-4 and len(changes) < 40:
        D0 = S.D0_iw["up", "up"].data[:, 0, 0].real.copy()
        mu = U / 2 + D0[S.n_iw - 1]
        S.solve(U * n("up", 0) * n("down", 0), -mu * N, thermal=True, measure_O_tau=(N, N), verbosity=0)
        new_D0 = -(v**2) * S.chi_iw.data.real
        changes.append(max(np.abs(new_D0 - D0).max(), np.abs(S.G_iw["up"].data - 4 * S.Delta_iw["up"].data).max()))
        S.Delta_iw << 0.25 * S.G_iw
        for _, block in S.D0_iw:
            block.data[:, 0, 0] = new_D0
    return S, changes[1:]


def extended_dmft_truth():
    """Return CT-SEG's results for the loop's last Delta and D0."""
    S, _ = extended_dmft()
    level = -0.75 - S.D0_iw["up", "up"].data[S.n_iw - 1].item().real
    entry = {"beta": S.beta, "orbitals": 1, "U": 1.5, "J": 0, "level": level, "cpu_seconds": 40}
    D0 = -(0.45**2) * (np.interp(np.linspace(0, 1, 20001), np.linspace(0, 1, S.n_tau), S.O_tau.data.real) - 1)
    return monte_carlo_truth(entry, lambda z: S.solution.G(z)["up"] / 4, D0[:, None, None] * np.ones((2, 2)))


def monte_carlo_truth(entry, Delta, D0):
    """Return the case with CT-SEG's G from its improved estimator, n, and <N(tau) N> at five times up to beta / 2."""
    from triqs_ctseg import Solver

    beta, blocks = entry["beta"], blocks_of(entry)
    S = Solver(beta=beta, gf_struct=[(name, 1) for name in blocks], n_tau=20001, n_tau_bosonic=20001)
    monte_carlo._fill_Delta_tau(S, blocks, Delta, beta)
    tau = np.linspace(0, beta, 20001)
    for (a, b), values in zip(np.ndindex(D0.shape[1:]), D0.reshape(len(tau), -1).T):
        S.D0_tau[blocks[a], blocks[b]].data[:, 0, 0] = values

    w = retarded_set.frequencies(entry, 30)
    phases = np.exp(1j * np.outer(w, tau)) * tau[1]
    phases[:, [0, -1]] /= 2
    inverse_G0 = 1j * w - entry["level"] - Delta(1j * w)[:, 0, 0]
    h_int, h_loc0 = operators(entry)
    runs = {"G": [], "n": [], "NN": []}
    for run in range(monte_carlo.RUNS):
        sampling = {"n_cycles": 10**9, "n_warmup_cycles": 500, "length_cycle": 200, "random_seed": 77 * run + 1}
        sampling |= {"max_time": round(entry["cpu_seconds"] / monte_carlo.RUNS), "verbosity": 0}
        sampling |= {"n_tau_G": 20001, "n_tau_chi2": 9, "measure_F_tau": True, "measure_nn_tau": True}
        S.solve(h_int=h_int, h_loc0=h_loc0, **sampling)
        G, F = (np.mean([phases @ g.data[:, 0, 0] for _, g in f], 0) for f in (S.results.G_tau, S.results.F_tau))
        runs["G"].append(1 / (inverse_G0 - F / G))
        runs["n"].append(np.mean(list(S.results.densities.values())))
        runs["NN"].append(sum(g.data[:5, 0, 0].real for _, g in S.results.nn_tau))

    for name, values in runs.items():
        mean, error = monte_carlo.mean_and_error(np.array(values))
        mean = np.c_[mean.real, mean.imag] if name == "G" else mean
        entry = entry | {name: mean.round(6).tolist(), f"{name}_error": error.round(6).tolist()}
    return entry


def truths():
    for entry in MORE:
        if entry["name"] not in retarded_set.stored():
            D0 = retarded_set.D0_tau(entry, np.linspace(0, entry["beta"], 20001))
            line = json.dumps(monte_carlo_truth(entry, retarded_set.bath(entry), D0))
            with open(retarded_set.REFERENCE / "retarded_more.jsonl", "a") as file:
                print(line, file=file)
    of_the_loop = retarded_set.REFERENCE / "extended_dmft.json"
    if not of_the_loop.exists():
        of_the_loop.write_text(json.dumps(extended_dmft_truth()) + "\n")


def timed(entry, is_static):
    """Solve as a script would. Return the solver and the CPU seconds, which include its construction and D0's fit."""
    blocks = blocks_of(entry)
    h_int, h_loc0 = operators(entry)
    z = 1j * np.pi / entry["beta"] * np.arange(-2049, 2050, 2)
    Delta = retarded_set.bath(entry)(z)[:, 0, 0]
    D0 = retarded_set.D0(entry, 2 * np.pi / entry["beta"] * np.abs(np.arange(-1024, 1025)))

    start = time.process_time()
    S = Solver(entry["beta"], [(name, 1) for name in blocks], delta_interface=True)
    for _, g in S.Delta_iw:
        g.data[:, 0, 0] = Delta
    for a, b in np.ndindex(D0.shape[1:]):
        if is_static:
            h_int += D0[1024, a, b] / 2 * n(blocks[a], 0) * n(blocks[b], 0)
        else:
            S.D0_iw[blocks[a], blocks[b]].data[:, 0, 0] = D0[:, a, b]
    S.solve(h_int=h_int, h_loc0=h_loc0, thermal=True, verbosity=0)
    return S, time.process_time() - start


def against_monte_carlo(names):
    warnings.simplefilter("ignore")
    cases = retarded_set.stored()
    timed(cases["t2g_insulator"], is_static=False)  # This loads the compiled code.
    header("case", "G off by", "error bar", "estimate", "n off by", "s", "s if static")
    for name in names or cases:
        entry = cases[name]
        S, seconds = timed(entry, is_static=False)
        _, static_seconds = timed(entry, is_static=True)
        solution = S.solution
        error = retarded_set.error(entry, S.G_iw["up_0"].data[1025:, 0, 0])
        bar = np.max(entry["G_error"] / np.abs(np.array(entry["G"]) @ [1, 1j]))
        of_n = abs(solution.occupation["up_0"][0] - entry["n"])
        errors = (f"{error:.1%}", f"{bar:.1%}", estimate_of(solution), f"{of_n:.4f}")
        row(f"`{name}`", *errors, seconds_of(seconds), seconds_of(static_seconds))


if __name__ == "__main__":
    if sys.argv[1:] == ["truths"]:
        truths()
    else:
        against_monte_carlo(sys.argv[1:])
