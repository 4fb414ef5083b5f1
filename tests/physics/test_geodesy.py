import numpy as np
import pytest
from numpy.testing import assert_allclose

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.physics.geodesy import ecef_from_geodetic, geodetic_from_ecef, look_angles


def test_the_axes_of_the_ellipsoid():
    expected = [[0, 6378147, 0], [0, 0, -6356762.314245]]
    assert_allclose(ecef_from_geodetic([0, -90], 90, 10), expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize("shape", [(), (1,), (0,), (4, 5)])
def test_round_trip(shape):
    random = np.random.default_rng(1)
    position = [random.uniform(*limits, shape) for limits in [(-89, 89), (-180, 180), (-100, 5000)]]
    xyz = ecef_from_geodetic(*position)
    assert xyz.shape == (*shape, 3)
    assert_allclose(geodetic_from_ecef(xyz), position, rtol=0, atol=1e-6)


def test_look_angles_on_the_equator():
    offsets = 1e7 * np.array([[0, 0, 1], [1, 1, 0], [-1, 0, -1], [0, -1, 0]])
    azimuth, elevation = look_angles(0, 0, 0, offsets + np.array([6378137, 0, 0]))
    assert_allclose(azimuth, [0, 90, 180, 270], atol=1e-9)
    assert_allclose(elevation, [0, 45, -45, 0], atol=1e-9)


def test_the_zenith_is_along_the_ellipsoid_normal():
    assert look_angles(-47, 179, 100, ecef_from_geodetic(-47, 179, 2e7))[1] == pytest.approx(90, abs=1e-9)


def test_wrong_shape():
    with pytest.raises(InputError, match="shape"):
        geodetic_from_ecef([1.0, 2.0])
