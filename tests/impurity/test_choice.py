"""Which engine and bath a problem gets, and why. No cluster is solved here but drafts."""

from dataclasses import replace

import numpy as np
import pytest
import shells
from cases import PAPER_BATH, matsubara, star

from triqs_vca.bath import Poles, Semicircle
from triqs_vca.impurity import Impurity, Interaction, Options
from triqs_vca.impurity.choice import make_plan
from triqs_vca.impurity.second_look import reconsider
from triqs_vca.method.baths.long_bath import LongFit
from triqs_vca.method.baths.own_bath import OwnChain, WholeBath
from triqs_vca.method.baths.short_bath import ShortFit
from triqs_vca.method.baths.thermal_bath import ThermalFit
from triqs_vca.method.reuse import Reuse, WarmStart
from triqs_vca.model.one_body import one_body_of
from triqs_vca.model.splitting import subsystems


def system_of(problem):
    tensor = problem.interaction.tensor
    one_body = one_body_of(problem.level_matrix, problem.baths, np.abs(tensor).max())[0]
    return subsystems(one_body, tensor, 0 * tensor[0, 0], matsubara(100, 10), problem.temperature, None)[0]


def bands(orbitals, V2=0.25, level=-2.8, U=4.0):
    bath = Semicircle(V2 * np.eye(orbitals), 1)
    return shells.both_spins(level * np.eye(orbitals), bath, Interaction.kanamori(orbitals, U, 0.2 * U))


ONE = Impurity.anderson(2, -1, PAPER_BATH)


@pytest.mark.parametrize(
    ("problem", "options", "engine", "bath", "reason"),
    [
        (ONE, {}, "iterative", LongFit, "one orbital"),
        (ONE, {"n_bath": 5}, "exact", ShortFit, "a small cluster"),
        (ONE, {"n_bath": 21}, "iterative", ShortFit, "one orbital"),
        (ONE, {"n_bath": 0}, "exact", OwnChain, "no bath in the cluster"),
        (ONE, {"reference": "chain"}, "exact", OwnChain, "the paper's chain"),
        (ONE, {"method": "sc"}, "exact", ShortFit, "a bath to be shifted"),
        (ONE, {"engine": "selected"}, "selected", ShortFit, "it was asked for"),
        (Impurity.anderson(0, -1, PAPER_BATH), {}, "exact", ShortFit, "no interaction"),
        (Impurity.anderson(2, -1, star([-1, 1], [0.3, 0.3])), {}, "exact", WholeBath, "a small discrete bath"),
        (Impurity.anderson(2, -1, Poles.none(1), temperature=0.1), {}, "exact", WholeBath, "no bath in the cluster"),
        (bands(3), {}, "selected", ShortFit, "several orbitals at T = 0"),
        (replace(bands(2), temperature=0.025), {}, "iterative", LongFit, "few orbitals at T > 0"),
        (replace(bands(3), temperature=0.025), {}, "selected", ThermalFit, "a shell at T > 0"),
        (replace(bands(3), temperature=0.025), {"engine": "iterative"}, "iterative", LongFit, "it was asked for"),
    ],
)
def test_the_table(problem, options, engine, bath, reason):
    plan = make_plan(system_of(problem), Options(**options))
    assert (plan.engine.name, type(plan.bath), plan.reason) == (engine, bath, reason)


@pytest.mark.parametrize(
    ("now", "last", "last_engine", "expected"),
    [
        (bands(2), None, None, "iterative"),
        (bands(2), bands(2, level=-2.0), "selected", "iterative"),
        (bands(2), bands(2, V2=0.35), "selected", "selected"),
        (bands(2, level=-1.5), bands(2), "iterative", "selected"),
        (bands(2, level=-1.5), bands(2, level=-1.505), "iterative", "iterative"),
    ],
    ids=["heavy metal", "in a scan of mu", "passing through", "light after heavy", "no flipping"],
)
@pytest.mark.validation
def test_history_chooses_the_engine_for_two_orbitals_only_within_the_error(now, last, last_engine, expected):
    system = system_of(now)
    plan = make_plan(system, Options())
    key = (plan if last_engine == "selected" else plan.longer).key
    last = last and WarmStart(key=key, system=system_of(last), bath=None, point=None, self_energy=None, restart=None)
    plan, _ = reconsider(system, plan, Reuse(system, last), lambda line: None)
    assert plan.engine.name == expected
