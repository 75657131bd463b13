"""The solver against NRG, CT-HYB and published DMFT values. Prints the tables of doc/accuracy.md."""

import argparse
import json
import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))
from common import REFERENCE, bethe_dmft, frequencies, kanamori

from triqs_vca import VCASolver
from triqs_vca.bath import Density, Semicircle
from triqs_vca.compat import HDFArchive
from triqs_vca.impurity import Impurity, Interaction, Options, solve


def header(*titles):
    print("\n| " + " | ".join(titles) + " |\n|" + " --- |" * len(titles))


def row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def flat_band(D, size=1):
    return Density(np.array([-D, D]), np.tile(0.1 / np.pi * np.eye(size), (2, 1, 1)))


def against_nrg(n_bath):
    header("U", "eps_f", "m*, NRG", "m*", "off by", "n off by", "d off by", "G off by", "error_estimate")
    bath, masses = Semicircle(0.1, 2), {}
    for case in json.loads((REFERENCE / "nrg_anderson.json").read_text()):
        s = solve(Impurity.anderson(case["U"], case["eps_f"], bath), Options(n_bath=n_bath))
        mass = masses[case["U"], case["eps_f"]] = 1 / s.Z["up"][0]
        error = ""
        if "w" in case:
            z = 1j * np.array(case["w"])
            error = (
                f"{abs(s.G(z)['up'].ravel() * (z - bath(z).ravel() - 1j * np.array(case['im_sigma'])) - 1).max():.2%}"
            )
        row(
            f"{case['U']}", f"{case['eps_f']}", f"{case['mass']:g}", f"{mass:.3g}", f"{mass / case['mass'] - 1:+.1%}",
            f"{2 * s.occupation['up'][0] - case['n']:+.4f}", f"{s.double_occupancy[0] - case['double_occupancy']:+.4f}",
            error, f"{s.error_estimate:.2%}",
        )  # fmt: skip
    print(
        "\nGrowth of ln m* from U = 1.2 to 2: "
        f"{np.log(masses[2, -1] / masses[1.2, -0.6]) / np.log(758 / 35.9):.1%} of NRG's"
    )


def against_cthyb():
    header("case", "largest difference of G", "beyond two error bars", "error_estimate", "occupations")
    cases = [
        ("siam_symmetric", 1, 0.8, 0),
        ("siam_mixed_valence", 1, 2, 0),
        ("kanamori_2orb", 2, 2, 0.3),
        ("kanamori_3orb", 3, 4, 0.65),
    ]
    for name, orbitals, U, J in cases:
        with HDFArchive(str(REFERENCE / f"cthyb_{name}.h5"), "r") as archive:
            stored = [archive[key] for key in ("G0_iw", "G_iw", "G_iw_error")]
        half = len(stored[0].mesh) // 2
        G0, G, bars = (np.hstack([g.data[:, 0] for block, g in f if block.startswith("up")]) for f in stored)
        S = VCASolver(stored[0].mesh.beta, [("up", orbitals), ("down", orbitals)], n_iw=half)
        for _, g0 in S.G0_iw:
            g0.data[:] = G0[:, :, None] * np.eye(orbitals)
        S.solve(kanamori(orbitals, U, J), verbosity=0)
        window = slice(half + (orbitals == 1), half + 20)
        miss, size = abs(np.einsum("zaa->za", S.G_iw["up"].data) - G)[window], abs(G)[window]
        beyond = max(((miss - 2 * abs(bars[window])) / size).max(), 0)
        filling = ", ".join(f"{x:.3f}" for x in S.solution.occupation["up"])
        row(f"`{name}`", f"{(miss / size).max():.1%}", f"{beyond:.1%}", f"{S.solution.error_estimate:.1%}", filling)


def against_published_values():
    header("case", "quantity", "reference", "triqs_vca")
    for U, mu, expected in [(1, 0.5, "0.1669"), (2, 1, "0.0860"), (2.4, 1.2, "0.0545"), (2, 0.40919, "0.0381")]:
        S = VCASolver(200, [("up", 1), ("down", 1)])
        S.Sigma_iw << mu
        assert bethe_dmft(S, kanamori(1, U, 0), mu, tolerance=1e-5)
        row(f"Bethe DMFT, U = {U}, mu = {mu}", "double occupancy", expected, f"{S.solution.double_occupancy[0]:.4f}")
    row("the last", "n; Z", "0.7996; 0.414", f"{2 * S.solution.occupation['up'][0]:.4f}; {S.solution.Z['up'][0]:.3f}")
    for U, expected in ((0.8, "7.54"), (2.0, "591.5")):
        mass = 1 / solve(Impurity.anderson(U, -U / 2, flat_band(1000.0))).Z["up"][0]
        row(f"wide band, U/Delta = {10 * U:g}", "m*", f"{expected} (Bethe ansatz)", f"{mass:.3g}")
    su4 = solve(
        Impurity(-0.4 * np.eye(4), dict.fromkeys(("up", "down"), flat_band(1.0, 2)), Interaction.kanamori(2, 1.0))
    )
    row("two orbitals, U = U' = 1, flat band", "n per orbital", "0.4853", f"{2 * su4.occupation['up'][0]:.4f}")
    masses = []
    for beta in (50, 2000):
        S = VCASolver(beta, [("up", 1), ("down", 1)])
        for _, g0 in S.G0_iw:
            g0.data[:] = 1 / (frequencies(g0)[:, None, None] + 0.6 - flat_band(1.0)(frequencies(g0)))
        S.solve(kanamori(1, 1.2, 0), verbosity=0)
        masses.append(1 / S.solution.Z["up"][0])
    row("flat band, U/Delta = 12", "m* at beta = 50; 2000", "equal", "{:.2f}; {:.2f}".format(*masses))


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--n-bath", type=int, help="compare with NRG only, with this many bath sites")
arguments = parser.parse_args()
against_nrg(arguments.n_bath)
if arguments.n_bath is None:
    against_cthyb()
    against_published_values()
