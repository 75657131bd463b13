"""Kinds of input on which release 0.1.0 was silently wrong, crashed, or raised a false alarm."""

import warnings

import numpy as np
import pytest
from cases import GAPPED, PAPER_BATH, TWO_BANDS, chain, deviation, matsubara, rough
from pytest import approx

from triqs_vca import VCAWarning
from triqs_vca.bath import Matsubara, Poles, Semicircle, Sum
from triqs_vca.engines.exact.engine import ExactEngine
from triqs_vca.impurity import Impurity, Interaction, Options, solve
from triqs_vca.numerics.linalg import damping

W = matsubara(100, 400)
Z = 1j * W[:20]


def sampled(bath):
    return Matsubara(W, bath(1j * W))


def on_orbitals(bath, orbitals, size):
    return Sum([bath.transformed(np.eye(size)[:, [orbital]]) for orbital in orbitals])


def hubbard_sites(hopping, U, bath):
    """Return sites with their own U, at half filling."""
    size = len(U)
    tensor = np.zeros((2 * size,) * 4)
    for a, strength in enumerate(U):
        tensor[a, a + size, a, a + size] = 2 * strength
    levels = np.array(hopping) - np.diag(U) / 2
    return Impurity(dict.fromkeys(("up", "down"), levels), dict.fromkeys(("up", "down"), bath), Interaction(tensor))


@rough
@pytest.mark.parametrize("n_bath", [None, 4, 5, 7])
def test_side_coupled_dot_is_screened(n_bath):
    pair = solve(
        hubbard_sites([[0, 0.3], [0.3, 0]], [1.0, 0], on_orbitals(Semicircle(0.25, 1), [1], 2)), Options(n_bath=n_bath)
    )
    single = solve(Impurity.anderson(1.0, -0.5, Semicircle(0.09, 1)))  # The second site, integrated out.
    assert pair.G([1e-9j])["up"][0, 0, 0] == approx(-1j / 0.18, rel=1e-3)
    assert pair.Z["up"][0] == approx(single.Z["up"][0], rel=0.25 if n_bath else 0.015)


@rough
@pytest.mark.parametrize("U", [[0, 1.0, 0], [0.5, 1.0, 0.5]])
def test_middle_of_a_chain_between_two_leads_is_screened(U):
    hopping = 0.25 * (np.eye(3, k=1) + np.eye(3, k=-1))
    solution = solve(hubbard_sites(hopping, U, on_orbitals(Semicircle(0.25, 1), [0, 2], 3)), Options(n_bath=3))
    # The interaction of the ends adds a little to the hopping, which lowers Friedel's height.
    assert solution.G([1e-9j])["up"][0, 1, 1] == approx(-1j / (4 * 0.25**2), rel=0.15 if U[0] else 1e-3)
    assert solution.Z["up"][1] > 0.3 and not solution.doubts


def one_electron_in_two_orbitals(splitting, bath):
    levels = np.diag([-2, -2 + splitting])
    return Impurity(
        {"up": levels, "down": levels}, dict.fromkeys(("up", "down"), sampled(bath)), Interaction.kanamori(2, 4.0)
    )


TWO_GAPPED = on_orbitals(Sum([Semicircle(0.02, 1, -2), Semicircle(0.05, 1, 2)]), [0, 1], 2)


def test_splitting_in_the_sixth_digit_is_none():
    solution = solve(one_electron_in_two_orbitals(1e-6, TWO_GAPPED), Options(n_bath=2))
    assert solution.occupation["up"] == approx([0.25, 0.25], abs=1e-3)


@pytest.mark.parametrize("bath", [TWO_GAPPED, Poles.none(2)], ids=["gapped", "atom"])
def test_larger_splitting_of_orbitals_far_below_the_temperature_warns(bath):
    with pytest.warns(VCAWarning, match="less than 1/beta"):
        solution = solve(one_electron_in_two_orbitals(1e-4, bath))
    assert solution.occupation["up"] == approx([0.5, 0], abs=0.02)


def test_field_between_the_kondo_scale_and_the_temperature_warns():
    with pytest.warns(VCAWarning, match="less than 1/beta"):
        solve(Impurity.anderson(3.0, -1.5, sampled(PAPER_BATH), B=1e-4), Options(effort=0.3))


def test_interaction_rounded_to_six_digits_keeps_a_multiplet():
    tensor = Interaction.kanamori(3, 4 * np.pi / 3, np.e / 4).U
    rounded = np.array([float(f"{x:.6g}") for x in Interaction(tensor).tensor.ravel()]).reshape(tensor.shape) / 2
    solution = solve(Impurity(-3 * np.eye(6), {"ud": Poles.none(6)}, Interaction(rounded)))
    exact = solve(Impurity(-3 * np.eye(6), {"ud": Poles.none(6)}, Interaction(tensor)))
    assert np.abs((solution.density_matrix - exact.density_matrix).toarray()).max() < 1e-5


def test_peak_below_the_mesh_puts_Z_in_doubt():
    """A Kondo insulator's bath: a level at the Fermi energy inside a gap, both far below the first frequency."""
    bath = Sum([Semicircle(0.06, 1), Poles([0.0], [0.012])])
    with pytest.warns(VCAWarning, match="Raise beta"):
        solution = solve(Impurity.anderson(2, -1, sampled(bath)), Options(effort=0.5))
    assert solution.Z_error["up"][0] > 0.25


def test_metal_beside_an_unscreened_hund_moment_puts_Z_in_doubt():
    bath = Sum([on_orbitals(Semicircle(0.5, 2), [0], 2), on_orbitals(GAPPED, [1], 2)])
    problem = Impurity(-2.3625 * np.eye(4), dict.fromkeys(("up", "down"), bath), Interaction.kanamori(2, 2.7, 0.675))
    with pytest.warns(VCAWarning, match="Z"):
        assert solve(problem, Options(n_bath=3)).Z_error["up"][0] > 0.25


@rough
@pytest.mark.parametrize(
    "options",
    [chain(6), chain(6, method="cpt"), chain(4, method="sc"), Options(n_bath=5), Options(n_bath=5, method="cpt")],
)
def test_double_occupancy_is_the_derivative_of_omega(options):
    below, here, above = (solve(Impurity.anderson(2 + step, -0.4, PAPER_BATH), options) for step in (-0.01, 0, 0.01))
    slope = (above.grand_potential - below.grand_potential) / 0.02
    assert here.double_occupancy[0] == approx(slope, abs=2e-5 if options.reference == "chain" else 2e-4)


def test_impossible_double_occupancy_is_shown_and_flagged():
    with pytest.warns(VCAWarning) as caught:
        solution = solve(Impurity.anderson(2, 0.0, PAPER_BATH), chain(2, method="cpt"))
    assert solution.double_occupancy[0] < 0 and any(
        "outside what the occupations allow" in str(w.message) for w in caught
    )


@rough
def test_shifts_by_orbital_are_used_or_refused():
    levels, shifts = np.diag([-1.0, -0.8]), {"eps_f": [0.1, 0.2, 0.1, 0.2]}
    problems = [
        Impurity({"a": levels, "b": levels}, dict.fromkeys("ab", Semicircle(V2, 2)), Interaction.kanamori(2, 2.0, 0.3))
        for V2 in (np.diag([0.3, 0.2]), [[0.3, 0.1], [0.1, 0.2]])
    ]
    assert solve(problems[0], Options(n_bath=1, method="cpt", shifts=shifts)).shifts["eps_f"] == approx(shifts["eps_f"])
    with pytest.raises(ValueError, match="the bath mixes those"):
        solve(problems[1], Options(n_bath=1, method="cpt", shifts=shifts))


def test_each_independent_part_gets_its_own_bath():
    tensor = np.zeros((6,) * 4)
    tensor[np.ix_(*[[0, 1, 3, 4]] * 4)], tensor[2, 5, 2, 5] = Interaction.kanamori(2, 1.0, 0.1).U, 2 * 0.8
    levels, bath = np.diag([0.5, 0.5, -0.4]), Semicircle(0.1 * np.eye(3), 2)
    solution = solve(Impurity({"up": levels, "down": levels}, dict.fromkeys(("up", "down"), bath), Interaction(tensor)))
    assert 1 / solution.Z["up"][2] == approx(8.262, rel=0.015)


def test_half_metal_gets_no_warning():
    baths = {"up": sampled(Semicircle(0.25, 1)), "down": sampled(Semicircle(0.25, 1, 1.5))}
    assert not solve(Impurity({"up": -1.0, "down": -0.2}, baths, Interaction.kanamori(1, 2.0))).doubts


@pytest.mark.parametrize("mesh", [[], [-1.0, 1.0], [1j], [[1.0]], [np.nan], "w"])
def test_bad_mesh_is_refused_at_once(mesh):
    with pytest.raises(ValueError, match="mesh must be"):
        Impurity({"a": 0.0}, {"a": PAPER_BATH}, Interaction(np.zeros((1,) * 4)), mesh=mesh)


@rough
@pytest.mark.parametrize(("orbitals", "n_bath", "bath"), [(1, 7, TWO_BANDS), (1, 5, GAPPED), (2, 3, TWO_BANDS)])
def test_search_takes_at_most_four_times_the_solves_of_cpt(orbitals, n_bath, bath, monkeypatch):
    calls, engine = [], ExactEngine
    monkeypatch.setattr(engine, "solve", lambda *job, real=engine.solve: calls.append(job) or real(*job))
    levels, baths = np.diag([-0.9, -1.1][:orbitals]), dict.fromkeys("ab", on_orbitals(bath, range(orbitals), orbitals))
    problem = Impurity({"a": levels, "b": levels}, baths, Interaction.kanamori(orbitals, 2.0, 0.3))
    solve(problem, Options(n_bath=n_bath, method="cpt"))
    fixed = len(calls)
    assert solve(problem, Options(n_bath=n_bath)).converged and len(calls) - fixed <= 4 * fixed


def random_bath(rng, size):
    kinds = {
        "metallic": [(0.2, 1.5, rng.uniform(-1, 1))],
        "gapped": [(0.1, 0.5, 1.0), (0.1, 0.4, -rng.uniform(0.5, 2))],
        "nearly gapped": [(0.004, 1.0, 0.0), (0.12, 0.1, 2.2), (0.12, 0.1, -1.8)],
        "absent": [],
    }
    parts = [Poles.none(size)]
    for direction in (np.eye(size) if rng.random() < 0.6 else np.linalg.qr(rng.normal(size=(size, size)))[0]).T:
        parts += [Semicircle(V2 * np.outer(direction, direction), D, c) for V2, D, c in kinds[rng.choice(list(kinds))]]
    return sampled(Sum(parts)) if rng.random() < 0.5 else Sum(parts)


@pytest.mark.parametrize("seed", range(30))
def test_any_bath_and_size_gives_a_causal_result_or_a_named_error(seed):
    rng = np.random.default_rng(seed)
    sizes = [(1, 1), (1, 1), (2,), (2, 2), (1, 1, 1, 1)][rng.integers(5)]
    baths = {f"block {k}": random_bath(rng, size) for k, size in enumerate(sizes)}
    baths = dict.fromkeys(baths, baths["block 0"]) if rng.random() < 0.6 else baths
    orbitals = sum(sizes) // 2
    levels = np.diag(np.tile(rng.uniform(-3, 0.5, orbitals), 2))
    problem = Impurity(levels, baths, Interaction.kanamori(orbitals, rng.uniform(0.5, 4), rng.uniform(0, 0.15)))
    n_bath = rng.choice([0, 1, 2, 3, 4, 5, 6, None] if orbitals == 1 else [0, 1, 2])
    options = Options(
        n_bath=n_bath, reference=rng.choice(["fit", "fit", "chain"]), method=rng.choice(["omega", "cpt"]), effort=0.3
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", VCAWarning)
        warnings.simplefilter("error", RuntimeWarning)
        solution = solve(problem, options)
    z = np.r_[Z, np.linspace(-6, 6, 61) + 0.01j]
    for function in (*solution.G(z).values(), *solution.Sigma(z).values()):
        assert np.linalg.eigvalsh(damping(function)).min() > -1e-9
    assert solution.error_estimate >= 0 and all((error >= 0).all() for error in solution.Z_error.values())
    assert deviation(1e7j * solution.G([1e7j])["block 0"], np.eye(sizes[0])[None]) < 1e-5
