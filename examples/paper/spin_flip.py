"""Group 5: a spin-flip field in the reference system. Nothing else is varied."""

import numpy as np
from matplotlib import colormaps
from scipy.optimize import brentq
from study import DELTA, RHO_AXIS, W_AXIS, anderson, chain, curve, panels, spectrum

from triqs_vca.impurity import grand_potential_grid

SMALL_FIELD = 0.02
"""In units of Delta: small enough that Omega is a parabola, and large enough to resolve it."""


def omega_gain(U, L, fields):
    """Return Omega(B_x') - Omega(0)."""
    omega = grand_potential_grid(anderson(U), {"B_x": DELTA * np.array([0, *fields])}, chain(L, "cpt"))
    return (omega[1:] - omega[0]) / DELTA


def critical_U(L):
    """Return the interaction at which B_x' = 0 turns from a minimum of Omega into a maximum."""
    return brentq(lambda U: omega_gain(U, L, [SMALL_FIELD])[0], 3, 6, xtol=1e-3)


def stationary_field(study, U, L):
    solution = study.solve(anderson(U), chain(L, "omega", "B_x"))
    return abs(solution.shifts["B_x"]) / DELTA if solution.converged else np.nan


def fixed_fields(study):
    return study.choose([0, 0.1, 0.2, 0.5, 1, 1.9], [0.1, 0.5])


def in_field(study, field):
    return study.solve(anderson(12), chain(study.size(6), "cpt", B_x=field * DELTA))


def is_split(solution):
    """Return whether the spectrum has a dip at the Fermi level."""
    centre, beside = spectrum(solution, [0, 0.01])
    return centre < beside


def omega_against_field(study):
    """Omega against B_x' on either side of the critical U."""
    figure, axes = panels(width=6.6, height=3.6)
    fields = np.linspace(0, 2, study.choose(41, 3)).tolist()
    Us = study.choose([3, 3.5, 4, 4.5, 5, 5.5, 6], [3, 6])
    for U in Us:
        colour = colormaps["viridis"]((U - 3) / 3.3)
        axes.plot(fields, study.remember(omega_gain, U, 4, fields), color=colour, label=rf"$U/\Delta={U}$")
    for U in Us:
        best = stationary_field(study, U, 4)
        gain = study.remember(omega_gain, U, 4, [best]) if np.isfinite(best) else [np.nan]
        curve(axes, [np.nan_to_num(best)], gain, color="k", marker="+", ls="none", label="minimum")
    axes.set(xlabel=r"$B_x'/\Delta$", ylabel=r"$[\Omega(B_x')-\Omega(0)]/\Delta$", ylim=(None, 0.02))
    axes.set(title=rf"$L=4$: $U_c/\Delta={study.remember(critical_U, 4):.2f}$")
    return figure


def split_resonance(study):
    """The resonance at fixed values of B_x'."""
    figure, axes = panels(width=6.6, height=3.6)
    w = np.linspace(-4, 4, 801)
    for field in fixed_fields(study):
        style = {"color": colormaps["viridis"]((field / 2.4) ** 0.5), "label": rf"$B_x'/\Delta={field}$"}
        curve(axes, w, spectrum(in_field(study, field), w), **style)
    axes.set(xlabel=W_AXIS, ylabel=RHO_AXIS, ylim=0, title=rf"$U/\Delta=12$, $L={study.size(6)}$")
    return figure


FIGURES = [omega_against_field, split_resonance]
