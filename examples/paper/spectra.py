"""Group 1: spectral functions, and the shifts behind them."""

import numpy as np
from matplotlib.colors import LogNorm
from scipy.integrate import trapezoid
from scipy.optimize import brentq
from study import (
    DELTA,
    NRG,
    RHO_AXIS,
    W_AXIS,
    anderson,
    by_method,
    by_size,
    chain,
    curve,
    measure,
    nrg,
    panels,
    spectrum,
)

from triqs_vca.impurity import cluster_green, grand_potential_grid, site_spectra, solve

BROAD = 0.05
"""The paper's broadening for whole spectra, in units of t."""

LEVELS = ("eps_f", "eps_s")
HOPPINGS = {"V": DELTA**0.5, "t": 1.0}


def hopping_interactions(study):
    return study.choose([4, 8, 12, 20], [12, 20])


def with_hoppings(study, U, method):
    return study.solve(anderson(U), chain(study.size(10), method, "V", "t"))


def long_cluster(study, U):
    return study.solve(anderson(U), chain(study.size(14), "cpt"))


def against_size(study, eps_f, method, *vary, largest=10):
    """Return the solutions at U = 20 Delta by L."""
    return {L: study.solve(anderson(20, eps_f), chain(L, method, *vary)) for L in study.sizes(largest)}


def self_consistent_levels(study):
    """Try both levels in the self-consistent scheme. A search that fails is slow, so L stays small."""
    return against_size(study, 0, "sc", *LEVELS, largest=study.choose(6, 2))


def hartree_fock(U, eps_f):
    """Return the restricted Hartree-Fock solution: a free level at eps_f + U n."""

    def free(n):
        return solve(anderson(0, eps_f + U * n), chain(2, "cpt"))

    return free(brentq(lambda n: free(n).occupation["up"][0] - n, 0, 1, xtol=1e-3))


def peak_position(solution):
    """Return where the spectrum is highest near the Fermi level."""
    w = np.linspace(-1, 4, 1001)
    return w[spectrum(solution, w).argmax()]


def hubbard_band(solution, eta=BROAD):
    """Return the position and the full width at half maximum of the highest peak above 3 Delta."""
    w = np.linspace(3, 20, 8501)
    rho = spectrum(solution, w, eta)
    return w[rho.argmax()], np.ptp(w[rho > rho.max() / 2])


def along_the_chain(solution, w, sites, eta=BROAD):
    """Return pi t rho_j(w), which is 1 at the Fermi level on the first site of a bare chain."""
    return np.pi * site_spectra(solution, DELTA * np.asarray(w) + 1j * eta, sites)["up"]


def electrons_on_cluster(solution):
    """Return the number of electrons that the infinite system has on the cluster's sites."""
    w = np.linspace(-40, 0, 40001)
    rho = along_the_chain(solution, w, solution.n_bath + 1, eta=2e-4).sum(axis=0)
    return 2 * DELTA / np.pi * trapezoid(rho, w)


def omega_on(grid, U, eps_f, L):
    return grand_potential_grid(anderson(U, eps_f), grid, chain(L, "cpt"))


def omega_around(study, solution, U, eps_f, reach, points=3):
    """Return a grid of shifts around the solution's, and Omega on it less the solution's.

    A hopping changes by the share `reach` of itself, and a level by that share of Delta.
    """
    steps, grid = np.linspace(-reach, reach, points), {}
    for name, value in solution.shifts.items():
        unit = HOPPINGS[name] + value if name in HOPPINGS else DELTA
        grid[name] = (value + unit * steps).tolist()
    omega = study.remember(omega_on, grid, U, eps_f, solution.n_bath + 1)
    return grid, (omega - solution.grand_potential) / DELTA


def rises_around(study, solution, U, eps_f=None):
    """Return Omega at the solution's eight neighbours, 1% away, less its own."""
    return np.delete(omega_around(study, solution, U, eps_f, 0.01)[1], 4)


def ed_against_vca(study):
    """Exact diagonalisation against VCA."""
    figure, (whole, zoom) = panels(1, 2, width=4.6)
    L = study.size(10)
    bare = study.solve(anderson(12), chain(L, "cpt"))
    for axes, edge in (whole, 20), (zoom, 4):
        w = np.linspace(-edge, edge, 801)
        g = cluster_green(bare, DELTA * w + 1j * BROAD)["up"][:, 0, 0]
        axes.plot(w, -DELTA * g.imag, "k", label=f"ED, $L={L}$")
        curve(axes, w, spectrum(with_hoppings(study, 12, "omega"), w, BROAD), **by_method("omega", L))
        axes.set(xlabel=W_AXIS, ylabel=RHO_AXIS, ylim=0)
    figure.suptitle(r"$U/\Delta=12$, $0^+=0.05$")
    return figure


def spectra(study):
    """CPT and both kinds of VCA at four interactions."""
    Us = hopping_interactions(study)
    figure, grid = panels(len(Us) // 2, 2, height=2.6, sharex=True, squeeze=False)
    w = np.linspace(-20, 20, 801)
    for axes, U in zip(grid.flat, Us):
        curve(axes, w, spectrum(long_cluster(study, U), w, BROAD), **by_method("cpt", study.size(14)))
        for method in "omega", "sc":
            rho = spectrum(with_hoppings(study, U, method), w, BROAD)
            curve(axes, w, rho, **by_method(method, study.size(10)))
        axes.set(title=rf"$U/\Delta={U}$, $0^+=0.05$", ylabel=RHO_AXIS, ylim=0)
    for axes in grid[-1]:
        axes.set(xlabel=W_AXIS)
    return figure


def hopping_landscape(study):
    """Omega around the stationary point in V and t."""
    figure, axes = panels(width=6.4, height=3.6)
    L, solution = study.size(10), with_hoppings(study, 12, "omega")
    grid, excess = omega_around(study, solution, 12, None, 0.3, study.choose(15, 3))
    V, t = (HOPPINGS[name] + np.array(grid[name]) for name in ("V", "t"))
    levels = np.geomspace(1e-4, 0.1, 10)
    image = axes.contourf(V, t, excess.T.clip(levels[0] / 2), levels, norm=LogNorm(), extend="min")
    axes.plot(V.mean(), t.mean(), "r+", ms=10, label="found")
    figure.colorbar(image, ticks=levels[::3], label=r"$(\Omega-\Omega_\mathrm{found})/\Delta$")
    axes.set(xlabel="$V'/t$", ylabel="$t'/t$", title=rf"$U/\Delta=12$, $L={L}$")
    return figure


def fano_dips(study):
    """The spectrum site by site, inside and beyond the cluster."""
    figure, (axes, cut) = panels(1, 2, width=4.8, height=3.4, width_ratios=[3, 2])
    L, w, sites = study.size(14), np.linspace(-25, 25, 501), 24
    rho = along_the_chain(long_cluster(study, 12), w, sites)
    image = axes.pcolormesh(np.arange(sites), w, rho.T, norm=LogNorm(0.03, 5), cmap="turbo")
    axes.axvline(L - 0.5, color="k", ls="--", lw=1)
    figure.colorbar(image, label=r"$\pi t\,\rho_j(\omega)$", extend="min")
    title = rf"CPT, $U/\Delta=12$, $0^+=0.05$; dashed: end of the cluster, $L={L}$"
    axes.set(xlabel="site $j$ (0 is the impurity)", ylabel=W_AXIS, title=title)
    for site in 1, 2, 3, 4:
        cut.plot(w, rho[site], ls="-" if site % 2 else "--", label=f"$j={site}$")
    cut.set(xlabel=W_AXIS, ylabel=r"$\pi t\,\rho_j(\omega)$", xlim=(-4, 4), ylim=(0, 1.2))
    return figure


def resonance(study):
    """The Kondo peak against L, at particle-hole symmetry and at the edge of the Kondo region."""
    figure, both = panels(1, 2, width=4.9, height=3.6, sharey=True)
    for axes, eps_f, vary, window in zip(both, (-10, 0), (["V"], LEVELS), ((-1, 1), (-1.5, 4))):
        w = np.linspace(*window, 2001)
        for method, names in ("cpt", []), ("omega", vary):
            for L, solution in against_size(study, eps_f, method, *names).items():
                curve(axes, w, spectrum(solution, w), **by_size(L, method))
        axes.plot(w, spectrum(hartree_fock(20, eps_f), w), "--", color="tab:green", label="Hartree-Fock")
        # The NRG table has no spectra, but m* and n fix the quasiparticle's Lorentzian.
        m, n = nrg("mass", "n", where=lambda *point, eps_f=eps_f: point == (20, eps_f))
        lorentzian = 1 / (1 + (m * w - 1 / np.tan(np.pi * n / 2)) ** 2)
        axes.plot(w, lorentzian, ":", color=NRG["color"], label="NRG's quasiparticle")
        axes.set(xlabel=W_AXIS, title=rf"$U/\Delta=20$, $\epsilon_f/\Delta={eps_f}$")
    both[0].set(ylabel=RHO_AXIS, ylim=0)
    return figure


def shift(name, solutions):
    """Return x' - x in units of Delta for each of the solutions by L."""
    return measure(lambda solution: solution.shifts[name] / DELTA, solutions.values())


def shifts(study):
    """The variational parameters against L."""
    figure, row = panels(1, 3, width=3.5, sharex=True)
    omega, both = against_size(study, 0, "omega", *LEVELS), self_consistent_levels(study)
    for method in "omega", "sc":
        solutions = against_size(study, -10, method, "V")
        curve(row[0], list(solutions), shift("V", solutions), marker="o", **by_method(method))
    for axes, name in zip(row[1:], LEVELS):
        curve(axes, list(omega), shift(name, omega), marker="o", **by_method("omega"))
        curve(axes, list(both), shift(name, both), marker="o", **by_method("sc"))
    alone = against_size(study, 0, "sc", "eps_f")
    style = by_method("sc") | {"label": r"VCA$_\mathrm{SC}$, $\epsilon_f$ alone", "ls": "--", "mfc": "w"}
    curve(row[1], list(alone), shift("eps_f", alone), marker="o", **style)
    for axes, symbol, eps_f in zip(row, ("V", r"\epsilon_f", r"\epsilon_s"), (-10, 0, 0)):
        axes.axhline(0, color="grey", lw=0.5)
        axes.margins(y=0.12)
        axes.set(xlabel="$L$", xticks=list(omega), ylabel=rf"$({symbol}'-{symbol})/\Delta$")
        axes.set(title=rf"$U/\Delta=20$, $\epsilon_f/\Delta={eps_f}$")
    return figure


FIGURES = [ed_against_vca, spectra, hopping_landscape, fano_dips, resonance, shifts]
