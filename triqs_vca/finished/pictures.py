"""The pictures of a comparison and of a spectrum. Only they need Matplotlib, and they need no display."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from triqs_vca.finished.green_pair import GreenPair, equal_sets, equivalent_orbitals, orbital_names
from triqs_vca.numerics.linalg import Array
from triqs_vca.solver import VCASolver
from triqs_vca.solver.gf_arrays import mesh_of, mesh_points

COMPARISON_PANELS = 5
"""Im G, Re G, their difference, Im Sigma and Re Sigma."""

SPECTRUM_PANELS = 3
"""The spectrum, Im Sigma and Re Sigma."""

_PANEL_INCHES = (3.8, 3.2)
"""The width and the height of one panel."""

_VISIBLE_NOISE = 0.3
"""The other solver's Sigma is drawn until its noise, which grows as w^2, is this share of Sigma's own variation."""

_TRACE = 2e-3
"""The spectrum is drawn where it exceeds this share of its maximum."""

_MOST_NAMES = 3
"""A legend names this many of the orbitals that share a curve."""


def new_figure(rows: int, columns: int) -> Any:
    """Return a Matplotlib figure with a grid of empty panels."""
    from matplotlib.figure import Figure

    width, height = _PANEL_INCHES
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    figure.subplots(rows, columns)
    return figure


def _label(names: Sequence[str]) -> str:
    return ", ".join(names[:_MOST_NAMES]) + (", ..." if len(names) > _MOST_NAMES else "")


def _clear_of_noise(pair: GreenPair, orbital: int) -> Array:
    """Return true for the frequencies at which the other solver's Sigma shows more than noise, dG / G^2."""
    Sigma = pair.our_Sigma[:, orbital, orbital]
    noise = pair.noise.scatter / np.abs(pair.ours[:, orbital, orbital]) ** 2
    return noise <= max(_VISIBLE_NOISE * np.abs(Sigma - Sigma[-1]).max(), noise[:_MOST_NAMES].max())


def draw_comparison(axes: Sequence[Any], pairs: Sequence[GreenPair], other: str, error_estimate: float) -> None:
    """Draw the other solver's results as points and this solver's as lines, in one colour for equivalent orbitals."""
    im_G, re_G, difference, im_Sigma, re_Sigma = axes
    for number, members in enumerate(equivalent_orbitals(pairs)):
        colour = f"C{number}"
        points = {"color": colour, "marker": "o", "markersize": 3, "linestyle": "none", "alpha": 0.5}
        for pair, a in members:
            G = pair.theirs[:, a, a]
            im_G.plot(pair.w, G.imag, **points)
            re_G.plot(pair.w, G.real, **points)
            difference.plot(pair.w, np.abs(G - pair.ours[:, a, a]), **points)
            clear = _clear_of_noise(pair, a)
            im_Sigma.plot(pair.w[clear], pair.their_Sigma[clear, a, a].imag, **points)
            re_Sigma.plot(pair.w[clear], pair.their_Sigma[clear, a, a].real, **points)

        names = [orbital_names(pair.block, pair.ours.shape[-1])[a] for pair, a in members]
        pair, a = members[0]
        im_G.plot(pair.w, pair.ours[:, a, a].imag, colour, label=_label(names))
        re_G.plot(pair.w, pair.ours[:, a, a].real, colour)
        im_Sigma.plot(pair.w, pair.our_Sigma[:, a, a].imag, colour)
        re_Sigma.plot(pair.w, pair.our_Sigma[:, a, a].real, colour)
        their_error = np.sqrt(2) * np.hypot(pair.noise.scatter, pair.noise.drift)
        difference.plot(pair.w, their_error, colour, linestyle=":")
        difference.plot(pair.w, error_estimate * np.abs(pair.ours[:, a, a]), colour)

    for panel, name in zip(axes, ("Im G", "Re G", "|difference of G|", r"Im $\Sigma$", r"Re $\Sigma$")):
        panel.set(xscale="log", xlabel=r"$\omega_n$", ylabel=name)
    im_G.legend(fontsize="small")
    im_G.set_title(f"points: {other}; lines: triqs_vca", fontsize="medium")
    difference.set_title("dotted: its error; solid: triqs_vca's", fontsize="medium")


def draw_spectrum(axes: Sequence[Any], solver: VCASolver) -> None:
    """Draw the spectrum and Sigma on the real axis with their error bands, once for each set of equivalent orbitals."""
    spectrum, im_Sigma, re_Sigma = axes
    w = mesh_points(mesh_of(solver.G_w))
    orbitals = []
    for block, size in solver.gf_struct:
        for a, name in enumerate(orbital_names(block, size)):
            orbitals.append(((name, block, a), solver.G_w[block].data[:, a, a]))

    is_visible = np.zeros(len(w), bool)
    for number, members in enumerate(equal_sets(orbitals)):
        colour = f"C{number}"
        _, block, a = members[0]
        A = -solver.G_w[block].data[:, a, a].imag / np.pi
        band = solver.G_w_error[block].data[:, a, a].real / np.pi
        spectrum.plot(w, A, colour, label=_label([name for name, _, _ in members]))
        spectrum.fill_between(w, np.maximum(A - band, 0), A + band, color=colour, alpha=0.25, linewidth=0)
        Sigma = solver.Sigma_w[block].data[:, a, a]
        error = solver.Sigma_w_error[block].data[:, a, a].real
        for panel, part in ((im_Sigma, Sigma.imag), (re_Sigma, Sigma.real)):
            panel.plot(w, part, colour)
            panel.fill_between(w, part - error, part + error, color=colour, alpha=0.25, linewidth=0)
        is_visible |= A / A.max() >= _TRACE

    for panel, name in zip(axes, (r"$A(\omega)$ with its error band", r"Im $\Sigma$", r"Re $\Sigma$")):
        panel.set(xlabel=r"$\omega$", ylabel=name)
        if is_visible.sum() > 1:
            panel.set_xlim(w[is_visible][[0, -1]])
    spectrum.set_ylim(bottom=0)
    spectrum.legend(fontsize="small")
