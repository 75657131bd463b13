"""Numbers outside their range are refused at once and by name, and memory never changes the method."""

import pytest
from cases import matsubara
from shells import both_spins, diagonal

from triqs_vca.bath import Matsubara, Semicircle
from triqs_vca.impurity import Impurity, Interaction, Options, solve
from triqs_vca.numerics import machine

BATH = Semicircle(0.1, 1)
TINY_MESH = matsubara(1e200, 50)


@pytest.mark.parametrize(
    ("problem", "options", "name"),
    [
        ({"temperature": 1e-200}, {}, "temperature"),
        ({"temperature": 1e200}, {}, "temperature"),
        ({"U": 1e300}, {}, "interaction"),
        ({"U": 1e20}, {}, "interaction"),
        ({"U": 1e-200}, {}, "interaction"),
        ({"eps_f": -1e40}, {}, "level"),
        ({"bath": Semicircle(1e-200, 1)}, {}, "bath of block 'up'"),
        ({"bath": Semicircle(1e24, 1e25)}, {}, "bath of block 'up'"),
        ({"bath": Matsubara(TINY_MESH, BATH(1j * TINY_MESH))}, {}, "beta"),
        ({"U": 1e-40, "eps_f": 0, "bath": Semicircle(1e-80, 1e-40)}, {}, "unit"),
        ({}, {"n_bath": 10**9}, "n_bath"),
        ({}, {"effort": 1e3}, "effort"),
        ({}, {"n_bath": 3, "shifts": {"V": 1e300}}, "shifts"),
    ],
)
def test_a_number_outside_its_range_is_named(problem, options, name):
    with pytest.raises(ValueError, match=name):
        solve(Impurity.anderson(**{"U": 1, "eps_f": -0.4, "bath": BATH} | problem), Options(**options))


def test_a_small_machine_refuses_the_long_bath_and_does_not_replace_it(monkeypatch):
    monkeypatch.setattr(machine, "memory", lambda: 2e8)
    heavy = both_spins([[-2.4, 0], [0, -2.4]], diagonal([Semicircle(0.25, 1)] * 2), Interaction.kanamori(2, 3, 0.5))
    with pytest.raises(ValueError, match=r"memory.*five sites fit poorly"):
        solve(heavy)
