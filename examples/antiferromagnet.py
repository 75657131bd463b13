"""The staggered magnetisation of a NiO-like d shell against temperature, by DMFT (energies in eV).

Eight electrons in five orbitals sit on a Bethe lattice with two sublattices. Each site sees its neighbours, whose spins
are reversed, and a filled oxygen band. Superexchange orders the spins S = 1 of the two holes in eg.
"""

import matplotlib.pyplot as plt
import numpy as np
from common import command_line, save

from triqs_vca.bath import Matsubara, Semicircle
from triqs_vca.compat import mpi
from triqs_vca.impurity import Impurity, Interaction, Options, solve

LEVELS = np.diag([-38.8] * 3 + [-38.0] * 2)  # Three t2g and two eg orbitals.
HOPPING = np.array([0.2] * 3 + [0.55] * 2)
TO_OXYGEN = np.array([0.3] * 3 + [0.9] * 2)  # V^2
OXYGEN = Semicircle(V2=1.0, D=1.5, centre=-4.0)
INTERACTION = Interaction.kanamori(5, U=7.0, J=0.9)
KELVIN = 11604.5

arguments = command_line(__doc__).parse_args()
options = Options(n_bath=3) if arguments.quick else None


def magnetisation(T, iterations):
    """Return n_up - n_down of one sublattice. The loop starts from neighbours that are fully polarised."""
    w = np.pi * T * np.arange(1, 60 / (np.pi * T), 2)
    z = 1j * w[:, None]
    filled, empty = 1 / (z + 4), 1 / (z - 3)
    G = {"up": np.hstack([filled] * 5), "down": np.hstack([filled] * 3 + [empty] * 2)}
    solution, moments = None, [2.0]
    for _ in range(iterations):
        baths = {}
        for spin, reversed_spin in (("up", "down"), ("down", "up")):
            Delta = HOPPING**2 * G[reversed_spin] + TO_OXYGEN * OXYGEN(1j * w)[:, 0]
            baths[spin] = Matsubara(w, Delta[:, :, None] * np.eye(5))
        problem = Impurity(dict.fromkeys(baths, LEVELS), baths, INTERACTION, temperature=T)
        solution = solve(problem, options, previous=solution)
        G = {spin: np.einsum("waa->wa", block) for spin, block in solution.G(1j * w).items()}
        moments.append(np.sum(solution.occupation["up"] - solution.occupation["down"]))
        if abs(moments[-1] - moments[-2]) < 2e-3:
            break
    mpi.report(f"T = {KELVIN * T:.0f} K: moment {moments[-1]:.3f}, estimated error of G {solution.error_estimate:.1%}")
    return moments[-1]


temperatures = np.array([0.015, 0.15] if arguments.quick else [0.015, 0.03, 0.04, 0.05, 0.06, 0.07, 0.09])
moments = [magnetisation(T, 4 if arguments.quick else 30) for T in temperatures]

figure, axes = plt.subplots(figsize=(5.5, 4), layout="constrained")
axes.plot(KELVIN * temperatures, moments, "o-")
axes.set(xlabel="T (K)", ylabel=r"staggered moment ($\mu_B$)", xlim=(0, None), ylim=(0, 2))
save(figure, arguments.out, "antiferromagnet")
