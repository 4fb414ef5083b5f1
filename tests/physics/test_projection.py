import numpy as np
from numpy.testing import assert_allclose
from pyproj import Geod

from gnss_tomo_gpu.physics.projection import MapProjection


def test_a_turned_azimuth_points_along_the_geodesic_far_from_the_centre():
    projection, latitude, longitude = MapProjection(47, 20), np.array([49.0]), np.array([26.0])
    far_longitude, far_latitude, _ = Geod(ellps="WGS84").fwd(longitude, latitude, [30.0], [5000.0])
    east, north = (projection.to_map(far_latitude, far_longitude) - projection.to_map(latitude, longitude))[0]
    assert_allclose(
        np.degrees(np.arctan2(east, north)), 30 + projection.north_bearing_deg(latitude, longitude), atol=0.01
    )
    assert_allclose(np.hypot(east, north), 5000, rtol=0.002)


def test_longitudes_run_on_through_the_date_line():
    projection = MapProjection(-17, 179.5)
    assert_allclose(projection.to_degrees(projection.to_map(-16, -179)), (-16, 181))
