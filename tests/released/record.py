"""What a release promises: its public names, their arguments, and its results for explicit options.

`python tests/released/record.py` writes them for the installed release. A file that exists is never rewritten.
"""

import inspect
import json
import warnings
from importlib import import_module
from pathlib import Path

import numpy as np

from triqs_vca import VCASolver, __version__
from triqs_vca.bath import Matsubara, Poles, Semicircle, Sum
from triqs_vca.compat import SemiCircular, inverse, iOmega_n, n
from triqs_vca.impurity import Impurity, Interaction, Options, solve

MODULES = (
    "triqs_vca",
    "triqs_vca.impurity",
    "triqs_vca.bath",
    "triqs_vca.two_particle",
    "triqs_vca.ctseg",
    "triqs_vca.finished",
    "triqs_vca.transport",
    "triqs_vca.version",
    "triqs_vca.compat",
)
DOCUMENTED_MEMBERS = ("VCASolver", "Impurity", "Interaction", "Options", "Solution")
HIDDEN = {"sizes", "level_matrix", "tensor", "static", "retarded", "flips_spin"}

W = (2 * np.arange(200) + 1) * np.pi / 50
Z = np.array([0.01j, 0.1j, 1j, 10j])
PAPER = Semicircle(0.1, 2)
BANDS = Sum([Semicircle(0.1, 1, 0.5), Semicircle(0.05, 0.5, -0.3)])
GAPPED = Sum([Semicircle(0.1, 0.5, 0.8), Semicircle(0.1, 0.5, -0.8)])
TWO = Impurity(
    dict.fromkeys("ab", np.diag([-1.0, -0.9])),
    dict.fromkeys("ab", Semicircle(0.5 * np.eye(2), 2)),
    Interaction.kanamori(2, 2.0, 0.3),
)
SYMMETRIC, DOPED = Impurity.anderson(0.8, -0.4, PAPER), Impurity.anderson(2, -0.4, PAPER)

CASES = {
    "chain, cpt": (SYMMETRIC, Options(n_bath=5, reference="chain", method="cpt")),
    "chain, omega": (SYMMETRIC, Options(n_bath=5, reference="chain")),
    "chain, sc": (SYMMETRIC, Options(n_bath=3, reference="chain", method="sc")),
    "chain, doped": (DOPED, Options(n_bath=3, reference="chain")),
    "chain, default length": (SYMMETRIC, Options(reference="chain", method="cpt")),
    "chain, shifted": (DOPED, Options(n_bath=3, reference="chain", method="cpt", shifts={"V": -0.1, "t": 0.2})),
    "chain, spin flip": (SYMMETRIC, Options(n_bath=3, reference="chain", method="cpt", shifts={"B_x": 0.07})),
    "fit, cpt": (SYMMETRIC, Options(n_bath=7, method="cpt")),
    "fit, named": (DOPED, Options(n_bath=5, vary=["V", "eps_f"])),
    "fit, omega": (SYMMETRIC, Options(n_bath=7)),
    "fit, sampled": (Impurity.anderson(1.5, -0.5, Matsubara(W, BANDS(1j * W)), B=0.02), Options(n_bath=5)),
    "fit, gapped": (Impurity.anderson(2, -1, GAPPED), Options(n_bath=4, method="cpt")),
    "fit, two orbitals": (TWO, Options(n_bath=3, method="cpt")),
    "discrete": (Impurity.anderson(2, -0.7, Poles([-0.5, 0.3], [0.4, 0.3])), Options(n_bath=2)),
}


def arguments(function):
    """Return the name, kind and default of each public argument."""
    parameters = inspect.signature(function).parameters.values()
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in parameters
        if not p.name.startswith("_")
    ]


def names():
    """Return each public name, with its arguments if it is a function of this package."""
    found = {}
    for path in MODULES:
        module = import_module(path)
        for name in getattr(module, "__all__", [name for name in vars(module) if name[0] != "_"]):
            value = getattr(module, name)
            called = callable(value) and path != "triqs_vca.compat" and name not in ("VCAWarning", "Solution")
            found[f"{path}.{name}"] = arguments(value) if called else None
            if name in DOCUMENTED_MEMBERS:
                for member in {*dir(value), *getattr(value, "__annotations__", ())} - HIDDEN:
                    if member[0] != "_":
                        method = getattr(value, member, None)
                        found[f"{path}.{name}.{member}"] = arguments(method) if inspect.isfunction(method) else None
    solver = VCASolver(20, [("up", 1), ("down", 1)], n_iw=50)
    solver.G0_iw << inverse(iOmega_n + 0.4 - 0.1 * SemiCircular(2.0))
    solver.solve(0.8 * n("up", 0) * n("down", 0), n_bath=7, verbosity=0)
    return found | {f"solved solver.{name}": None for name in dir(solver) if name[0] != "_"}


def results(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        solution = solve(*CASES[name])
    G = np.concatenate([np.einsum("zaa->za", block) for block in solution.G(Z).values()], axis=1)
    return {
        "re G": G.real.tolist(),
        "im G": G.imag.tolist(),
        "occupation": np.concatenate(list(solution.occupation.values())).tolist(),
        "Z": np.concatenate(list(solution.Z.values())).tolist(),
        "grand_potential": solution.grand_potential,
        "cluster_energy": solution.cluster_energy,
        "shifts": {name: np.asarray(value).tolist() for name, value in solution.shifts.items()},
        "n_bath": solution.n_bath,
        "error_estimate": solution.error_estimate,
    }


if __name__ == "__main__":
    with Path(__file__).with_name(f"{__version__}.json").open("x") as file:
        promised = {"names": dict(sorted(names().items())), "results": {name: results(name) for name in CASES}}
        sections = (
            f'"{section}": {{\n' + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in rows.items()) + "\n}"
            for section, rows in promised.items()
        )
        file.write("{" + ",\n".join(sections) + "}\n")
