"""The integral over imaginary frequencies, against free levels."""

import pytest
from pytest import approx
from scipy.special import expit

from triqs_vca.numerics.frequencies import FrequencyIntegral


@pytest.mark.parametrize("temperature", [0, 1e-3, 0.5])
@pytest.mark.parametrize("level", [-3.0, -1e-3, 0.2])
def test_a_free_level_has_fermis_occupation(level, temperature):
    integrate = FrequencyIntegral.around(1.0, 3.0, temperature)
    density = integrate.density(1 / (integrate.z[:, None, None] - level))
    assert density.item() == approx(expit(-level / temperature) if temperature else float(level < 0), abs=1e-8)
