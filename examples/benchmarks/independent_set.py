"""Seeded problems whose G comes from Monte Carlo or from a closed form, and never from this solver.

Their baths have ligand bands, Hubbard bands, gaps and van Hove peaks, and they have one to seven orbitals. Run with a
seed, and optionally the numbers of some of its models, this adds them to the stored set. That needs CT-HYB and CT-SEG,
and takes about half an hour for a whole seed.
"""

import json
import sys
from pathlib import Path
from typing import NamedTuple

import closed_forms
import monte_carlo
import numpy as np
from shells import density_density, matsubara

from triqs_vca.bath import Matsubara
from triqs_vca.impurity import Impurity, Interaction

STORE = Path(__file__).parents[1] / "reference" / "independent.jsonl"

NEAR_KONDO = STORE.with_name("near_kondo.jsonl")
"""Shells whose temperature is near their Kondo scale, where the choice of the cluster's bath matters most."""

FREQUENCIES = 12
"""G is stored on this many Matsubara frequencies, the first included."""

# The source of the truth, the orbitals, the bath, the electrons that the level aims at, and whether T = 1/beta.
# Monte Carlo stands for T = 0 only where its temperature is far below a gap or a metal's Kondo scale.
FAMILIES = [
    ("CT-HYB", 1, "ligand", 1.0, True),
    ("CT-HYB", 1, "Hubbard bands", 0.9, True),
    ("CT-HYB", 1, "van Hove", 1.0, True),
    ("CT-HYB", 1, "van Hove", 0.7, True),
    ("CT-HYB", 1, "gap", 1.0, True),
    ("CT-HYB", 2, "ligand", 3.0, True),
    ("CT-HYB", 2, "Hubbard bands", 1.0, True),
    ("CT-HYB", 2, "van Hove", 1.5, True),
    ("CT-HYB", 2, "gap", 2.0, True),
    ("CT-HYB", 2, "gap", 1.0, False),
    ("CT-HYB", 3, "gap", 2.0, False),
    ("CT-HYB", 3, "Hubbard bands", 0.6, False),
    ("CT-SEG", 3, "ligand", 5.4, False),
    ("CT-SEG", 4, "van Hove", 0.8, False),
    ("CT-SEG", 4, "gap", 3.0, False),
    ("CT-SEG", 5, "Hubbard bands", 0.9, False),
    ("CT-SEG", 5, "ligand", 9.1, False),
    ("CT-SEG", 5, "gap", 8.0, False),
    ("CT-SEG", 6, "Hubbard bands", 0.8, False),
    ("CT-SEG", 7, "gap", 1.0, True),
    ("Falicov-Kimball", 1, "ligand", 1.0, True),
    ("Falicov-Kimball", 1, "Hubbard bands", 1.0, True),
    ("Falicov-Kimball", 1, "van Hove", 1.0, True),
    ("Falicov-Kimball", 1, "gap", 1.0, True),
    ("T matrix", 1, "empty band", 1.0, False),
    ("T matrix", 2, "empty band", 1.0, False),
    ("T matrix", 3, "empty band", 1.0, False),
    ("T matrix", 4, "empty band", 1.0, False),
    ("T matrix", 5, "empty band", 1.0, False),
    ("T matrix", 7, "empty band", 1.0, False),
    ("CT-HYB", 3, "Hubbard bands", 1.0, True),
    ("CT-HYB", 3, "van Hove", 2.0, True),
    ("CT-HYB", 3, "gap", 2.0, True),
    ("CT-SEG", 3, "ligand", 4.0, True),
    ("CT-SEG", 4, "van Hove", 2.0, True),
    ("CT-SEG", 5, "ligand", 7.0, True),
    ("CT-SEG", 5, "Hubbard bands", 5.0, True),
    ("CT-SEG", 5, "gap", 6.0, True),
    ("CT-SEG", 6, "van Hove", 1.0, True),
    ("CT-SEG", 7, "ligand", 1.0, True),
]


class Model(NamedTuple):
    """Equal Kanamori orbitals; for CT-SEG only their density-density terms.

    Each of the `bands` is [shape, V^2, half-width, centre], as `closed_forms.hybridization` reads it.
    """

    name: str
    source: str
    orbitals: int
    U: float
    J: float
    level: float
    bands: list
    beta: float
    thermal: bool

    def interaction(self):
        kanamori = Interaction.kanamori(self.orbitals, self.U, self.J)
        return density_density(kanamori) if self.source == "CT-SEG" else kanamori

    def Delta(self, z):
        return closed_forms.hybridization(self.bands, z)

    def problem(self):
        """Return the problem as a user would give it: with Delta on the Matsubara mesh."""
        w = matsubara(self.beta, max(int(8 * self.beta), 200))
        unit = np.eye(self.orbitals)
        Delta = self.Delta(1j * w)[:, None, None] * unit
        down_hops = self.source != "Falicov-Kimball"
        baths = {"up": Matsubara(w, Delta), "down": Matsubara(w, Delta * down_hops)}
        levels = dict.fromkeys(baths, self.level * unit)
        return Impurity(levels, baths, self.interaction(), temperature=self.thermal / self.beta)


def _bands(kind, uniform):
    """Draw the bands of a kind of bath."""
    D = uniform(0.8, 1.6)
    metal = ["semicircle", uniform(0.15, 0.3) * D**2, D, uniform(-0.2, 0.2) * D]
    if kind == "ligand":
        return [metal, ["semicircle", uniform(0.5, 1.5), uniform(0.6, 1.5), uniform(-5, -3)]]
    if kind == "Hubbard bands":
        resonance = ["semicircle", uniform(0.08, 0.14), uniform(0.35, 0.6), uniform(-0.08, 0.08)]
        return [resonance] + [["semicircle", uniform(0.04, 0.1), D, side * uniform(1.7, 2.6)] for side in (-1, 1)]
    if kind == "van Hove":
        return [["square lattice", metal[1], D, uniform(-0.06, 0.06)]]
    if kind == "gap":
        return [["semicircle", uniform(0.1, 0.35), D, side * (D + uniform(0.3, 0.7))] for side in (-1, 1)]
    return [["semicircle", uniform(0.03, 0.1) * D**2, D, D + uniform(0.01, 0.2)]]


def _level_for(electrons, orbitals, U, J):
    """Return the level midway between the atom's steps up to and beyond this filling, by Hund's first rule."""

    def energy(count):
        up = min(count, orbitals)
        down = count - up
        parallel = (up * (up - 1) + down * (down - 1)) / 2
        return parallel * (U - 3 * J) + down * U + down * (up - 1) * (U - 2 * J)

    counts = np.arange(2 * orbitals)
    steps = [energy(count + 1) - energy(count) for count in counts]
    return -float(np.interp(electrons, counts + 0.5, steps))


def models(seed):
    for number, (source, orbitals, kind, electrons, thermal) in enumerate(FAMILIES):
        random = np.random.default_rng([seed, number])

        def uniform(low, high, random=random):
            return round(random.uniform(low, high), 3)

        bands = _bands(kind, uniform)
        U = uniform(3.5, 5.5) if kind == "gap" else uniform(1.6, 3.2)
        J = round(U * uniform(0.08, 0.15), 3)
        level = round(_level_for(electrons, orbitals, U, J) + uniform(-0.1, 0.1), 3)
        if source == "T matrix":
            level = uniform(-0.35, -0.1)
        beta = random.choice([10.0, 20.0, 40.0]) if thermal else 100.0
        if kind == "gap":  # Monte Carlo rarely samples times at which Delta(tau) is tiny, and is then biased.
            beta = 10.0 if thermal else 20.0
        if source == "T matrix":
            beta = 400.0
        name = f"{seed} {number:02} {orbitals}-orbital {kind}{', thermal' * thermal}"
        yield Model(name, source, orbitals, U, J, level, bands, float(beta), thermal)


def truth(model):
    """Return G of spin up on the first frequencies, and its standard error."""
    z = 1j * matsubara(model.beta, FREQUENCIES)
    if model.source == "Falicov-Kimball":
        return closed_forms.falicov_kimball(model.Delta, model.level, model.U, model.beta, z), np.zeros(len(z))
    if model.source == "T matrix":
        G = closed_forms.one_bound_electron(model.bands, model.level, model.orbitals, model.U, model.J, z)
        return G, np.zeros(len(z))
    run = monte_carlo.cthyb if model.source == "CT-HYB" else monte_carlo.ctseg
    unit = np.eye(model.orbitals)
    levels = model.level * np.ones(model.orbitals)
    seconds = {1: 32, 2: 48}.get(model.orbitals, 56)
    runs = run(levels, lambda z: model.Delta(z)[:, None, None] * unit, model.interaction(), model.beta, seconds)
    return monte_carlo.mean_and_error(runs[:, :FREQUENCIES].mean(axis=2))


class Case(NamedTuple):
    """A stored model with the true G of each of its orbitals, for spin up, and the standard error of that."""

    model: Model
    G: np.ndarray
    error: np.ndarray


def stored(file=STORE):
    for row in map(json.loads, file.read_text().splitlines()):
        yield Case(Model(**row["model"]), np.array(row["G"]) @ [1, 1j], np.array(row["error"]))


def store(new):
    cases = {case.model.name: case for case in [*(stored() if STORE.exists() else []), new]}
    rows = (
        {"model": model._asdict(), "G": np.c_[G.real, G.imag].round(8).tolist(), "error": error.round(8).tolist()}
        for _, (model, G, error) in sorted(cases.items())
    )
    STORE.write_text("".join(json.dumps(row) + "\n" for row in rows))


if __name__ == "__main__":
    seed, *numbers = map(int, sys.argv[1:])
    for number, model in enumerate(models(seed)):
        if number in numbers or not numbers:
            G, error = truth(model)
            store(Case(model, G, error))
            print(f"{model.name}: G(iw_0) = {G[0]:.4f}, error bars up to {np.max(error / abs(G)):.1%}", flush=True)
