"""What the example scripts share: their command line, their pictures, and the Bethe lattice's DMFT loop."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from triqs_vca.compat import c, c_dag, inverse, iOmega_n, mpi, n

REFERENCE = Path(__file__).parent / "reference"


def command_line(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="fewer points and iterations")
    parser.add_argument("--out", type=Path, default=Path("output"), help="folder for the picture")
    return parser


def save(figure, folder, name):
    if mpi.is_master_node():
        folder.mkdir(parents=True, exist_ok=True)
        figure.savefig(folder / f"{name}.png", dpi=80)
        print(f"Wrote {folder / name}.png")
    plt.close(figure)


def frequencies(function):
    return np.array([complex(point) for point in function.mesh])


def kanamori(orbitals, U, J):
    """Return the rotationally invariant interaction for the blocks "up" and "down"."""
    h_int = sum(U * n("up", a) * n("down", a) for a in range(orbitals))
    for a, b in ((a, b) for a in range(orbitals) for b in range(orbitals) if a != b):
        h_int += (U - 2 * J) * n("up", a) * n("down", b)
        h_int += (U - 3 * J) / 2 * (n("up", a) * n("up", b) + n("down", a) * n("down", b))
        h_int -= J * c_dag("up", a) * c("down", a) * c_dag("down", b) * c("up", b)
        h_int += J * c_dag("up", a) * c_dag("down", a) * c("down", b) * c("up", b)
    return h_int


def bethe_green(z, Sigma, D=1.0):
    """Return the Bethe lattice's local Green's function for a diagonal self-energy; z includes mu."""
    x = z[:, None] - np.einsum("zaa->za", Sigma)
    return (2 / (x + np.sqrt(x - D) * np.sqrt(x + D)))[:, :, None] * np.eye(x.shape[1])


def bethe_dmft(S, h_int, mu, iterations=60, tolerance=1e-4, **keywords):
    """Iterate from `S.Sigma_iw` on the Bethe lattice with D = 1; return whether G has converged."""
    z, G_loc = frequencies(S.G_iw), S.G_iw.copy()
    for _ in range(iterations):
        for name, g0 in S.G0_iw:
            G_loc[name].data[:] = bethe_green(z + mu, S.Sigma_iw[name].data)
            g0 << inverse(iOmega_n + mu - 0.25 * G_loc[name])
        S.solve(h_int=h_int, verbosity=0, **keywords)
        if max(np.abs(g.data - G_loc[name].data).max() for name, g in S.G_iw) < tolerance:
            return True
    return False


def fixed_point(step, x, tolerance, iterations=60, memory=5):
    """Solve x = step(x) by Anderson's mixing; return x and whether it has converged.

    Unlike plain iteration, this does not slow down near a transition, and it also finds unstable solutions.
    """
    images, misses = [], []
    for _ in range(iterations):
        images, misses = [*images[-memory:], step(x)], misses[-memory:]
        misses.append(images[-1] - x)
        if np.abs(misses[-1]).max() < tolerance:
            return images[-1], True
        weights = np.linalg.lstsq(np.diff(misses, axis=0).T, misses[-1], rcond=1e-4)[0] if len(misses) > 1 else []
        x = images[-1] - np.dot(weights, np.diff(images, axis=0))
    return x, False


def half_filled_bethe(S, U, damping, **keywords):
    """Do one DMFT iteration for D = 1 from the lattice's -Im Sigma on the positive frequencies, and return the new."""
    z, half = frequencies(S.G_iw), len(damping)
    Sigma = -1j * np.r_[-damping[::-1], damping][:, None, None]
    for _, g0 in S.G0_iw:
        g0.data[:] = 1 / (z[:, None, None] + U / 2 - bethe_green(z, Sigma) / 4)
    S.solve(h_int=U * n("up", 0) * n("down", 0), verbosity=0, **keywords)
    return -S.Sigma_iw["up"].data[half:, 0, 0].imag
