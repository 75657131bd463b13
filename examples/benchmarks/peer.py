"""QuSpin's ground state and impurity Green's function of one cluster, in the known sector.

It is driven as lightly as it allows: the general basis, no symmetry checks, real arithmetic, plain
Lanczos with stored vectors, and one orbital of one spin.
"""

import time

import numpy as np
from quspin.basis import spinful_fermion_basis_general
from quspin.operators import hamiltonian
from quspin.tools.lanczos import lanczos_full, lanczos_iter, lin_comb_Q_T

GREEN_STEPS = 100


def _terms(one_body, orbitals, U, J):
    """Return QuSpin's list of terms; the orbitals are the first sites."""
    hops = [[one_body[i, j], i, j] for i, j in np.argwhere(one_body) if i != j]
    levels = [[level, i] for i, level in enumerate(np.diag(one_body)) if level]
    pairs = [(a, b) for a in range(orbitals) for b in range(orbitals) if a != b]
    parallel = [[U - 3 * J, a, b] for a, b in pairs if a < b]
    terms = [["+-|", hops], ["|+-", hops], ["n|", levels], ["|n", levels], ["nn|", parallel], ["|nn", parallel]]
    terms.append(["n|n", [[U, a, a] for a in range(orbitals)] + [[U - 2 * J, a, b] for a, b in pairs]])
    terms.append(["+-|+-", [[J, a, b, b, a] for a, b in pairs] + [[J, a, b, a, b] for a, b in pairs]])
    return [term for term in terms if term[1]]


def ground_state_and_green(one_body, orbitals, U, J, filling, z, ground_steps=120):
    """Return the CPU seconds, the ground-state energy and G_00(z), for `filling` electrons of each spin."""
    start = time.process_time()
    terms, checks = (_terms(one_body, orbitals, U, J), {"check_symm": False, "check_herm": False, "check_pcon": False})

    def sector(up):
        basis = spinful_fermion_basis_general(len(one_body), Nf=(up, filling))
        return basis, hamiltonian(terms, [], basis=basis, dtype=np.float64, **checks)

    home, H = sector(filling)
    trial = np.random.default_rng(0).normal(size=home.Ns)
    energies, ritz, vectors = lanczos_full(H, trial / np.linalg.norm(trial), ground_steps, full_ortho=False)
    state = lin_comb_Q_T(ritz[:, 0], vectors)
    state /= np.linalg.norm(state)
    del vectors

    green = 0
    for step, operator in ((1, "+|"), (-1, "-|")):
        basis, H = sector(filling + step)
        excited = basis.Op_shift_sector(home, [[operator, [0], 1.0]], state, dtype=np.float64)
        norm = np.linalg.norm(excited)
        poles, ritz = lanczos_iter(H, excited / norm, GREEN_STEPS, return_vec_iter=False)
        green += norm**2 * np.sum(ritz[0] ** 2 / (z - step * (poles - energies[0])))
    return time.process_time() - start, energies[0], green
