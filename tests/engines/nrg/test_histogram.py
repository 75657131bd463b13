"""Many transitions become a few poles with the same Green's function."""

import numpy as np
import pytest
from cases import deviation
from pytest import approx

from triqs_vca.engines.nrg.histogram import Histogram
from triqs_vca.engines.nrg.transitions import Transitions
from triqs_vca.numerics.poles import Poles

RNG = np.random.default_rng(0)
LINES = Poles(RNG.choice([-1, 1], 3000) * 10 ** RNG.uniform(-5, 0.5, 3000), RNG.normal(size=(2, 3000, 2)) @ [1, 1j])
SPACING = 0.0125
Z = 1j * np.geomspace(1e-5, 10, 30)


def histogram_of(lines, zero=0.0):
    transitions = Transitions(lines.energies, lines.amplitudes)
    return Histogram.empty(lines.size, 1e-6, 4.0, SPACING).filled([transitions], zero)


@pytest.mark.parametrize(("order", "tolerance"), [(2, 1e-3), (4, SPACING**2)])
def test_poles_keep_the_weight_and_the_function(order, tolerance):
    poles = histogram_of(LINES).poles(order)
    assert len(poles) < len(LINES) / 5 and poles.moment(0) == approx(LINES.moment(0), rel=1e-10)
    assert deviation(poles(Z), LINES(Z)) < tolerance


def test_mirror_image_is_that_of_the_lines():
    assert deviation(histogram_of(LINES).particle_hole_image().poles(4)(Z), LINES.particle_hole_image()(Z)) < SPACING**2


def test_bound_state_in_a_gap_stays_one_pole():
    poles = histogram_of(Poles([0.0123, 0.01231, 0.04, 0.5], [0.3, 1e-6, 1e-6, 1.0])).poles(2, gap=0.1)
    inside = poles.select(poles.energies < 0.1)
    assert inside.energies == approx([0.0123], rel=1e-9) and inside.weights == approx([0.09])


def test_transitions_between_degenerate_states_are_elastic():
    poles = histogram_of(Poles([1e-9, 0.5], [2.0, 1.0]), zero=1e-8).poles(2)
    assert poles.weights[poles.energies == 0] == approx([4])
