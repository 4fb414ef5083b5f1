import numpy as np
import pytest
from numpy.testing import assert_allclose

from gnss_tomo_gpu.physics.zenith import interpolate_series, saastamoinen, standard_pressure
from tests.physics.sky import minutes


def test_hydrostatic_delay():
    assert_allclose(saastamoinen(1000.0, [45.0, 0.0], [0.0, 1000.0]), [2.2768, 2.28351], rtol=0, atol=1e-5)
    assert standard_pressure(5000.0) == pytest.approx(540.2, abs=0.05)


def test_series_are_linear_hold_briefly_and_skip_gaps():
    samples, values = minutes([0, 60, 120, 600]), np.array([1.0, np.nan, 3.0, 9.0])
    expected = {-6: np.nan, -4: 1, 0: 1, 30: 1.5, 120.3: 3, 126: np.nan, 596: 9, 600: 9, 600.3: 9, 606: np.nan}
    assert_allclose(interpolate_series(samples, values, minutes(list(expected))), list(expected.values()))
