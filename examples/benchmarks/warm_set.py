"""Shells at T > 0 whose G is known from Monte Carlo.

`warm_shells.json` has diagonal baths. Two more problems, with spin-orbit coupling on a matrix bath and with the Slater
interaction, are defined here. Run as a script, this solves those with CT-HYB and stores the results.
"""

import json
import sys
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import monte_carlo
import numpy as np
import shells

from triqs_vca.bath import Semicircle, Sum
from triqs_vca.impurity import Impurity, Interaction

REFERENCE = Path(__file__).parents[1] / "reference"
STORE = REFERENCE / "warm_cthyb.json"

FREQUENCIES = 12
"""CT-HYB's G is stored on so many Matsubara frequencies."""

TO_HARMONICS = np.kron(np.eye(2), np.array([[-1, 0, 1], [-1j, 0, -1j], [0, 2**0.5, 0]]) / 2**0.5)
"""The states m = 1, 0, -1 of a t2g shell as columns. In them spin-orbit coupling is real, as CT-HYB needs it."""


class Case(NamedTuple):
    """A problem, the true values of some functions of its G with their standard errors, and how to take those from G.

    The values have the shape (frequencies, functions), and errors are relative to the `sizes`.
    """

    problem: Impurity
    values: np.ndarray
    errors: np.ndarray
    sizes: np.ndarray
    measure: object

    def deviations(self, solution):
        """Return the largest relative error of a solution: as it stands, and beyond two error bars."""
        w = shells.matsubara(1 / self.problem.temperature, len(self.values))
        distance = np.abs(self.measure(shells.first(solution.G(1j * w))) - self.values)
        return np.max(distance / self.sizes), max(np.max((distance - 2 * self.errors) / self.sizes), 0)


def _group_means(groups):
    return lambda G: np.column_stack([np.einsum("zaa->za", G)[:, group].mean(axis=1) for group in groups])


def _listed_case(entry):
    size = len(entry["levels"])
    U = np.zeros((size,) * 4)
    for a, b, c, d, value in entry["U_terms"]:
        U[a, b, c, d] += 2 * value
    bath = shells.diagonal([Sum([Semicircle(*band) for band in bands]) for bands in entry["baths"]])
    problem = replace(shells.one_block(np.diag(entry["levels"]), bath, Interaction(U)), temperature=1 / entry["beta"])
    G = (np.array(entry["G"]) @ [1, 1j]).T
    return Case(problem, G, np.transpose(entry["G_error"]), np.abs(G), _group_means(entry["groups"]))


def _orthorhombic_t2g():
    """Return the levels, the bath and the interaction of two t2g electrons with spin-orbit coupling."""
    levels = 0.25 * shells.t2g_spin_orbit() + np.diag([0.0, 0.08, -0.12] * 2) - 3.0 * np.eye(6)
    bands = [Semicircle(0.36, 1.3, 0.1), Semicircle(0.24, 1.1, -0.15), Semicircle(0.5, 1.8, 0.0)]
    return levels, shells.diagonal(2 * bands), Interaction.kanamori(3, 2.6, 0.4)


def _slater_shell():
    """Return the levels of one spin, its bath and the interaction of a d shell with about seven electrons."""
    bands = shells.cubic(Semicircle(0.2, 1.6, -0.3), Semicircle(0.35, 2.0, 0.2))
    return np.array(shells.cubic(-21.6, -21.1)), shells.diagonal(bands), shells.d_interaction(3.6, 0.75)


BETAS = {"t2g_spin_orbit": 20, "slater_d7": 10}


def _monte_carlo(name, seconds):
    if name == "slater_d7":
        runs = monte_carlo.cthyb(*_slater_shell(), BETAS[name], seconds)
        return np.stack([runs[..., :3].mean(axis=-1), runs[..., 3:].mean(axis=-1)], axis=-1)
    levels, bath, interaction = _orthorhombic_t2g()
    W = TO_HARMONICS
    tensor = np.einsum("abcd,ai,bj,ck,dl->ijkl", interaction.U, W.conj(), W.conj(), W, W, optimize=True)
    levels = W.conj().T @ levels @ W
    assert max(np.abs(levels.imag).max(), np.abs(tensor.imag).max()) < 1e-12
    blocks = [[0, 2, 4], [1, 3, 5]]
    runs = monte_carlo.cthyb_in_blocks(
        levels.real, bath.transformed(W.conj().T), Interaction(tensor.real), BETAS[name], seconds, blocks
    )
    return ((runs + runs.swapaxes(2, 3)) / 2).reshape(*runs.shape[:2], -1)


def _own_case(name, entry):
    G, errors = np.array(entry["G"]) @ [1, 1j], np.array(entry["error"])
    if name == "slater_d7":
        levels, bath, interaction = _slater_shell()
        problem = shells.both_spins(np.diag(levels), bath, interaction)
        sizes, measure = np.abs(G), _group_means([[0, 1, 2], [3, 4]])
    else:
        # CT-HYB cannot measure an element of G between modes that Delta does not connect. Each of the others counts
        # relative to the geometric mean of the diagonal ones in its row and its column.
        problem = shells.one_block(*_orthorhombic_t2g())
        rows, columns = np.nonzero(errors[0].reshape(6, 6))
        diagonal = np.abs(G[:, ::7])
        sizes = np.sqrt(diagonal[:, rows] * diagonal[:, columns])
        G, errors = G[:, 6 * rows + columns], errors[:, 6 * rows + columns]

        def measure(found):
            return (TO_HARMONICS.conj().T @ found @ TO_HARMONICS)[:, rows, columns]

    return Case(replace(problem, temperature=1 / BETAS[name]), G, errors, sizes, measure)


def cases():
    listed = json.loads((REFERENCE / "warm_shells.json").read_text())["cases"]
    own = json.loads(STORE.read_text())
    return {entry["name"]: _listed_case(entry) for entry in listed} | {name: _own_case(name, own[name]) for name in own}


if __name__ == "__main__":
    name, seconds = sys.argv[1], int(sys.argv[2])
    G, error = monte_carlo.mean_and_error(_monte_carlo(name, seconds)[:, :FREQUENCIES])
    entries = json.loads(STORE.read_text()) if STORE.exists() else {}
    pairs = np.stack([G.real, G.imag], axis=-1)
    entries[name] = {"seconds": seconds, "G": pairs.round(6).tolist(), "error": error.round(6).tolist()}
    STORE.write_text(json.dumps(entries, separators=(",", ":")) + "\n")
