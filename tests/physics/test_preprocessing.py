import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.physics import refractivity
from tests.scenarios import NOON


def test_cleaning_drops_outliers_then_removes_each_pairs_mean():
    values = [*np.tile([0.004, 0.006], 10), 0.1, -0.001, -0.003]
    table = pd.DataFrame({"time": NOON, "station": "A", "satellite": ["G01"] * 21 + ["G02"] * 2, "residual_m": values})
    with pytest.warns(gt.DataWarning, match="left out 1 residuals"):
        assert_allclose(gt.clean_residuals(table)["residual_m"], [*np.tile([-0.001, 0.001], 10), 0.001, -0.001])


def test_one_way_residuals_are_the_true_ones_less_their_station_and_satellite_means():
    truth = np.random.default_rng(0).normal(0, 0.005, (3, 4))
    rows = [
        (NOON, f"S{a}", f"S{b}", f"G{i}", f"G{j}", truth[a, i] - truth[b, i] - truth[a, j] + truth[b, j])
        for (a, b), (i, j) in itertools.product([(1, 0), (2, 1)], [(1, 0), (2, 0), (3, 2)])
    ]
    columns = ["time", "station", "reference_station", "satellite", "reference_satellite", "residual_m"]
    found = gt.one_way_residuals(pd.DataFrame(rows, columns=columns)).pivot(
        index="station", columns="satellite", values="residual_m"
    )
    assert_allclose(found, truth - truth.mean(axis=0) - truth.mean(axis=1, keepdims=True) + truth.mean(), atol=1e-15)


def test_water_vapour_and_scale_height():
    assert refractivity.mean_temperature_from_surface(300) == pytest.approx(286.2)
    assert refractivity.water_vapour_from_delay(0.3, 286.2) == pytest.approx(48.93, abs=0.01)
    assert refractivity.scale_height_from_water(45, 20) == pytest.approx(2250)
