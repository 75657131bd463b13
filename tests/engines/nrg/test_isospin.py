"""The isospin of a half-filled orbital saves time, and changes no result."""

from unittest.mock import patch

import numpy as np
import pytest
from cases import PAPER_BATH, deviation

from triqs_vca.bath import Poles
from triqs_vca.compat import n
from triqs_vca.engines import EXACT, Change, Reference, Request
from triqs_vca.engines.nrg import multiplets
from triqs_vca.engines.nrg.engine import sweep_cluster
from triqs_vca.engines.nrg.wilson_chain import wilson_chain
from triqs_vca.impurity import Impurity, Interaction, solve
from triqs_vca.model.atom import Atom
from triqs_vca.model.symmetry import Symmetry

Z = np.array([1e-3j, 0.05j, 1j, 0.4 + 0.2j])


@pytest.mark.parametrize(("U", "temperature"), [(1.2, 0), (-0.6, 0.01)])
def test_results_are_those_of_the_spin_alone(U, temperature):
    problem = Impurity.anderson(U, -U / 2, PAPER_BATH, temperature=temperature)
    pair = (n("up", 0), n("up", 0) + n("up", 0) * n("down", 0))  # It has parts of every rank.
    with patch.object(multiplets, "_orbital", wraps=multiplets._orbital) as orbital:
        found = solve(problem, measure_O_tau=pair)
    assert {call.args[0] for call in orbital.call_args_list} == {-1, 1}
    with patch.object(multiplets, "conserves_isospin", return_value=False):
        expected = solve(problem, measure_O_tau=pair)
    assert deviation(found.G(Z)["up"], expected.G(Z)["up"]) < 1e-5
    assert deviation(found.chi(Z), expected.chi(Z)) < 1e-4
    assert found.double_occupancy == pytest.approx(expected.double_occupancy, abs=1e-6)
    assert found.grand_potential == pytest.approx(expected.grand_potential, abs=1e-10)


def test_a_star_in_pairs_keeps_the_isospin_and_is_the_same_cluster():
    energies = np.array([-2.0, -0.1, 0.0, 0.1, 2.0])
    amplitudes = np.array([0.3, 0.2, 0.1, 0.2, 0.3])
    particle_hole = Symmetry(image=np.arange(2), signs=np.ones(2), particle_hole=True)
    atom = Atom(-0.5 * np.eye(2), Interaction.kanamori(1, 1.0).tensor, symmetries=(particle_hole,))
    reference = Reference(atom, Poles(np.tile(energies, 2), np.kron(np.eye(2), amplitudes)))
    chain = wilson_chain(reference, star_above=0.0)
    assert chain.halfway.sum() == 1 and multiplets.conserves_isospin(reference, chain)

    found = sweep_cluster(reference, Request(), np.inf, None, Change.LARGE, star_above=0.0)
    expected = EXACT.solve(reference, Request())
    assert found.grand_potential == pytest.approx(expected.grand_potential, abs=1e-10)
    assert deviation(found.self_energy(Z), expected.self_energy(Z)) < 1e-5
