"""The independent answers are checked too."""

import mpmath
import numpy as np
import oracles
import pytest
from scipy.special import erfcx


def test_mittag_leffler_of_one_half_is_erfcx():
    x = np.geomspace(1e-3, 1e8, 50)
    assert np.abs(oracles.mittag_leffler(0.5, x) - erfcx(x)).max() < 1e-12


@pytest.mark.parametrize(("alpha", "x"), [(0.05, 0.9), (0.3, 2.0), (0.95, 20.0)])
def test_mittag_leffler_matches_its_series(alpha, x):
    with mpmath.workdps(60):
        a, z = mpmath.mpf(alpha), -mpmath.mpf(x)
        series = mpmath.fsum(z**k * mpmath.rgamma(a * k + 1) for k in range(600))
    assert oracles.mittag_leffler(alpha, x) == pytest.approx(float(series), abs=1e-12)


@pytest.mark.parametrize(("parameters", "centre"), oracles.EXACT_CENTRE.items())
def test_sine_series_matches_the_reference_values(parameters, centre):
    values = [oracles.square_relaxation(64, t, *parameters)[32, 32] for t in oracles.TIMES]
    assert values == pytest.approx(centre, abs=2e-11)
