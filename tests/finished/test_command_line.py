"""The commands `triqs_vca compare` and `triqs_vca spectra`: what they print, and what they write and leave alone."""

import shutil
import subprocess
import sys

import h5py
import numpy as np
import pytest
from cases import REFERENCE, ROOT, points
from finished.test_archives import LOOP, solid_dmft_archive
from pytest import approx

from triqs_vca.compat import HDFArchive
from triqs_vca.finished.command_line import main


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_compare_says_what_it_took_and_writes_only_new_files(tmp_path, capsys):
    shutil.copy(LOOP, "run.h5")
    (tmp_path / "run_compare.png").write_text("an earlier picture")
    assert main(["compare", "run.h5", "--out", "vca.h5", "--n_bath", "5"]) == 0
    text = capsys.readouterr().out
    assert "solver-3 (iteration 3, the last of 2 stored)" in text and "The two solvers agree" in text
    assert {file.name for file in tmp_path.iterdir()} == {"run.h5", "vca.h5", "run_compare.png", "run_compare_2.png"}
    assert (tmp_path / "run.h5").read_bytes() == LOOP.read_bytes()
    assert (tmp_path / "run_compare.png").read_text() == "an earlier picture"
    with HDFArchive("vca.h5", "r") as archive:
        assert archive["impurity_0"].solution.n_bath == 5


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--out", "old.png"], "old.png exists"),
        (["--figure", "old.png"], "old.png exists"),
        (["--out", "link.h5", "--overwrite"], "is the input"),
        (["--out", "absent/vca.h5"], "folder is missing"),
        (["--figure", "picture.txt"], "must end in one of"),
        (["--engine", "exat"], "Did you mean 'exact'"),
        (["--iteration", "9"], "Stored are [2, 3]"),
        (["--n_w", "1"], "impurity 0: n_w must be at least 2"),
    ],
)
def test_refusals_are_one_message_and_change_nothing(flags, message, tmp_path, capsys):
    shutil.copy(LOOP, "run.h5")
    (tmp_path / "link.h5").symlink_to("run.h5")
    (tmp_path / "old.png").write_text("kept")
    assert main(["compare", "run.h5", *flags]) == 2
    assert message in capsys.readouterr().err
    assert len(list(tmp_path.iterdir())) == 3 and (tmp_path / "old.png").read_text() == "kept"
    assert (tmp_path / "run.h5").read_bytes() == LOOP.read_bytes()


def test_without_matplotlib_the_table_is_still_printed(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    (tmp_path / "vca.h5").write_text("replaced on request")
    assert main(["compare", str(LOOP), "--out", "vca.h5", "--overwrite"]) == 0
    assert "no picture is drawn" in capsys.readouterr().err and h5py.is_hdf5("vca.h5")


def test_an_impurity_without_a_result_does_not_stop_the_other(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with h5py.File(solid_dmft_archive(tmp_path), "a") as archive:
        del archive["DMFT_results/last_iter/Gimp_time_0"]
    assert main(["compare", "run.h5", "--out", "vca.h5"]) == 2
    assert "impurity 0: The problem was stored without a result" in capsys.readouterr().err
    with h5py.File("vca.h5") as archive:
        assert list(archive) == ["impurity_1"]


def test_spectra_of_solid_dmft_go_where_its_postprocessing_looks(tmp_path):
    solid_dmft_archive(tmp_path)
    assert main(["spectra", "run.h5", "--out", "vca.h5", "--n-bath", "3", "--w_min", "-6", "--n_w", "601"]) == 0
    assert (tmp_path / "run_spectra.png").exists()
    with HDFArchive("vca.h5", "r") as archive:
        assert archive["dft_input"]["n_k"] == 1
        last = archive["DMFT_results"]["last_iter"]
        assert last["chemical_potential_post"] == 0.7
        for number in (0, 1):
            expected = archive[f"impurity_{number}"].Sigma_w["up"].data
            assert archive[f"Sigma_w_{number}"]["up"].data == approx(expected)
            assert last[f"Sigma_Refreq_{number}"]["up"].data == approx(expected)
            assert expected.imag.max() <= 0 and len(expected) == 601
            error = archive[f"impurity_{number}"].Sigma_w_error["up"].data
            assert last[f"Sigma_Refreq_error_{number}"]["up"].data == approx(error) and error.real.max() > 0


@pytest.mark.validation
def test_the_spectrum_of_a_stored_run_has_its_weight_and_its_G(tmp_path):
    command = [sys.executable, "-m", "triqs_vca", "spectra", str(REFERENCE / "cthyb_warm_siam.h5"), "--U", "1.2"]
    subprocess.run(
        [*command, "--out", str(tmp_path / "vca.h5"), "--figure", str(tmp_path / "A.pdf")], cwd=ROOT, check=True
    )
    with HDFArchive("vca.h5", "r") as ours, HDFArchive(str(REFERENCE / "cthyb_warm_siam.h5"), "r") as cthyb:
        G_w, G_iw = ours["impurity_0"].G_w["up"], cthyb["G_iw"]["up"]
    w = points(G_w).real
    weights = -G_w.data.ravel().imag / np.pi * (w[1] - w[0])
    first = len(G_iw.data) // 2
    assert weights.sum() == approx(1, abs=0.01)
    assert np.sum(weights / (points(G_iw)[first] - w)) == approx(G_iw.data[first].item(), rel=0.02)
