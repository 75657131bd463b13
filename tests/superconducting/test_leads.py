"""Dots on BCS leads and the attractive Hubbard model, against NRG and Lanczos results of other programs."""

import numpy as np
import pytest
from cases import PAPER_BATH, SPINS
from pairing import PAIR, AttractiveHubbard, current, dot, fill, in_gap_levels, leads
from pytest import approx
from scipy.integrate import trapezoid
from superconductivity import CASES, closed_form, errors_of_functions, on_a_mesh, parameters, rows

from triqs_vca import VCASolver, VCAWarning
from triqs_vca.bath import BCS, Poles, Sum
from triqs_vca.compat import HDFArchive, c, c_dag, inverse, iOmega_n, n
from triqs_vca.impurity import Impurity, Interaction, Options, friedel_residual, scan, solve

DOUBLET = rows("singlet_doublet_transition")[0]
H_INT = 0.5 * n("up", 0) * n("down", 0)
PAIRING = c_dag("up", 0) * c_dag("down", 0) + c("down", 0) * c("up", 0)
Z = np.array([0.01j, -0.3j, 0.2 + 0.1j])


def solver_with(bath, beta, level=-0.25, **keywords):
    S = VCASolver(beta, SPINS, superconducting=True, **keywords)
    z = np.array([complex(point) for point in S.G_iw.mesh])
    fill(S, "G0", np.linalg.inv(z[:, None, None] * np.eye(2) - np.diag([level, -level]) - bath(z)))
    return S


def test_lead_is_the_sum_over_its_levels():
    lead, xi, tau_z = BCS.lead(0.1, 0.05, phase=0.7, D=2), np.linspace(-2, 2, 20_001), np.diag([1, -1])
    H = xi[:, None, None] * tau_z + 0.05 * np.array([[0, np.exp(0.7j)], [np.exp(-0.7j), 0]])
    summed = [0.1 / np.pi * tau_z @ trapezoid(np.linalg.inv(z * np.eye(2) - H), xi, axis=0) @ tau_z for z in Z]
    assert lead(Z) == approx(np.array(summed), abs=1e-8) and lead.discretised()(Z) == approx(lead(Z), abs=1e-8)
    assert lead.particle_hole_image()(Z) == approx(-lead(-Z).swapaxes(1, 2))


@pytest.mark.parametrize("route", [closed_form, on_a_mesh])
def test_doublet_keeps_both_spins(route):
    solution = route(*parameters(DOUBLET))
    errors = errors_of_functions(solution, DOUBLET)
    assert max(errors) < 0.01 and errors[0] < 0.003 + 2 * solution.error_estimate
    assert solution.mean(PAIR) == approx(DOUBLET["d_up_d_down"], rel=0.01)
    assert solution.occupation["up"] == approx(0.5, abs=1e-9)
    assert solution.grand_potential == approx(DOUBLET["energy"], abs=3e-5)
    assert in_gap_levels(solution, DOUBLET["gap"])[0] == approx([-DOUBLET["level_over_gap"]], abs=0.005)


@pytest.mark.parametrize("row", rows("josephson"), ids=["0", "pi"])
def test_josephson_current(row):
    solution = closed_form(*parameters(row))
    assert current(solution, *parameters(row)[2:]) == approx(row["current"], rel=0.01)
    assert solution.mean(PAIR) == approx(row["d_up_d_down"], rel=0.01)


def test_level_of_a_weakly_coupled_doublet_follows_the_lead_near_its_edge():
    """With a fit on the imaginary axis alone, two more sites move the level by 0.014."""
    levels = [in_gap_levels(closed_form(0.5, -0.25, 0.02, 0.02, n_bath=sites), 0.02)[0] for sites in (8, 10)]
    assert levels[0] == approx(levels[1], abs=0.005)


def test_gap_far_below_the_kondo_scale_has_one_level():
    (row,) = rows("gap_far_below_T_K")
    solution = closed_form(*parameters(row))
    assert solution.engine == "iterative"
    assert in_gap_levels(solution, row["gap"])[0] == approx([row["level_over_gap"]], abs=0.005)


def test_transition_lies_within_its_uncertainty_and_is_flagged():
    critical = CASES["singlet_doublet_transition"]["Gamma_critical_at_half_filling"]
    with pytest.warns(VCAWarning, match="close to a change of the ground state"):
        below, above = (closed_form(0.5, -0.25, factor * critical, 0.02).mean(PAIR) for factor in (0.997, 1.003))
    assert below < 0 < above


@pytest.mark.validation
def test_spectrum_has_one_level_an_empty_gap_and_its_weight():
    solution, gap = closed_form(*parameters(DOUBLET), spectra=True), DOUBLET["gap"]
    levels, weights = in_gap_levels(solution, gap)
    w = gap * (1 + np.geomspace(1e-6, 1e3, 2000))
    A, inside = (-solution.G(x + 1e-14j)["up"].ravel().imag / np.pi for x in (w, gap * np.array([0.1, 0.7, 0.999])))
    assert levels == approx([-DOUBLET["level_over_gap"]], abs=0.005) and np.all(inside < 1e-8)
    assert A.min() > 0 and weights.sum() + 2 * trapezoid(A, w) == approx(1, abs=1e-3)
    assert max(errors_of_functions(solution, DOUBLET)) < 0.01


@pytest.mark.validation
def test_attractive_hubbard_loop_converges_to_the_reference():
    row = rows("attractive_hubbard_bethe")[2]
    loop = AttractiveHubbard(row["abs_U"], row["mu"], beta=50, seed=0.7, n_iw=300)
    assert loop.iterate(1e-5, n_bath=6)[-1] < 1e-5
    assert loop.order_parameter == approx(row["order_parameter"], rel=0.002)
    assert loop.gap == approx(row["gap"], rel=0.01)


def test_without_pairing_the_result_is_the_normal_one():
    normal, paired = (VCASolver(20, SPINS, n_iw=200, superconducting=flag) for flag in (False, True))
    for S in (normal, paired):
        for _, g0 in S.G0_iw:
            g0 << inverse(iOmega_n + 0.2 - 0.1 * inverse(iOmega_n - 0.3))
        S.solve(H_INT, verbosity=0)
    assert np.array_equal(paired.G_iw["down"].data, normal.G_iw["down"].data)
    assert not paired.G_an_iw["up_down"].data.any() and paired.solution.mean(PAIR) == 0


def test_vanishing_pairing_leaves_the_normal_metal():
    baths, options = {"up": PAPER_BATH, "down": PAPER_BATH}, Options(n_bath=5)
    levels = {"up": -0.15, "down": -0.15, "up_down": 1e-6}
    paired = solve(Impurity(levels, baths, Interaction.kanamori(1, 0.5), superconducting=True), options)
    normal = solve(Impurity.anderson(0.5, -0.15, PAPER_BATH), options)
    tolerance = paired.error_estimate + normal.error_estimate
    assert tolerance < 0.1 and paired.G(Z[:2])["down"] == approx(normal.G(Z[:2])["down"], rel=tolerance)
    assert paired.grand_potential == approx(normal.grand_potential, abs=1e-3)


def test_archive_keeps_the_anomalous_functions(tmp_path):
    S = solver_with(leads(0.05, 0.1, 1.0), beta=200, n_iw=300, n_tau=601, n_w=101)
    S.solve(H_INT, verbosity=0, n_bath=4)
    with HDFArchive(str(tmp_path / "dot.h5"), "w") as archive:
        archive["S"] = S
    with HDFArchive(str(tmp_path / "dot.h5"), "r") as archive:
        stored = archive["S"]
    for name in ("G0_an_iw", "G_an_iw", "Sigma_an_iw", "G_an_w", "Sigma_an_w"):
        assert getattr(S, name)["up_down"].data.any()
        assert np.array_equal(getattr(stored, name)["up_down"].data, getattr(S, name)["up_down"].data)
    assert stored.solution.G(Z)["down"] == approx(S.solution.G(Z)["down"], rel=1e-12)
    assert stored.solution.mean(PAIR) == approx(S.solution.mean(PAIR), rel=1e-12)
    stored.solve(H_INT, verbosity=0, n_bath=4)
    assert stored.G_an_iw["up_down"].data == approx(S.G_an_iw["up_down"].data, abs=1e-9)


def test_scan_tells_pairings_apart_and_resumes(tmp_path):
    levels = [{"up": -0.2, "down": -0.2, "up_down": h} for h in (0.1, 0.2)]
    problems = [
        Impurity(h, {"up_down": leads(0.1, 0.2)}, Interaction.kanamori(1, 0.3), superconducting=True) for h in levels
    ]
    first, again = (scan(problems, Options(n_bath=4), directory=tmp_path, progress=False) for _ in range(2))
    assert len(list(tmp_path.glob("*.npz"))) == 2
    assert again[1].G_an(Z)["up_down"] == approx(first[1].G_an(Z)["up_down"], rel=1e-12)


def test_mesh_too_coarse_for_the_gap_is_flagged_at_zero_temperature_only():
    S = solver_with(leads(0.1, 0.1), beta=50, n_iw=200)
    with pytest.warns(VCAWarning, match="too coarse for the superconducting gap"):
        S.solve(H_INT, verbosity=0, n_bath=4)
    S.solve(H_INT, verbosity=0, n_bath=4, thermal=True)


@pytest.mark.filterwarnings("ignore::triqs_vca.VCAWarning")
@pytest.mark.parametrize(("gap", "flagged"), [(0.002, True), (0.03, False), (0.0, False)])
def test_second_lead_is_flagged_if_its_gap_is_too_narrow_for_the_mesh_but_not_if_it_is_normal(gap, flagged):
    S = solver_with(Sum([BCS.lead(0.04, 0.05), BCS.lead(0.02, gap, 1.0)]), beta=400, n_iw=500)
    S.solve(H_INT, verbosity=0, n_bath=0)
    assert any("too coarse for the superconducting gap" in doubt for doubt in S.solution.doubts) == flagged


def test_deep_doublet_in_a_small_field_is_not_taken_for_a_transition():
    solution = solve(Impurity.anderson(0.6, -0.25, BCS.lead(0.03, 0.05), B=1e-5, superconducting=True))
    assert solution.error_estimate < 0.02 and not solution.doubts


def test_pairing_without_the_flag_names_it():
    S = VCASolver(10, SPINS, delta_interface=True)
    atom, none = Interaction.kanamori(1, 1), {"up": Poles.none(1), "down": Poles.none(1)}
    for attempt in (
        lambda: S.solve(H_INT + PAIRING, 0),
        lambda: S.solve(H_INT, PAIRING),
        lambda: Impurity.anderson(1, 0, Sum([BCS.lead(0.1, 0.1)])),
        lambda: Impurity({"up": 0, "down": 0, "up_down": 1}, none, atom),
        lambda: solve(Impurity.anderson(1, 0, Poles.none(1))).G_an(1j),
        lambda: solve(Impurity.anderson(1, 0, Poles.none(1))).mean(PAIR),
    ):
        with pytest.raises(ValueError, match="superconducting=True"):
            attempt()
    for name in ("G0_an_iw", "G_an_w"):
        with pytest.raises(AttributeError, match="superconducting=True"):
            getattr(S, name)
    S.Delta_an_iw = S.Delta_iw
    with pytest.raises(ValueError, match="superconducting=True"):
        S.solve(H_INT, 0)


def test_what_singlet_pairing_cannot_do_is_refused_by_name():
    S = VCASolver(10, SPINS, delta_interface=True, superconducting=True)
    flip = c_dag("up", 0) * c("down", 0) + c_dag("down", 0) * c("up", 0)
    for message, attempt in {
        "changes S_z": lambda: S.solve(H_INT + flip, PAIRING),
        "flip a spin": lambda: S.solve(H_INT, PAIRING + flip),
        "not Hermitian": lambda: S.solve(H_INT, PAIR),
        "measure_G2": lambda: S.solve(H_INT, PAIRING, measure_G2_iw_ph=True),
        "shifts and vary": lambda: S.solve(H_INT, PAIRING, vary=["V"]),
        "names show the spin": lambda: VCASolver(10, [("a", 1), ("b", 1)], superconducting=True),
        "gap >= 0": lambda: BCS.lead(0.1, -1),
        "not causal": lambda: BCS.lead(-0.1, 1),
        "levels call for": lambda: dot(1, 0, np.eye(2), 1).sizes,
        "friedel_residual": lambda: friedel_residual(solve(dot(0, 0, 0.1, 0.1), Options(n_bath=2))),
    }.items():
        with pytest.raises(ValueError, match=message):
            attempt()
    S.G0_an_iw["up_down"].data[:] = 1
    with pytest.raises(ValueError, match="G0_an_iw is filled, which goes with G0_iw"):
        S.solve(H_INT, 0)
