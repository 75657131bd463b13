"""A program written against an earlier release keeps working, and gets the same numbers for explicit options."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from released import record

RELEASES = {file.stem: json.loads(file.read_text()) for file in Path(__file__).parent.glob("*.json")}
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")

names = cache(record.names)


@pytest.mark.parametrize("release", RELEASES)
def test_names_and_arguments_remain(release):
    for name, before in RELEASES[release]["names"].items():
        assert name in names()
        if before is not None:
            now = names()[name]
            in_order = [argument for argument in before if argument[1] in POSITIONAL]
            assert now[: len(in_order)] == in_order, name
            assert all(argument in now for argument in before), name
            assert all(argument in before or argument[2] is not None for argument in now), name


@pytest.mark.parametrize(("release", "case"), [(r, case) for r in RELEASES for case in RELEASES[r]["results"]])
def test_explicit_options_give_the_released_results(release, case):
    before, now = RELEASES[release]["results"][case], record.results(case)
    options = record.CASES[case][1]
    # The search that refines a fit may stop once it is well within the error of the fit itself.
    is_refined = (options.reference, options.method, options.vary) == ("fit", "omega", None)
    tolerance = max(1e-6, is_refined * min(before["error_estimate"] / 100, 5e-4))
    G_before, G_now = (np.array(x["re G"]) + 1j * np.array(x["im G"]) for x in (before, now))
    assert G_now == approx(G_before, rel=tolerance)
    assert now["n_bath"] == before["n_bath"] and now["shifts"].keys() == before["shifts"].keys()
    for key in ("occupation", "Z", "grand_potential", "cluster_energy"):
        assert now[key] == approx(before[key], rel=tolerance, abs=1e-9), key
    for key, shift in before["shifts"].items():
        assert now["shifts"][key] == approx(shift, abs=tolerance), key
