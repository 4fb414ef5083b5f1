import numpy as np
import pytest
from numpy.testing import assert_allclose

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.mesh.domain import PLANE_HEIGHTS_M
from gnss_tomo_gpu.physics.bending import EFFECTIVE_RADIUS_M, ray_directions
from gnss_tomo_gpu.physics.mapping import gmf, niell


@pytest.mark.parametrize("quadrature", ["boole", "midpoint"])
@pytest.mark.parametrize(("latitude", "longitude", "height_m"), [(22.3, 114.2, 0.0), (47.4, 19.2, 250.0)])
def test_a_row_over_the_zenith_delay_is_the_wet_mapping_function(quadrature, latitude, longitude, height_m):
    elevation_deg = np.linspace(10, 90, 33)
    mesh = gt.NodeMesh(PLANE_HEIGHTS_M, [[[0, 0], [5e4, 0]]] * len(PLANE_HEIGHTS_M))
    origins, directions = np.tile([0, 0, height_m], (33, 1)), ray_directions(np.full(33, 70.0), elevation_deg)
    matrix = gt.design_matrix(origins, directions, mesh, quadrature=quadrature, radius=EFFECTIVE_RADIUS_M)
    delays, time = matrix @ np.exp(-mesh.node_heights / 2000), np.datetime64("2024-05-20")
    assert_allclose(delays / delays[-1], niell(elevation_deg, latitude, height_m, time)[1], rtol=0.003)
    assert_allclose(delays / delays[-1], gmf(elevation_deg, latitude, longitude, height_m, time)[1], rtol=0.003)
