"""The paper's numbers and claims against ours. Each group yields (the paper, our value, whether they agree).

A number agrees if it is within `CLOSE` of the paper's, and a statement in words has its test beside it.
"""

# The table is for people, so it has Greek letters.
# ruff: noqa: RUF001
import kondo_scale as kondo
import matsubara
import numpy as np
import occupation
import spectra
import spin_flip
from study import DELTA, anderson, chain, filling, green, mass, measure, nrg, rho0, symmetric

from triqs_vca.impurity import cluster_green, friedel_residual, self_energy_moments

CLOSE = 0.03
"""The rounding of the paper's two-digit numbers, such as 1.9."""


def close(ours, theirs, share=CLOSE):
    return np.abs(np.divide(ours, theirs) - 1) <= share


def verdict(agrees):
    """Return the verdict on one comparison or on several."""
    return "yes" if np.all(agrees) else "partly" if np.any(agrees) else "**no**"


def listed(values, form=".2f"):
    return ", ".join(format(value, form) for value in values)


def on_spectra(study):
    bare = study.solve(anderson(12), chain(study.size(10), "cpt"))
    ed = -DELTA * cluster_green(bare, [1e-6j])["up"][0, 0, 0].imag
    yield "ED has no weight at ω = 0 for even L", f"πΔρ(0) = {ed:.0e} at 0⁺ = 1e-6", ed < 1e-3

    heights = measure(rho0, [bare, *(spectra.with_hoppings(study, 12, method) for method in ("omega", "sc"))])
    yield "CPT, VCA-Ω and VCA-SC have πΔρ(0) = 1 at symmetry", listed(heights, ".4f"), close(heights, 1, 1e-3)

    omega = spectra.with_hoppings(study, 20, "omega")
    width, narrow = (spectra.hubbard_band(omega, eta)[1] for eta in (spectra.BROAD, 0.01))
    ours = f"{width:.2f} Δ at U = 20 Δ with the paper's 0⁺ = 0.05; {narrow:.2f} Δ with 0⁺ = 0.01"
    yield "The Hubbard bands are 1.9 Δ wide", ours, close(width, 1.9)

    Us = [U for U in spectra.hopping_interactions(study) if U >= 8]  # At U = 4 Delta there are no bands yet.
    places = [[spectra.hubbard_band(spectra.with_hoppings(study, U, m))[0] for U in Us] for m in ("omega", "sc")]
    ours = f"at {listed(places[0], '.1f')} Δ and {listed(places[1], '.1f')} Δ for U/Δ = {listed(Us, 'd')}"
    yield "VCA-Ω and VCA-SC put the Hubbard bands in the same place", ours, close(*places)

    rho = spectra.along_the_chain(spectra.long_cluster(study, 12), [0, 0.1], 9)
    dips = np.flatnonzero(rho[:, 0] < rho[:, 1]).tolist()
    yield "Every second site has a Fano dip", f"sites {listed(dips, 'd')} of 0 to 8", dips == [1, 3, 5, 7]

    levels = spectra.against_size(study, 0, "omega", *spectra.LEVELS)
    peak = spectra.peak_position(levels[study.size(10)])
    ours = f"{peak:.2f} Δ in VCA-Ω, L = {study.size(10)}"
    yield "The resonance at ε_f = 0, U = 20 Δ lies near 0.8 Δ", ours, abs(peak - 0.8) < 0.1

    V, V_sc = (spectra.shift("V", spectra.against_size(study, -10, m, "V")) for m in ("omega", "sc"))
    eps_f, eps_s = (spectra.shift(name, levels) for name in spectra.LEVELS)
    ends = {"δV": V, "δε_f": eps_f, "δε_s": eps_s, "δV of VCA-SC": V_sc}
    ours = "; ".join(f"{name} {x[0]:.2f} → {x[-1]:.2f}" for name, x in ends.items()) + " (in Δ)"
    yield "All shifts fall with L", ours, all(np.all(np.diff(np.abs(x)) < 0) for x in ends.values())
    yield "VCA-Ω has δε_f > 0", f"{listed(eps_f)} Δ", all(eps_f > 0)
    yield "VCA-SC has larger shifts than VCA-Ω", f"δV is {listed(V_sc / V)} of VCA-Ω's", all(V_sc / V > 1)

    Us = spectra.hopping_interactions(study)
    points = {U: spectra.with_hoppings(study, U, "omega") for U in Us}
    rises = [spectra.rises_around(study, solution, U).min() for U, solution in points.items()]
    hoppings = [1 + solution.shifts["t"] for solution in points.values()]
    ours = f"it rises by at least {min(rises):.0e} Δ, 1% away from t'/t = {listed(hoppings)}"
    ours += f" at U/Δ = {listed(Us, 'd')}"
    yield "Ω has a minimum in V and t", ours, min(rises) > 0

    rise = spectra.rises_around(study, levels[study.size(10)], 20, 0).max()
    yield "Ω has a maximum in ε_f and ε_s", f"it falls by at least {-rise:.0e} Δ, 0.01 Δ away", rise < 0

    both = spectra.self_consistent_levels(study)
    found = spectra.shift("eps_f", both)
    count = spectra.electrons_on_cluster(levels[max(both)])
    ours = (
        f"{np.isfinite(found).sum()} of the searches at L = {listed(both, 'd')} found a solution; "
        f"VCA-Ω has {count:.2f} electrons on the first {max(both)} sites"
    )
    yield "VCA-SC in ε_f and ε_s has δε_f < 0 and the spectrum of VCA-Ω", ours, all(found < 0)


def on_occupation(study):
    L = study.size(8)
    solutions = {method: occupation.against_level(study, L, method)[1] for method in occupation.VARIED}
    n = {method: measure(filling, points) for method, points in solutions.items()}
    miss = {method: occupation.friedel_miss(points) for method, points in solutions.items()}

    plateau = miss["omega"][np.abs(n["omega"] - 1) < 0.1].max()
    ours = f"πΔρ(0) is off by at most {plateau:.4f} for 0.9 < n < 1.1, L = {L}"
    yield "VCA-Ω obeys the Friedel sum rule in the Kondo region", ours, plateau < 0.01

    worst = miss["omega"].max()
    exact = np.abs(measure(lambda solution: friedel_residual(solution)["up"], solutions["omega"])).max()
    ours = f"off by at most {worst:.3f}; with the finite band's term, by {exact:.0e} electrons a spin"
    yield "It does so approximately everywhere", ours, worst < 0.05
    yield "CPT violates it drastically", f"off by up to {miss['cpt'].max():.2f}", miss["cpt"].max() > 0.2

    outside = miss["sc"][np.abs(n["sc"] - 1) > 0.6].max()
    ours = f"off by at most {outside:.3f} there, and by up to {miss['sc'].max():.2f} between"
    yield "VCA-SC in ε_f obeys it only for n < 0.4 and n > 1.6", ours, outside < 0.05 < miss["sc"].max()

    change = {
        method: np.abs(
            measure(rho0, occupation.against_level(study, L - 2, method)[1]) - measure(rho0, solutions[method])
        ).max()
        for method in solutions
    }
    ours = f"from L = {L - 2} to {L}, πΔρ(0) changes by up to {listed(change.values(), '.3f')}"
    yield "VCA-Ω converges faster than VCA-SC, and that than CPT", ours, all(np.diff([*change.values()]) > 0)

    Us, points = occupation.against_interaction(study, L, "omega")
    low, high = measure(rho0, points)[Us <= 5].max(), measure(rho0, points)[Us >= 15].min()
    ours = f"πΔρ(0) ≤ {low:.2f} and ≥ {high:.2f}"
    yield "At ε_f = -10 Δ, ρ(0) is low up to U = 5 Δ and pinned from 15 Δ", ours, low < 0.1 and high > 0.9


def on_kondo_scale(study):
    gamma = kondo.two_site_exponent(study, "omega")
    plain = kondo.two_site_exponent(study, "omega", power=0)
    ours = f"{gamma:.3f} for U/Δ from 20 to 40; {plain:.3f} without √U"
    if not study.quick:
        ours += f"; {kondo.two_site_exponent(study, 'omega', window=(10, 20)):.3f} from 10 to 20"
    yield "γ = 0.6511 for L = 2", ours, close(gamma, 0.6511)

    other = kondo.two_site_exponent(study, "omega", DELTA / 2)
    yield "γ does not depend on Δ", f"{other:.3f} at Δ = 0.05 t", close(other, gamma)

    L = study.size(6)
    Us, m = kondo.against_U(study, mass, "omega", L)
    scales = {
        "m*": 1 / m,
        "the width": kondo.against_U(study, kondo.width, "omega", L)[1],
        "the weight": kondo.against_U(study, kondo.weight, "omega", L)[1],
        "χ": 1 / kondo.chi_against_U(study, "omega", L)[1],
    }
    for name, scale in scales.items():
        value = kondo.exponent(Us, scale)
        yield f"The same γ follows from {name}", f"{value:.3f} at L = {L}", close(value, 0.6511)

    m_sc = kondo.against_U(study, mass, "sc", 2)[1]
    power = np.log(m_sc[Us == 40] / m_sc[Us == 20])[0] / np.log(2)
    yield "VCA-SC gives no exponential scale", f"m* grows as U^{power:.1f} from 20 to 40 Δ", power < 2

    power = np.log((m[1] - 1) / (m[0] - 1)) / np.log(Us[1] / Us[0])
    yield "m* - 1 starts quadratically", f"U^{power:.2f} from {Us[0]} to {Us[1]} Δ", close(power, 2)

    U_nrg, m_nrg = nrg("U", "mass", where=symmetric)
    ratio = np.exp(np.interp(U_nrg / 0.6511, Us, np.log(m))) / m_nrg
    ours = f"their ratio is {listed(ratio)} at U/Δ = {listed(U_nrg, '.0f')}"
    yield "m* of VCA-Ω at U/γ lies on NRG's at U", ours, close(ratio, 1, 0.1)

    inverse, U_cpt, masses = kondo.cpt_masses(study)
    cpt, vca = masses[:, U_cpt == 4].ravel(), m[Us == 4][0]
    line, last = np.polyfit(inverse, cpt, 1)[1], np.polyfit(inverse[-2:], cpt[-2:], 1)[1]
    ours = f"m* = {line:.2f} (from the last two L: {last:.2f}) against {vca:.2f} at U = 4 Δ"
    yield "CPT extrapolated in 1/L meets VCA-Ω at small U", ours, close(line, vca)

    ratio = [1 / chi / kondo.exact_chi(U) for U, chi in zip(Us[:3], scales["χ"])]
    ours = f"{listed(ratio)} of the wide band's exact value at U/Δ = {listed(Us[:3], 'd')}"
    yield "χ of VCA-Ω is good at small U", ours, close(ratio, 1, 0.1)


def on_matsubara(study):
    L, (w, G, _) = study.size(10), matsubara.cthyb()
    cpt, omega = (matsubara.solution_at(study, method, L) for method in ("cpt", "omega"))
    zero = [green(solution, [1e-7j])[0].imag for solution in (cpt, omega)]
    yield "Im G(0) = -10 in CPT and VCA-Ω", listed(zero, ".3f"), close(zero, -10, 1e-3)

    real = max(np.abs(green(omega, 1j * w).real).max(), np.abs(matsubara.self_energy(omega, w).real - 0.4).max())
    yield "Re G = 0 and Re Σ = 0.4", "to 1e-8" if real < 1e-8 else f"off by {real:.0e}", real < 1e-8

    tails = [-self_energy_moments(solution)["up"][1, 0, 0].real for solution in (cpt, omega)]
    yield "ω Im Σ tends to -(U/2)² = -0.16", listed(tails, ".5f"), close(tails, -0.16, 1e-4)

    errors = [np.abs(green(solution, 1j * w) / G - 1).max() for solution in (omega, cpt)]
    ours = f"G is off by up to {errors[0]:.0%} against {errors[1]:.0%}, L = {L}"
    yield "VCA-Ω is much closer to CT-HYB than CPT", ours, errors[0] < errors[1] / 2

    first = [green(omega, 1j * w[:1])[0].imag, G[0].imag]
    ours = f"Im G = {first[0]:.2f} against {first[1]:.2f} at the first frequency"
    yield "It underestimates the slope of G", ours, first[0] < first[1]


def on_spin_flip(study):
    for L, theirs in study.choose([(4, 4.3), (6, 4.1)], [(4, 4.3)]):
        ours = study.remember(spin_flip.critical_U, L)
        yield f"U_c = {theirs} Δ at L = {L}", f"{ours:.2f} Δ", close(ours, theirs)

    field = spin_flip.stationary_field(study, 12, study.size(6))
    yield "B_x' = 1.9 Δ at U = 12 Δ, L = 6", f"{field:.2f} Δ", close(field, 1.9)

    split = {B: spin_flip.is_split(spin_flip.in_field(study, B)) for B in spin_flip.fixed_fields(study) if B}
    one, two = ([B for B in split if split[B] == wanted] for wanted in (False, True))
    ours = f"two peaks at B_x'/Δ = {listed(two, 'g')}; one lowered peak at {listed(one, 'g') or 'none'}"
    yield "Any finite B_x' splits the resonance", ours, list(split.values())


def table(study):
    """Return all claims as a Markdown table."""
    lines = ["| The paper | Our value | Agrees |", "| --- | --- | --- |"]
    for group in on_spectra, on_occupation, on_kondo_scale, on_matsubara, on_spin_flip:
        for theirs, ours, agrees in group(study):
            lines.append(f"| {theirs} | {ours} |".replace("*", r"\*") + f" {verdict(agrees)} |")
    if study.quick:
        lines.append("\nThese are quick values: the clusters and grids are smaller than the paper's.")
    return "\n".join(lines) + "\n"
