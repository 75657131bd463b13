"""Group 2: the density of states at the Fermi level and the occupation, away from particle-hole symmetry."""

import numpy as np
from study import (
    FAILED,
    LABELS,
    N_AXIS,
    NRG,
    RHO0_AXIS,
    U_AXIS,
    anderson,
    by_size,
    chain,
    curve,
    filling,
    measure,
    nrg,
    panels,
    rho0,
)

VARIED = {"omega": ("eps_f", "eps_s"), "sc": ("eps_f",), "cpt": ()}


def friedel(n):
    """Return pi Delta rho_f(0) by the sum rule for a wide band."""
    return np.sin(np.pi * n / 2) ** 2


def friedel_miss(solutions):
    """Return by how much pi Delta rho_f(0) misses that rule."""
    return np.abs(measure(rho0, solutions) - friedel(measure(filling, solutions)))


def outwards(study, problems, start, L, method):
    """Scan both ways from problems[start], the symmetric point, where the level shifts vanish.

    Far from there, a search that starts at zero shifts can miss a solution that continuation finds.
    """
    options = chain(L, method, *VARIED[method])
    return study.scan(problems[start::-1], options)[:0:-1] + study.scan(problems[start:], options)


def against_level(study, L, method):
    """Return eps_f and the solutions at U = 20 Delta."""
    levels = study.choose(np.linspace(-25, 5, 61), np.array([-10.0, -8.0, 0.0]))
    problems = [anderson(20, eps_f) for eps_f in levels]
    return levels, outwards(study, problems, list(levels).index(-10), L, method)


def against_interaction(study, L, method):
    """Return U and the solutions at eps_f = -10 Delta."""
    Us = study.choose(np.linspace(0, 25, 26), np.array([5.0, 20.0]))
    return Us, outwards(study, [anderson(U, -10) for U in Us], list(Us).index(20), L, method)


def mean_field_boundary():
    """Return U and eps_f + U/2 along the line where Hartree-Fock theory forms a moment."""
    n = np.linspace(0.15, 1.85, 200)
    cot = 1 / np.tan(np.pi * n / 2)
    return np.pi * (1 + cot**2), cot + np.pi / 2 * (1 - n) * (1 + cot**2)


def level_scan(study):
    """rho(0) and n against eps_f for the three methods, with the Friedel sum rule."""
    figure, grid = panels(2, 3, width=3.6, height=2.5, sharex=True, sharey="row")
    for (top, bottom), method in zip(grid.T, VARIED):
        for L in study.sizes(8):
            levels, solutions = against_level(study, L, method)
            n = measure(filling, solutions)
            curve(top, levels, measure(rho0, solutions), **by_size(L, method))
            curve(bottom, levels, n, **by_size(L, method))
        top.plot(levels, friedel(n), "k:", label=f"sum rule, $L={L}$")
        top.set(title=LABELS[method] + r", $U/\Delta=20$")
        bottom.plot(*nrg("eps_f", "n", where=lambda U, _: U == 20), label="NRG", **NRG)
        bottom.set(xlabel=r"$\epsilon_f/\Delta$")
    grid[0, 0].set(ylabel=RHO0_AXIS)
    grid[1, 0].set(ylabel=N_AXIS)
    return figure


def interaction_scan(study):
    """rho(0) against U at a fixed level."""
    figure, both = panels(1, 2, width=4.4, sharey=True)
    for axes, method in zip(both, ("omega", "cpt")):
        for L in study.sizes(8):
            Us, solutions = against_interaction(study, L, method)
            curve(axes, Us, measure(rho0, solutions), **by_size(L, method))
        axes.set(xlabel=U_AXIS, title=LABELS[method] + r", $\epsilon_f/\Delta=-10$")
    both[0].set(ylabel=RHO0_AXIS)
    return figure


def crossover(study):
    """rho(0) and n over the plane of U and eps_f."""
    figure, both = panels(1, 2, width=5.2, height=3.6, sharey=True)
    Us, offsets = np.linspace(0, 20, study.choose(21, 2)), np.linspace(-15, 15, study.choose(31, 3))
    L = study.size(6)
    columns = [
        outwards(study, [anderson(U, offset - U / 2) for offset in offsets], len(offsets) // 2, L, "omega") for U in Us
    ]
    for axes, quantity, label, top in zip(both, (rho0, filling), (RHO0_AXIS, N_AXIS), (1, 2)):
        values = np.array([measure(quantity, column) for column in columns])
        figure.colorbar(axes.pcolormesh(Us, offsets, values.T, vmin=0, vmax=top), label=label)
        failed = np.nonzero(np.isnan(values))
        if len(failed[0]):
            axes.plot(Us[failed[0]], offsets[failed[1]], "kx", label=FAILED)
        axes.plot([20, 0, 20], [10, 0, -10], "k", label="atomic limit")
        axes.plot(*mean_field_boundary(), "r--", label="mean field")
        axes.set(xlabel=U_AXIS, xlim=(0, 20), ylim=(-15, 15), title=f"{LABELS['omega']}, $L={L}$")
    both[0].set(ylabel=r"$(\epsilon_f+U/2)/\Delta$")
    return figure


FIGURES = [level_scan, interaction_scan, crossover]
