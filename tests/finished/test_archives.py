"""Finding the problems in the archives of CT-HYB, solid_dmft, DCore and this solver, and refusing other files.

The files in `data` are from two runs of DCore 4.2. One is the Bethe lattice with CT-HYB, and has the files of its last
solve. The other has two shells, a band without interaction, double counting and a local potential; what its solver was
given, and what that returned, is in seen_by_the_solver.npz.
"""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from cases import REFERENCE, ROOT, SPINS, filled_solver, hubbard, star
from pytest import approx

from triqs_vca import VCASolver, ctseg
from triqs_vca.compat import HDFArchive, n
from triqs_vca.finished import compare, from_cthyb, read

pytestmark = pytest.mark.filterwarnings("ignore:.*noisy")
LOOP = REFERENCE / "cthyb_finished_loop.h5"
DATA = Path(__file__).parent / "data"


def rearranged(folder, places):
    """Return an archive with copies of the sample's entries, given as {new path: old path}."""
    with h5py.File(LOOP) as sample, h5py.File(folder / "run.h5", "w") as archive:
        for new, old in places.items():
            sample.copy(old, archive, new)
    return folder / "run.h5"


def places(file, **choice):
    return [calculation.place.split(" ")[0] for calculation in read(file, **choice)]


def first_values(calculation):
    return calculation.inputs["G0_iw"]["up"].data, calculation.green.blocks["up"].values


@pytest.mark.parametrize(
    ("stored", "taken"),
    [
        (["solver-2", "solver-10", "solver-9"], ["solver-10"]),
        (["it_9/S_0", "it_9/S_1", "it_10/S_0", "it_10/S_1"], ["it_10/S_0", "it_10/S_1"]),
        (["imp0/3", "imp0/12", "imp1/3"], ["imp0/12", "imp1/3"]),
        (["U2.5/solver_1", "U2.5/solver_2", "U10/solver_1"], ["U2.5/solver_2", "U10/solver_1"]),
        (["results/it_4/S", "results/last_iter/S"], ["results/last_iter/S"]),
        (["deep/down/here"], ["deep/down/here"]),
    ],
)
def test_the_last_iteration_of_every_impurity_is_taken(stored, taken, tmp_path):
    assert places(rearranged(tmp_path, dict.fromkeys(stored, "solver-3"))) == taken


def test_an_iteration_an_impurity_and_a_group_can_be_chosen(tmp_path):
    file = rearranged(tmp_path, dict.fromkeys(["it_1/S_0", "it_1/S_1", "it_2/S_0", "it_2/S_1"], "solver-3"))
    assert places(file, iteration=1, impurities=[1]) == places(file, group="it_1/S_1") == ["it_1/S_1"]
    for choice, message in [
        ({"iteration": 7}, r"no iteration 7. Stored are \[1, 2\]"),
        ({"impurities": [2]}, "no impurity 2. The archive has 2"),
        ({"group": "it_3"}, "no group 'it_3'. The file has it_1, it_2"),
        ({"U": 2.0}, "has the interaction, so none may be given"),
    ]:
        with pytest.raises(ValueError, match=message):
            read(file, **choice)


def test_a_weiss_field_that_was_changed_after_the_solve_is_not_taken(tmp_path):
    file = rearranged(tmp_path, {"S": "solver-3"})
    with h5py.File(file, "a") as archive, h5py.File(LOOP) as sample:
        del archive["S/G0_iw"]
        sample.copy("solver-2/G0_iw", archive, "S/G0_iw")
    (changed,), (intact,) = read(file), read(LOOP)
    assert "not the bath that CT-HYB sampled" in changed.notes[0] and not intact.notes
    found, expected = (from_cthyb(source, verbosity=0).G_iw["up"].data[200:210] for source in (changed, intact))
    assert found == approx(expected, rel=2e-3)


def test_functions_that_were_stored_one_by_one(tmp_path):
    entries = {f"G0_iw-{k}": f"solver-{k}/G0_iw" for k in (2, 3)}
    entries |= {f"G_tau-{k}": f"solver-{k}/container_set/G_tau" for k in (2, 3)}
    file = rearranged(tmp_path, entries)
    with pytest.raises(ValueError, match=r"G0_iw-3: Found the Weiss field, but no interaction.*--U"):
        read(file)
    (given,), (expected,) = read(file, U=2.0), read(LOOP)
    (stored,) = read(rearranged(tmp_path, entries | {"h_int": "solver-3/solve_parameters/h_int"}))
    for found in (given, stored):
        assert found.arguments["h_int"] == expected.arguments["h_int"]
        assert all(map(np.array_equal, first_values(found), first_values(expected)))


def test_kanamori_from_U_and_J_is_that_of_a_stored_run():
    (calculation,) = read(REFERENCE / "cthyb_warm_2orb.h5", U=2.4, J=0.5)
    comparison = compare(calculation, from_cthyb(calculation, verbosity=0))
    assert comparison.agree and comparison.first.size < 0.015


def solid_dmft_archive(folder):
    """Return two shells in solid_dmft's layout. The second has the earlier of the sample's iterations."""
    entries = {}
    for shell, solver in enumerate(("solver-3", "solver-2")):
        entries[f"DMFT_input/h_int/{shell}"] = f"{solver}/solve_parameters/h_int"
        entries[f"DMFT_results/last_iter/G0_freq_{shell}"] = f"{solver}/G0_iw"
        entries[f"DMFT_results/last_iter/Gimp_time_{shell}"] = f"{solver}/container_set/G_tau"
    file = rearranged(folder, entries)
    with h5py.File(file, "a") as archive:
        archive["DMFT_results/iteration_count"] = 7
        archive["DMFT_results/last_iter/chemical_potential_post"] = 0.7
        archive["DMFT_input/general_params/solver_type"] = "cthyb"
        archive["dft_input/n_k"] = 1
    return file


def test_solid_dmft(tmp_path):
    file = solid_dmft_archive(tmp_path)
    shells = read(file)
    assert "(iteration 7): solid_dmft's cthyb" in repr(shells[1])
    for shell, iteration in zip(shells, (3, 2)):
        assert all(map(np.array_equal, first_values(shell), first_values(read(LOOP, iteration=iteration)[0])))
    with h5py.File(file, "a") as archive:
        del archive["DMFT_input/h_int/1"]
    with pytest.raises(ValueError, match="DMFT_input/h_int/1 is needed, but missing"):
        read(file)
    with h5py.File(file, "a") as archive:
        archive["DMFT_input/general_params/h_int_type"] = "dyn_density_density"
    with pytest.raises(ValueError, match="retarded part"):
        read(file)


@pytest.mark.parametrize("iteration", [1, 2])
def test_dcores_problems_are_rebuilt_as_its_solver_saw_them(iteration):
    seen = np.load(DATA / "dcore_two_shells" / "seen_by_the_solver.npz")
    shells = read(DATA / "dcore_two_shells" / "two.out.h5", iteration=iteration)
    assert len(shells) == 2
    for number, shell in enumerate(shells):
        assert shell.inputs["G0_iw"]["down"].data[100:110] == approx(seen[f"G0_{iteration}_{number}"], abs=1e-12)
        assert shell.green.blocks["down"].values[:10] == approx(seen[f"G_{iteration}_{number}"], abs=1e-12)


def test_dcore_with_cthyb(tmp_path):
    (rebuilt,), (direct,) = (read(DATA / "dcore_cthyb" / name) for name in ("bethe.out.h5", "input.h5"))
    for found, expected in zip(first_values(rebuilt), first_values(direct)):
        assert found == approx(expected, abs=1e-9)
    assert rebuilt.arguments["h_int"] == direct.arguments["h_int"] == hubbard(2.0)
    assert compare(rebuilt, from_cthyb(rebuilt, verbosity=0)).agree
    with pytest.raises(ValueError, match=r"bethe\.h5, which is missing"):
        read(shutil.copy(DATA / "dcore_cthyb" / "bethe.out.h5", tmp_path))


def test_an_own_solver_is_solved_again_at_its_own_temperature(tmp_path):
    solver = filled_solver(-0.6, star([0.2], [0.5]), 10.0, n_iw=100, n_tau=201)
    with HDFArchive(str(tmp_path / "own.h5"), "w") as archive:
        archive["unsolved"] = solver
        solver.solve(hubbard(1.5), verbosity=0)
        archive["solved"] = solver
        solver.G0_iw["up"].data[:] *= 0.9
        archive["changed"] = solver
    assert "changed after the solve" in read(tmp_path / "own.h5", group="changed")[0].notes[0]
    (calculation,) = read(tmp_path / "own.h5", group="solved")
    again = from_cthyb(calculation, verbosity=0)
    assert not calculation.notes
    assert again.solution.temperature == 0 and compare(calculation, again).worst.size < 1e-8
    assert "different temperatures" in str(compare(calculation, from_cthyb(calculation, thermal=True, verbosity=0)))
    with pytest.raises(ValueError, match="unsolved: This VCASolver has no interaction"):
        read(tmp_path / "own.h5")


@pytest.mark.parametrize("kind", [VCASolver, ctseg.Solver])
def test_a_stored_solver_is_solved_again_with_its_retarded_interaction(tmp_path, kind):
    beta, level, frequency = 10.0, 0.2, 2.0
    solver = kind(beta, SPINS, n_iw=100, n_tau=2001, n_tau_bosonic=501, delta_interface=True)
    tau = np.linspace(0, beta, 2001)
    for _, Delta in solver.Delta_tau:
        Delta.data[:, 0, 0] = -0.25 * np.exp(-level * tau) / (1 + np.exp(-level * beta))
    h_loc0 = -0.6 * (n("up", 0) + n("down", 0))
    solver.solve(hubbard(1.5), h_loc0, thermal=True, verbosity=0)
    without_boson = solver.G_iw["up"].data.copy()
    for _, D0 in solver.D0_tau:
        D0.data[:, 0, 0] = -0.3 * np.cosh(frequency * (tau[::4] - beta / 2)) / np.sinh(frequency * beta / 2)
    solver.solve(hubbard(1.5), h_loc0, thermal=True, verbosity=0)
    with HDFArchive(str(tmp_path / "own.h5"), "w") as archive:
        archive["S"] = solver

    (calculation,) = read(tmp_path / "own.h5")
    again = from_cthyb(calculation, verbosity=0).G_iw["up"].data
    assert again == approx(solver.G_iw["up"].data, abs=1e-7)
    assert np.abs(again - without_boson).max() > 0.05


def test_the_first_release_s_archive():
    (calculation,) = read(ROOT / "tests" / "data" / "format_1_triqs.h5")
    assert compare(calculation, from_cthyb(calculation, verbosity=0)).agree


def test_files_without_a_usable_problem_say_what_they_have(tmp_path):
    (tmp_path / "text.h5").write_text("beta = 10")
    (tmp_path / "cut.h5").write_bytes(LOOP.read_bytes()[:100_000])
    only_G = shutil.move(rearranged(tmp_path, {"G_tau": "solver-3/container_set/G_tau"}), tmp_path / "G.h5")
    unsolved = rearranged(tmp_path, {"S": "solver-3"})
    with h5py.File(unsolved, "a") as archive:
        del archive["S/solve_parameters"]
    for file, message in [
        (tmp_path / "absent.h5", "There is no file"),
        (tmp_path, "is a folder"),
        (tmp_path / "text.h5", "no HDF5 archive"),
        (tmp_path / "cut.h5", "cannot be read.*truncated.*damaged"),
        (only_G, r"no impurity problem, only G_tau \(BlockGf\).*Needed is"),
        (DATA / "dcore_cthyb" / "bethe.h5", r"DCore's model.*\.out\.h5"),
        (unsolved, "S: This CT-HYB solver has no interaction"),
    ]:
        with pytest.raises(ValueError, match=message):
            read(file)


def test_a_later_iteration_that_cannot_be_opened_is_named(tmp_path):
    file = rearranged(tmp_path, {"solver-3": "solver-3"})
    with h5py.File(file, "a") as archive:
        archive["solver-4"] = h5py.SoftLink("/lost")
    assert "solver-4" in read(file)[0].notes[0]
