import numpy as np
import pytest
from numpy.testing import assert_allclose

from gnss_tomo_gpu.physics.mapping import chen_herring_gradient, cotangent_gradient, gmf, niell, vmf1

IERS_TIME = "2009-08-12"  # MJD 55055
IERS_LATITUDE, IERS_LONGITUDE = np.degrees([0.6708665767, -1.393397187])
IERS_ELEVATION = 90 - np.degrees(1.278564131)


def test_gmf_gives_the_iers_values():
    mappings = gmf(IERS_ELEVATION, IERS_LATITUDE, IERS_LONGITUDE, 844.715, IERS_TIME)
    assert_allclose(mappings, [3.425245519339139, 3.449589116182419], rtol=1e-14)


def test_vmf1_gives_the_iers_values():
    mappings = vmf1(IERS_ELEVATION, IERS_LATITUDE, 0.0, IERS_TIME, 0.00127683, 0.00060955)
    assert_allclose(mappings, [3.424342122738071, 3.448299714692572], rtol=1e-14)


def test_niell_gives_the_published_values():
    assert_allclose(niell(5.0, 48.0, 68.0, "1994-01-01"), [10.156, 10.748], rtol=0, atol=5e-4)


def test_southern_seasons_are_reversed():
    north_winter = niell(5.0, 48.0, 0.0, "2023-01-28")[0]
    assert niell(5.0, -48.0, 0.0, "2023-07-29T15:00")[0] == pytest.approx(north_winter, rel=1e-12)
    assert niell(5.0, -48.0, 0.0, "2023-01-28")[0] < north_winter - 0.02


def test_the_functions_broadcast_and_are_one_at_the_zenith():
    elevation, latitude = np.array([[10.0], [90.0]]), np.array([-60.0, 0.0, 47.0])
    by_niell = np.array(niell(elevation, latitude, 100.0, IERS_TIME))
    by_gmf = np.array(gmf(elevation, latitude, 19.0, 100.0, IERS_TIME))
    assert by_niell.shape == by_gmf.shape == (2, 2, 3)
    for index, one in enumerate(latitude):
        assert_allclose(by_niell[:, 0, index], niell(10.0, one, 100.0, IERS_TIME), rtol=1e-14)
        assert_allclose(by_gmf[:, 0, index], gmf(10.0, one, 19.0, 100.0, IERS_TIME), rtol=1e-14)
    assert_allclose([by_niell[:, 1], by_gmf[:, 1]], 1.0, rtol=1e-14)


def test_gradient_mappings():
    assert chen_herring_gradient(10.0) == pytest.approx(29.569, abs=1e-3)
    assert cotangent_gradient(30.0, 2.0) == pytest.approx(2 * np.sqrt(3))
