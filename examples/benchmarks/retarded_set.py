"""Problems with a retarded interaction, and CT-SEG's results for them, for `retarded.py` and the tests."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np

from triqs_vca.bath import Semicircle, Sum
from triqs_vca.impurity import Impurity, Interaction
from triqs_vca.model.boson_fit import fit_bosons
from triqs_vca.model.terms import density_tensor

REFERENCE = Path(__file__).parents[1] / "reference"


def stored():
    """Return the cases by name. `examples/reference/README.md` describes them."""
    cases = json.loads((REFERENCE / "retarded.json").read_text())["cases"]
    more = REFERENCE / "retarded_more.jsonl"
    cases += [json.loads(line) for line in more.read_text().splitlines()]
    return {case["name"]: case for case in cases}


def extended_loop():
    """Return CT-SEG's results for the converged Delta and D0 of `retarded.extended_dmft`."""
    return json.loads((REFERENCE / "extended_dmft.json").read_text())


def _matrices(case, of_modes, to_charge):
    """Add the bosons that couple to the spin, and those of which each orbital has its own, to those of the charge."""
    spins = np.repeat([1, -1], case["orbitals"])
    same_orbital = np.tile(np.eye(case["orbitals"]), (2, 2))
    to_spin = of_modes(case.get("spin_modes", []))[:, None, None] * np.outer(spins, spins)
    return to_charge[:, None, None] + to_spin + of_modes(case.get("orbital_modes", []))[:, None, None] * same_orbital


def D0(case, v):
    """Return the matrices D0(iv) over all spin-orbitals, of which those with spin up come first."""

    def of_modes(modes):
        return sum(-2 * g**2 * w / (v**2 + w**2) for w, g in modes) + 0 * v

    to_charge = of_modes(case["modes"])
    if case["ohmic"]:
        a, cut_off = case["ohmic"]
        to_charge -= 2 * a * (cut_off - v * np.arctan2(cut_off, v))
    return _matrices(case, of_modes, to_charge)


def D0_tau(case, tau):
    """Return the matrices D0(tau). A continuum is summed by Gauss's rule in the root of its frequency."""

    def of_modes(modes):
        beta = case["beta"]
        terms = (-(g**2) * (np.exp(-w * tau) + np.exp(-w * (beta - tau))) / -np.expm1(-w * beta) for w, g in modes)
        return sum(terms) + 0 * tau

    modes = list(case["modes"])
    if case["ohmic"]:
        a, cut_off = case["ohmic"]
        nodes, weights = np.polynomial.legendre.leggauss(200)
        w = cut_off * (nodes + 1) ** 2 / 4
        modes += zip(w, np.sqrt(a * w * weights * cut_off * (nodes + 1) / 2))
    return _matrices(case, of_modes, of_modes(modes))


def bath(case):
    return Sum([Semicircle(V2 * np.eye(case["orbitals"]), D, centre) for V2, D, centre in case["semicircles"]])


def interaction(case):
    """Return the density-density terms of Kanamori's interaction."""
    kanamori = Interaction.kanamori(case["orbitals"], case["U"], case["J"])
    return Interaction(density_tensor(np.einsum("abab->ab", kanamori.tensor)) / 2)


def frequencies(case, count=1025):
    return (2 * np.arange(count) + 1) * np.pi / case["beta"]


def problem(case):
    v = 2 * np.pi / case["beta"] * np.arange(1025)
    retarded = replace(interaction(case), bosons=fit_bosons(v, D0(case, v), "D0"))
    levels = dict.fromkeys(("up", "down"), case["level"] * np.eye(case["orbitals"]))
    baths = dict.fromkeys(levels, bath(case))
    return Impurity(levels, baths, retarded, mesh=frequencies(case), temperature=1 / case["beta"])


def error(case, G):
    """Return the largest relative distance from CT-SEG's G beyond two error bars, given G at the first frequencies."""
    truth = np.array(case["G"]) @ [1, 1j]
    beyond = np.abs(G[: len(truth)] - truth) - 2 * np.array(case["G_error"])
    return max(np.max(beyond / np.abs(truth)), 0)
