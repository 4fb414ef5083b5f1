import numpy as np
import pytest
from numpy.testing import assert_allclose

from gnss_tomo_gpu.inversion.polynomials import candidates, fit_layer, variation_index
from gnss_tomo_gpu.mesh.voxel_basis import POWERS
from tests import cases

POINTS = cases.grid(7, 7, 0.5) - 1.5  # latitude, longitude
TERMS = np.prod(POINTS[:, None] ** POWERS, axis=2)


def test_the_variation_index_compares_rates_and_skips_gaps():
    east, north = np.array([0.0, 1.0, 3.0]), np.array([0.0, 2.0])
    layer = 6 * east + 2 * north[:, None]
    layer[0, 0] = np.nan
    assert variation_index(layer, east, north) == pytest.approx(3)
    assert variation_index(np.ones((2, 3)), east, north) == 1


def test_candidates_favour_the_direction_that_varies_and_have_fewer_terms_than_cells():
    def orders(index, cells=99):
        return {tuple(POWERS[terms].max(axis=0)) for terms in candidates(index, cells)}

    assert orders(1.0) == {(order, order) for order in range(6)}
    assert orders(3.0) == {(b, a) for a in range(6) for b in range(a + 1)} == {pair[::-1] for pair in orders(0.3)}
    assert orders(1.0, cells=6) == {(0, 0), (1, 1)}


def test_cross_validation_finds_equation_11_of_the_paper():
    latitude, longitude = POINTS.T
    values = 9 + latitude + latitude * longitude**2 - 2 * longitude**3
    found = {
        tuple(power): value
        for power, value in zip(POWERS, fit_layer(TERMS, values, 2.0, TERMS), strict=True)
        if abs(value) > 1e-9
    }
    assert found == pytest.approx({(0, 0): 9, (1, 0): 1, (1, 2): 1, (0, 3): -2})


def test_a_reference_chooses_instead():
    values = 5 + POINTS[:, 0] ** 2
    assert_allclose(TERMS @ fit_layer(TERMS, values, 1.0, TERMS, (TERMS, np.full(49, 6.0))), 6)


def test_a_polynomial_that_runs_wild_beyond_the_crossed_cells_is_passed_over():
    far = np.prod((10 * POINTS[:, None]) ** POWERS, axis=2)
    assert_allclose(far @ fit_layer(TERMS, 5 + POINTS[:, 0] ** 2, 1.0, far), 6)
