"""Telling a wrong height from the weather, with only temperatures to go by."""

import numpy as np
import pytest

from gnss_tomo_gpu.physics.constants import HYDROSTATIC_K_PER_M
from gnss_tomo_gpu.physics.dry_errors import DryDelays, Evidence, Temperatures, find_dry_errors
from gnss_tomo_gpu.physics.zenith import saastamoinen

AIR = Temperatures(Evidence.PROFILE, np.array([0.0, 3000.0]), np.full(2, 280.0), 3.0)


@pytest.mark.parametrize(
    ("east_km", "low_hpa", "wrong_m", "is_named"),
    [(1000, 15, 0, False), (1000, 0, 300, True), (0, 0, 100, True), (150, 0, 100, True)],
)
def test_a_far_station_may_lie_in_a_low_but_not_at_a_wrong_height(east_km, low_hpa, wrong_m, is_named):
    positions_m = np.random.default_rng(0).uniform([-100e3, -100e3, 0], [100e3, 100e3, 900], (30, 3))
    positions_m[0, :2] = 1000 * east_km, 0
    latitude, height_m = np.full(30, 47.0), positions_m[:, 2].copy()
    pressure_hpa = 1010 * np.exp(-HYDROSTATIC_K_PER_M * height_m / 280)
    pressure_hpa[0] -= low_hpa
    positions_m[0, 2] += wrong_m
    assumed_m = saastamoinen(pressure_hpa, latitude, height_m)
    dry = DryDelays(positions_m, latitude, assumed_m, np.ones(30, bool), np.full(30, np.nan), model_m=None)
    errors_m = find_dry_errors(dry, AIR).errors_m
    assert np.isnan(errors_m).tolist() == [is_named] + [False] * 29
    assert np.nanmax(abs(errors_m)) == 0
