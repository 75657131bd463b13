"""The command that draws the paper's figures, in its quick setting."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

pytest.importorskip("matplotlib")
pytestmark = pytest.mark.validation

ROOT = Path(__file__).resolve().parents[1]


def reproduce(out, *arguments):
    command = [sys.executable, ROOT / "examples/paper/reproduce.py", "--quick", "--out", out, *arguments]
    return subprocess.run(command, capture_output=True, encoding="utf-8", errors="replace", timeout=600)


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    run = reproduce(folder)
    assert run.returncode == 0, run.stderr
    assert "| The paper | Our value | Agrees |" in run.stdout
    return folder


def test_one_command_draws_the_figures_that_the_page_shows(out):
    shown = set(re.findall(r"images/paper/(\w+\.png)", (ROOT / "doc/paper.md").read_text(encoding="utf-8")))
    assert shown == {file.name for file in out.glob("*.png")}
    assert shown == {file.name for file in (ROOT / "doc/images/paper").glob("*.png")}


def test_every_claim_has_a_value(out):
    table = (out / "claims.md").read_text(encoding="utf-8")
    assert "0.6511" in table
    assert not re.search(r"\bnan\b", table)


def test_one_figure_is_redrawn_without_solving_again(out):
    def stamps():
        return {file: file.stat().st_mtime_ns for file in out.rglob("*") if file.is_file()}

    before = stamps()
    assert reproduce(out, "two_site").returncode == 0
    assert [file.name for file, stamp in stamps().items() if stamp != before.get(file)] == ["two_site.png"]


def test_an_unknown_name_lists_the_known_ones(tmp_path):
    run = reproduce(tmp_path, "two_sites")
    assert run.returncode == 2
    assert "unknown name 'two_sites'" in run.stderr
    assert "crossover" in run.stderr
