"""CT-HYB and CT-SEG on a shell with a diagonal bath and equal spins, in independent runs that give an error bar.

Both take the levels of one spin, a function that gives Delta(z) as matrices, an `Interaction` with spin up first, beta,
and the seconds for all runs together. They return the spins' mean G with the shape (runs, frequencies, orbitals).
"""

import numpy as np

RUNS = 8

FREQUENCIES = 40

_LEGENDRE = 90
"""The first frequencies depend on far fewer coefficients, so the cut biases nothing there."""


def mean_and_error(runs):
    return runs.mean(axis=0), runs.std(axis=0, ddof=1) / np.sqrt(len(runs))


def _blocks(orbitals):
    return [f"{spin}_{orbital}" for spin in ("up", "down") for orbital in range(orbitals)]


def _operator(interaction, blocks):
    """Return (1/4) sum U_abcd c+_a c+_b c_d c_c, with the antisymmetric tensor."""
    from triqs.operators import Operator, c, c_dag

    h_int = Operator()
    for a, b, k, l in np.argwhere(np.abs(interaction.tensor) > 1e-12):
        term = c_dag(blocks[a], 0) * c_dag(blocks[b], 0) * c(blocks[l], 0) * c(blocks[k], 0)
        h_int += interaction.tensor[a, b, k, l].real / 4 * term
    return h_int


def _fill_Delta_tau(S, blocks, Delta, beta):
    from triqs.gf import Fourier, Gf, MeshImFreq

    on_the_mesh = Gf(mesh=MeshImFreq(beta, "Fermion", 2000), target_shape=[1, 1])
    values = Delta(np.array([complex(point) for point in on_the_mesh.mesh]))
    for name, orbital in zip(blocks, 2 * list(range(len(blocks) // 2))):
        on_the_mesh.data[:, 0, 0] = values[:, orbital, orbital]
        S.Delta_tau[name] << Fourier(on_the_mesh)
        S.Delta_tau[name].data[:] = np.minimum(S.Delta_tau[name].data.real, 0)


def _level_operator(levels, blocks):
    from triqs.operators import n

    return sum(level * n(name, 0) for name, level in zip(blocks, np.tile(levels, 2)))


def _spin_mean(values):
    """Turn a row of values for each block into the shape (frequencies, orbitals)."""
    return np.reshape(values, (2, -1, FREQUENCIES)).mean(axis=0).T


def _sample(S, h_int, h_loc0, seconds, run, cycles=10**9, **moves):
    """Make one of CT-HYB's runs, which measures G in Legendre's basis."""
    S.solve(
        h_int=h_int,
        h_loc0=h_loc0,
        n_cycles=cycles,
        n_warmup_cycles=200,
        length_cycle=100,
        max_time=round(seconds / RUNS),
        random_seed=77 * run + 1,
        measure_G_l=True,
        measure_G_tau=False,
        verbosity=0,
        **moves,
    )


def cthyb(levels, Delta, interaction, beta, seconds, cycles=10**9, runs=RUNS):
    """Run CT-HYB with Legendre's basis. Global flips of the spin keep a local moment ergodic."""
    from triqs.gf import Gf, LegendreToMatsubara, MeshImFreq
    from triqs_cthyb import Solver

    blocks = _blocks(len(levels))
    S = Solver(beta, [(name, 1) for name in blocks], n_tau=20001, n_l=_LEGENDRE, delta_interface=True)
    _fill_Delta_tau(S, blocks, Delta, beta)
    flip = {(name, 0): (other, 0) for name, other in zip(blocks, np.roll(blocks, len(levels)).tolist())}
    G = Gf(mesh=MeshImFreq(beta, "Fermion", FREQUENCIES), target_shape=[1, 1])
    results = np.zeros((runs, len(blocks), FREQUENCIES), complex)
    for run in range(runs):
        h_int, h_loc0 = _operator(interaction, blocks), _level_operator(levels, blocks)
        _sample(S, h_int, h_loc0, seconds, run, cycles, move_global={"spin": flip}, move_global_prob=0.01)
        for k, name in enumerate(blocks):
            G << LegendreToMatsubara(S.G_l[name])
            results[run, k] = G.data[FREQUENCIES:, 0, 0]
    return np.array([_spin_mean(result) for result in results])


def ctseg(levels, Delta, interaction, beta, seconds, cycles=10**9, runs=RUNS):
    """Run CT-SEG, for a density-density interaction. G follows from its improved estimator, Sigma = F / G."""
    from triqs_ctseg import Solver

    blocks = _blocks(len(levels))
    S = Solver(beta=beta, gf_struct=[(name, 1) for name in blocks], n_tau=20001)
    _fill_Delta_tau(S, blocks, Delta, beta)
    tau = np.linspace(0, beta, 20001)
    z = 1j * np.pi / beta * (2 * np.arange(FREQUENCIES) + 1)
    phases = np.exp(np.outer(z, tau)) * tau[1]
    phases[:, [0, -1]] /= 2
    inverse_G0 = z[:, None] - levels - np.einsum("zaa->za", Delta(z))
    results = []
    for run in range(runs):
        S.solve(
            h_int=_operator(interaction, blocks),
            h_loc0=_level_operator(levels, blocks),
            n_cycles=cycles,
            n_warmup_cycles=500,
            length_cycle=200,
            max_time=round(seconds / RUNS),
            random_seed=77 * run + 1,
            measure_F_tau=True,
            verbosity=0,
        )
        G = _spin_mean([phases @ S.results.G_tau[name].data[:, 0, 0] for name in blocks])
        F = _spin_mean([phases @ S.results.F_tau[name].data[:, 0, 0] for name in blocks])
        results.append(1 / (inverse_G0 - F / G))
    return np.array(results)


def cthyb_in_blocks(levels, Delta, interaction, beta, seconds, blocks):
    """Run CT-HYB with real matrices on all spin-orbitals, which connect only the modes within each of the `blocks`.

    Return G with the shape (runs, frequencies, spin-orbitals, spin-orbitals).
    """
    from triqs.gf import Fourier, Gf, LegendreToMatsubara, MeshImFreq
    from triqs.operators import Operator, c, c_dag
    from triqs_cthyb import Solver

    label = {mode: (f"block_{k}", place) for k, modes in enumerate(blocks) for place, mode in enumerate(modes)}
    h_int, h_loc0 = Operator(), Operator()
    for a, b, k, l in np.argwhere(np.abs(interaction.tensor) > 1e-12):
        term = c_dag(*label[a]) * c_dag(*label[b]) * c(*label[l]) * c(*label[k])
        h_int += interaction.tensor[a, b, k, l].real / 4 * term
    for a, b in np.argwhere(np.abs(levels) > 1e-12):
        h_loc0 += levels[a, b].real * c_dag(*label[a]) * c(*label[b])

    structure = [(f"block_{k}", len(modes)) for k, modes in enumerate(blocks)]
    S = Solver(beta, structure, n_tau=20001, n_l=_LEGENDRE, delta_interface=True)
    for (name, size), modes in zip(structure, blocks):
        on_the_mesh = Gf(mesh=MeshImFreq(beta, "Fermion", 2000), target_shape=[size, size])
        on_the_mesh.data[:] = Delta(np.array([complex(point) for point in on_the_mesh.mesh]))[:, modes][:, :, modes]
        S.Delta_tau[name] << Fourier(on_the_mesh)
        S.Delta_tau[name].data[:] = S.Delta_tau[name].data.real

    results = np.zeros((RUNS, FREQUENCIES, *levels.shape), complex)
    for run in range(RUNS):
        _sample(S, h_int, h_loc0, seconds, run)
        for (name, size), modes in zip(structure, blocks):
            G = Gf(mesh=MeshImFreq(beta, "Fermion", FREQUENCIES), target_shape=[size, size])
            G << LegendreToMatsubara(S.G_l[name])
            results[run][:, np.c_[modes], modes] = G.data[FREQUENCIES:]
    return results
