"""The timed jobs. `speed.py` runs each in a process of its own: `python jobs.py NAME ARGUMENT ...` prints JSON."""

import json
import resource
import sys
import time
import warnings
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))
from common import REFERENCE, bethe_dmft, kanamori

from triqs_vca import VCASolver, VCAWarning
from triqs_vca.bath import Poles, Semicircle
from triqs_vca.compat import SemiCircular, inverse, iOmega_n, mpi
from triqs_vca.engines import Reference
from triqs_vca.engines.exact import lanczos
from triqs_vca.engines.exact.eigensolver import lowest_state
from triqs_vca.engines.exact.hamiltonian import Hamiltonian
from triqs_vca.impurity import Impurity, Interaction, Options, scan
from triqs_vca.model.atom import Atom
from triqs_vca.model.terms import terms_of

MODELS = {  # orbitals, U, J, level, V^2, D, centre, beta
    "symmetric": (1, 0.8, 0, -0.4, 0.1, 2.0, 0.0, 400),
    "asymmetric": (1, 0.8, 0, -0.2, 0.1, 2.0, 0.0, 400),
    "U/Delta = 20": (1, 2.0, 0, -1.0, 0.1, 2.0, 0.0, 400),
    "U/Delta = 32": (1, 3.2, 0, -1.6, 0.1, 2.0, 0.0, 400),
    "U/Delta = 50": (1, 5.0, 0, -2.5, 0.1, 2.0, 0.0, 400),
    "two": (2, 2.0, 0.3, -1.0, 0.5, 2.0, 0.0, 40),
    "three": (3, 4.0, 0.65, -1.3, 0.45, 1.6, 0.5, 40),
    "three, half filled": (3, 2.0, 0.3, -3.5, 0.45, 1.6, 0.0, 40),
    "five": (5, 1.5, 0.2, -0.5, 0.5, 2.0, 0.0, 40),
}


def megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3 * 1.024


def timed(function):
    cpu, wall = time.process_time(), time.perf_counter()
    function()
    return {"cpu": time.process_time() - cpu, "wall": time.perf_counter() - wall}


def solver_for(model):
    orbitals, U, J, level, V2, D, centre, beta = MODELS[model]
    S = VCASolver(beta, [("up", orbitals), ("down", orbitals)])
    for _, g0 in S.G0_iw:
        g0 << inverse(iOmega_n - level - V2 * SemiCircular(D, -centre))
    return S, kanamori(orbitals, U, J)


def warm_up(engine="exact"):
    """Load an engine's compiled kernels."""
    S, h_int = solver_for("asymmetric")
    S.solve(h_int, n_bath=5, method="cpt", engine=engine, verbosity=0)


def against_the_fine_reference(solution, U):
    """Return the largest relative error of G at T = 0, if the reference has this U."""
    rows = json.loads((REFERENCE / "anderson_fine.json").read_text())
    for row in rows:
        if (row["U"], row["eps_f"], row["T"], row["B"], len(row["semicircles"])) == (U, -U / 2, 0, 0, 1):
            z, Sigma = 1j * np.array(row["w"]), np.array(row["sigma_up"]) @ [1, 1j]
            exact = 1 / (z + U / 2 - Semicircle(0.1, 2)(z)[:, 0, 0] - Sigma)
            return np.abs(solution.G(z)["up"][:, 0, 0] / exact - 1).max()
    return None


def solve(model, keywords, repeats=1):
    """A whole `solve()` of a new solver; the fastest of some repeats."""
    warm_up(keywords.get("engine", "iterative"))
    before, runs = megabytes(), []
    for _ in range(repeats):
        S, h_int = solver_for(model)
        runs.append(timed(lambda S=S, h_int=h_int: S.solve(h_int, verbosity=0, **keywords)))
    facts = {"memory": megabytes() - before, "peak": megabytes(), "energy": S.solution.cluster_energy}
    facts |= {"error": S.solution.error_estimate, "Z": S.solution.Z["up"][0], "n_bath": S.solution.n_bath}
    if model == "symmetric" or model.startswith("U/Delta"):
        facts["true error"] = against_the_fine_reference(S.solution, MODELS[model][1])
    return min(runs, key=lambda run: run["wall"]) | facts


def quspin(model, n_bath, filling):
    """QuSpin on the paper's chain, one for each orbital."""
    import peer

    orbitals, U, J, level, V2, D, centre, _ = MODELS[model]
    hopping = np.diag([np.sqrt(V2)] + [D / 2] * (n_bath - 1), 1)
    one_body = np.kron(hopping + hopping.T + np.diag([level] + [centre] * n_bath), np.eye(orbitals))
    cpu, energy, _ = peer.ground_state_and_green(one_body, orbitals, U, J, filling, 0.01j)
    return {"cpu": cpu, "energy": energy}


def dmft():
    """The first and the twentieth iteration of the Bethe lattice at U = 2; the fastest of three loops."""
    warm_up()
    loops = []
    for _ in range(3):
        S = VCASolver(200, [("up", 1), ("down", 1)])
        S.Sigma_iw << 1.0
        loops.append(
            [timed(lambda S=S: bethe_dmft(S, kanamori(1, 2.0, 0), 1.0, iterations=1))["cpu"] for _ in range(20)]
        )
    return dict(zip(("first", "late"), np.min(loops, axis=0)[[0, -1]]))


def step(L):
    """Nanoseconds per basis state for a plain Lanczos step and for an array copy."""
    warm_up()
    k = np.arange(1, L) * np.pi / L
    bath = Poles(np.tile(2 * np.cos(k), 2), np.kron(np.eye(2), np.sqrt(0.2 / L) * np.sin(k)))
    hamiltonian = Hamiltonian(Reference(Atom(-0.4 * np.eye(2), Interaction.kanamori(1, 0.8).tensor), bath))
    state, operator = lowest_state(hamiltonian, (L // 2, L // 2)), [terms_of(np.array([1.0, 0]), 0)]
    size, steps = (hamiltonian.basis.space((L // 2 - 1, L // 2)).dimension, max(60, 100_000_000 // len(state.vector)))
    seconds = min(timed(lambda: lanczos.excitations(hamiltonian, state, operator, steps))["cpu"] for _ in range(2))
    copy = state.vector.copy()
    copies = timed(lambda: [np.copyto(copy, state.vector) for _ in range(steps)])["cpu"]
    return {"step": 1e9 * seconds / (steps * size), "copy": 1e9 * copies / (steps * len(copy))}


def level_scan():
    warm_up()
    problems = [Impurity.anderson(2, eps_f, Semicircle(0.1, 2)) for eps_f in np.linspace(-0.6, 0.2, 40)]
    mpi.barrier()
    runs = [timed(lambda: scan(problems, Options(), progress=False)) for _ in range(3)]
    return min(runs, key=lambda run: run["wall"])


if __name__ == "__main__":
    warnings.simplefilter("ignore", VCAWarning)  # The paper's chains and the smallest baths are rough, and say so.
    result = globals()[sys.argv[1]](*map(json.loads, sys.argv[2:]))
    mpi.report(json.dumps(result))
