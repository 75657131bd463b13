"""The half-filled Anderson model in NRG Ljubljana, whose program `nrg` must be on the PATH.

It gets a Wilson chain of the right length, and gives the poles of G and of q = [c, H_int] from the full density matrix.
Sigma follows by the same estimator as in this package. Only the program itself is timed.
"""

import resource
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from triqs_vca.bath.chain import Chain
from triqs_vca.bath.fit.logarithmic import LogarithmicBath

PARAMETERS = """[param]
symtype=QS
discretization=Z
Lambda={ratio}
keep={multiplets}
T={temperature}
ops=c q
specd=c-c q-c q-q
fdm=true
broaden=false
savebins=true
bins=200
emin={lowest}
emax=100
"""


def _doublet(name, into_one, into_two):
    """Return the reduced elements of an operator that adds the first and the second electron, with these factors."""
    return f"{name}\n2\n0 2 -1 1\n{into_one}\n1 1 0 2\n{-np.sqrt(2) * into_two}\n"


def _data(U, hoppings, ratio):
    """Return the program's input: the atom, which is the first site of the chain, and the hoppings from there on."""
    unit = (1 - 1 / ratio) / np.log(ratio) * np.sqrt(ratio)  # That of its energies in the step zero.
    steps = len(hoppings) - 1
    text = f"# symtype QS\n#!9\n1 {steps} 3\n"
    text += f"-1 1\n1\n{U / 2 / unit}\n0 2\n1\n0\n1 1\n1\n{U / 2 / unit}\n"
    text += _doublet("f 0 0", 1, 1) + _doublet("dc", 1, 1) + _doublet("dq", -U / 2, U / 2)
    levels = [0] * len(hoppings)
    return text + "\n".join(map(str, ["z", steps, *hoppings, steps, *levels])) + "\n"


def _cpu_of_children():
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def self_energy(U, bath, z, w_min, ratio, multiplets):
    """Return the CPU seconds of one process, and Sigma(z) - U/2, for a chain that reaches down to `w_min`."""
    levels = LogarithmicBath(bath, w_min / 100, 1.01 * bath.D).discretised(w_min / ratio, ratio, at_zero=0)
    hoppings = [abs(hopping.item()) for hopping in Chain.of(levels, len(levels)).hoppings]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        settings = {"ratio": ratio, "multiplets": multiplets, "temperature": w_min / 10, "lowest": w_min / 1000}
        (folder / "param").write_text(PARAMETERS.format(**settings))
        (folder / "data").write_text(_data(U, hoppings, ratio))
        before = _cpu_of_children()
        subprocess.run(["nrg"], cwd=folder, check=True, stdout=subprocess.DEVNULL)
        seconds = _cpu_of_children() - before

        def green(pair):
            energies, weights = np.fromfile(folder / f"spec_FDM_dens_{pair}.bin").reshape(-1, 2).T
            return 1 / (z[:, None] - energies) @ weights

        return seconds, green("q-q") - green("q-c") ** 2 / green("c-c")
