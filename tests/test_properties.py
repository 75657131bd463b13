"""What must not depend on how a problem is written down or on what was solved before, for every engine and route."""

import pickle
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest
from cases import deviation, matsubara, operator_of, random_unitary
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from shells import both_spins, diagonal, rotated

from triqs_vca import VCASolver
from triqs_vca.bath import Matsubara, Poles, Semicircle, Sum
from triqs_vca.compat import HDFArchive
from triqs_vca.impurity import Impurity, Interaction, Options, solve

pytestmark = pytest.mark.filterwarnings("ignore::triqs_vca.VCAWarning")  # The efforts are low, to be quick.

W = matsubara(30, 200)
POINTS = np.r_[1j * W[:10], np.array([-1.1, -0.2, 0.3, 1.4]) + 0.3j]


class Route(NamedTuple):
    orbitals: int
    bath: str
    options: Options
    temperature: float = 0.0


ROUTES = {
    "whole bath": Route(2, "discrete", Options()),
    "whole bath, warm": Route(1, "discrete", Options(), 1 / 30),
    "exact": Route(1, "metal", Options(n_bath=3)),
    "exact, spread": Route(2, "gap", Options(n_bath=2, spectra=True)),
    "iterative": Route(1, "metal", Options(effort=0.3)),
    "iterative, warm": Route(1, "gap", Options(effort=0.3), 1 / 30),
    "iterative, interleaved": Route(1, "metal", Options(effort=0.2, spectra=True), 1 / 30),
    "selected": Route(2, "metal", Options(engine="selected", n_bath=3, effort=0.1)),
    "selected, rays": Route(1, "gap", Options(engine="selected", n_bath=3, effort=0.1, spectra=True)),
}


class Model(NamedTuple):
    U: float
    filling: float
    V2: float
    centre: float

    def problem(self, route, unit=1.0):
        """Return Kanamori orbitals with unequal levels and baths, in the given unit of energy."""
        V2, centre = self.V2 * unit**2, self.centre * unit
        band = {
            "metal": Sum([Semicircle(V2, unit, centre), Semicircle(V2, unit / 2, -2 * unit)]),
            "gap": Sum([Semicircle(V2, unit / 2, centre + side * unit) for side in (-1, 1)]),
            "discrete": Poles(centre + unit * np.array([-0.6, 0.5]), np.full((1, 2), V2**0.5)),
        }[route.bath]
        bath = diagonal([band.transformed(np.eye(1) * (1 + k / 5)) for k in range(route.orbitals)])
        levels = unit * np.diag(0.15 * np.arange(route.orbitals) - self.filling * self.U)
        interaction = Interaction.kanamori(route.orbitals, self.U * unit, self.U * unit / 8)
        return replace(both_spins(levels, bath, interaction, W * unit), temperature=route.temperature * unit)


def between(low, high):
    return st.integers(round(100 * low), round(100 * high)).map(lambda hundredths: hundredths / 100)


MODELS = st.builds(Model, between(0.8, 2), between(0.2, 0.7), between(0.12, 0.25), between(-0.2, 0.2))


def on_routes(applies):
    """Run a test on the routes that it applies to. Selected CI and interleaved grids take seconds for each solve."""
    marks = {
        name: [pytest.mark.validation] * name.startswith(("selected", "iterative, interleaved")) for name in ROUTES
    }
    routes = [pytest.param(route, id=name, marks=marks[name]) for name, route in ROUTES.items() if applies(route)]
    return pytest.mark.parametrize("route", routes)


on_every_route = on_routes(lambda route: True)

# `--hypothesis-profile=thorough` tries more examples, and new ones each time.
quick = settings(deadline=None, database=None, phases=[Phase.generate])


def assert_same(found, expected, first, second):
    """Two solves may make other discrete choices, so they agree on the mesh within their estimates."""
    assert deviation(found[:10], expected[:10]) <= max(first.error_estimate + second.error_estimate, 1e-6)


def G(solution, unit=1.0):
    return solution.G(POINTS * unit)["up"] * unit


@on_routes(lambda route: route.orbitals > 1)
@quick
@given(MODELS, st.integers(0, 1000))
def test_a_rotated_basis_rotates_G(route, model, seed):
    R, problem = random_unitary(np.random.default_rng(seed), route.orbitals), model.problem(route)
    plain, turned = solve(problem, route.options), solve(rotated(problem, R), route.options)
    assert_same(G(turned), R @ G(plain) @ R.conj().T, plain, turned)


def mirrored(problem):
    """Return the problem of the holes, whose level is minus the cost of removing an electron from the full shell."""
    hartree = np.einsum("abcb->ac", problem.interaction.tensor)
    baths = {name: bath.particle_hole_image() for name, bath in problem.baths.items()}
    return Impurity(-(problem.level_matrix + hartree).T, baths, problem.interaction, temperature=problem.temperature)


@on_every_route
@quick
@given(MODELS)
def test_holes_have_the_mirrored_G(route, model):
    problem = model.problem(route)
    electrons, holes = solve(problem, route.options), solve(mirrored(problem), route.options)
    assert_same(-G(holes).conj(), G(electrons), electrons, holes)


@on_every_route
@quick
@given(MODELS, st.sampled_from([1.602e-19, 1 / 27.21, 11604.5, 2.418e14]))
def test_other_units_scale_G_and_leave_the_estimate(route, model, unit):
    plain, scaled = (solve(model.problem(route, each), route.options) for each in (1.0, unit))
    assert_same(G(scaled, unit), G(plain), plain, scaled)
    assert scaled.error_estimate == pytest.approx(plain.error_estimate, rel=0.5, abs=1e-6)


@on_every_route
@quick
@given(MODELS, st.integers(0, 1000))
def test_the_last_bits_decide_nothing(route, model, seed):
    problem = model.problem(route)
    bath = problem.baths["up"]
    noise = 1 + 4e-16 * np.random.default_rng(seed).normal(size=(len(W), 1, 1))
    shaken = replace(problem, baths=dict.fromkeys(problem.baths, Matsubara(bath.w, bath.values * noise)))
    first, second = solve(problem, route.options), solve(shaken, route.options)
    assert_same(G(second), G(first), first, second)
    assert (first.engine, first.converged, len(first.doubts)) == (second.engine, second.converged, len(second.doubts))


CHANGES = {
    "n_bath": lambda options: 1 if options.n_bath != 1 else 2,
    "reference": lambda options: "chain",
    "method": lambda options: "cpt",
    "vary": lambda options: ["eps_f"],
    "shifts": lambda options: {"eps_f": 0.02},
    "effort": lambda options: 2 * options.effort,
    "spectra": lambda options: not options.spectra,
    "engine": lambda options: "iterative" if options.n_bath else "auto",
}


@on_routes(lambda route: route.bath != "discrete")
@quick
@given(MODELS, st.sampled_from(sorted(CHANGES)))
def test_a_solution_with_any_other_option_is_only_a_first_guess(route, model, name):
    problem, other = model.problem(route), replace(route.options, **{name: CHANGES[name](route.options)})
    if other.reference == "chain":
        other = replace(other, n_bath=2)
    fresh, reused = (solve(problem, route.options, previous=last) for last in (None, solve(problem, other)))
    assert deviation(G(reused), G(fresh)) < fresh.error_estimate / 2 + 1e-6
    assert (reused.engine, reused.n_bath) == (fresh.engine, fresh.n_bath)


@on_every_route
@quick
@given(MODELS)
def test_pickle_and_archive_keep_a_solver(tmp_path_factory, route, model):
    problem, path = model.problem(route), str(tmp_path_factory.mktemp("kept") / "solver.h5")
    solver = VCASolver(np.pi / W[0], list(problem.sizes.items()), len(W), delta_interface=True)
    solver.Delta_iw = W, {name: bath.values for name, bath in problem.baths.items()}
    modes = [(name, orbital) for name in problem.sizes for orbital in range(route.orbitals)]
    h_int = operator_of(problem.interaction.tensor, modes)
    solver.solve(h_int, problem.levels, thermal=bool(route.temperature), verbosity=0, **vars(route.options))
    with HDFArchive(path, "w") as archive:
        archive["solver"] = solver
    with HDFArchive(path, "r") as archive:
        stored = archive["solver"]
    solution = solver.solution
    for copy in (pickle.loads(pickle.dumps(solution)), pickle.loads(pickle.dumps(solver)).solution, stored.solution):
        assert deviation(G(copy), G(solution)) < 1e-12
        assert (copy.error_estimate, copy.doubts) == (solution.error_estimate, solution.doubts)
