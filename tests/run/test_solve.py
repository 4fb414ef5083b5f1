import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.compute.runtime.threads import limited_threads
from gnss_tomo_gpu.simulation.networks import hong_kong_stations
from gnss_tomo_gpu.simulation.scenes import PlumeScene
from gnss_tomo_gpu.simulation.slants import simulate_slants
from tests.scenarios import HOUR, NOON, ExponentialScene, hong_kong_slants, plume, rmse, sounding


def solve(slants, **options):
    return gt.solve(slants, **{"method": "idw", "geoid": 0} | options)


def test_the_result_is_complete_and_better_than_its_first_guess():
    slants = hong_kong_slants()
    result = solve(slants)
    assert result["wet_refractivity"].dims == ("time", "height", "latitude", "longitude")
    assert_array_equal(result["time"], [NOON])
    assert (result["ray_count"].item(), result["station_count"].item()) == (len(slants), 18)
    assert result["wet_refractivity"].min() >= 0
    assert result["residual_rms"] < result["first_guess_residual_rms"]
    assert rmse(result, plume()) < 0.95 * rmse(result, plume(), "wet_refractivity_first_guess")
    assert gt.Settings(**json.loads(result.attrs["settings"])).method == "idw"
    pd.testing.assert_frame_equal(slants, hong_kong_slants())


def test_density_and_precipitable_water_follow_from_the_delay():
    result = solve(simulate_slants(hong_kong_stations(), np.array([NOON]), ExponentialScene(), noise_mm=0))
    per_ppm = 1e5 / (461.5 * (22.1 + 3.739e5 / result["air_temperature"]))
    assert_allclose(result["water_vapor_density"], result["wet_refractivity"] * per_ppm, rtol=1e-5)
    zenith_mm = 200 * np.exp(-result["surface_height"] / 2000)
    assert_allclose((result["precipitable_water"] / zenith_mm).mean(), 0.163, atol=0.003)


def test_an_epoch_without_data_is_flagged_and_the_run_goes_on():
    slants = hong_kong_slants(0, 2, 3)
    slants = slants[(slants["time"] < NOON + 2.5 * 60 * np.timedelta64(1, "m")) | (slants.index % 1000 == 0)]
    result = solve(slants)
    assert result["status"].to_numpy().tolist() == [0, 1, 0, 2]
    assert "fewer than the 8" in result["status_reason"].item(3)
    assert result["wet_refractivity"].notnull().all(["height", "latitude", "longitude"]).to_numpy().tolist() == [
        1,
        0,
        1,
        0,
    ]


def test_an_epoch_does_not_depend_on_its_batch_or_the_threads():
    slants = hong_kong_slants(0, 2, 3)
    with limited_threads(1):
        alone = solve(slants, start=NOON + 2 * HOUR, end=NOON + 2 * HOUR)
    xr.testing.assert_equal(solve(slants).isel(time=[2]), alone)


def test_rays_left_out_are_counted():
    slants = hong_kong_slants()
    slants.loc[slants["station"] == "HKCL", "longitude"] = 110.0
    result = solve(slants, cutoff=20, region=(22.2, 22.6, 113.8, 114.4))
    low, far = slants["elevation_deg"] < 20, slants["station"] == "HKCL"
    assert result["rays_below_cutoff"] == low.sum()
    assert result["rays_outside"] == (far & ~low).sum()
    assert result["ray_count"] == (~far & ~low).sum()


def test_only_soundings_launched_by_the_epoch_are_used():
    slants, early, late = hong_kong_slants(), sounding(NOON), sounding(NOON + np.timedelta64(1, "s"), 280.0, 9.0)
    with_early = solve(slants, prior=early)
    xr.testing.assert_equal(solve(slants, prior=pd.concat([early, late])), with_early)
    with pytest.warns(gt.DataWarning, match="1 epochs have no prior"):
        xr.testing.assert_equal(solve(slants, prior=late), solve(slants))
    assert with_early["prior_count"] == 1
    assert_allclose(with_early["air_temperature"].sel(height=3000), 283)


@pytest.mark.parametrize(
    ("prior", "message"), [(sounding(place=(50, 10)), "within 1000 km"), (sounding().head(5), "less than 3000 m")]
)
def test_useless_priors_are_counted(prior, message):
    with pytest.warns(gt.DataWarning, match=f"left out 1 prior.*{message}"):
        assert solve(hong_kong_slants(), prior=pd.concat([prior, sounding(station="B")]))["prior_count"] == 1


def test_the_geoid_lowers_the_stations():
    slants = hong_kong_slants()
    xr.testing.assert_allclose(solve(slants.assign(height_m=slants["height_m"] + 7), geoid=7), solve(slants))


@pytest.mark.parametrize(("latitude", "longitude"), [(-17.0, 180.0), (-33.0, -70.5), (78.0, 0.0)])
def test_networks_anywhere(latitude, longitude):
    stations = hong_kong_stations()
    stations["latitude"] += latitude - 22.35
    stations["longitude"] = (stations["longitude"] + longitude - 114.1 + 180) % 360 - 180
    stations["height_m"] -= 300  # below sea level
    scene = PlumeScene(stations, NOON)
    result = solve(simulate_slants(stations, np.array([NOON]), scene, noise_mm=0.2))
    assert 0 < np.ptp(result["longitude"].to_numpy()) < 1
    assert result["rays_outside"] == 0
    assert rmse(result, scene) < rmse(result, scene, "wet_refractivity_first_guess")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "magic"}, "method must be one of"),
        ({"sweep": 3}, "no setting named sweep"),
        ({"step": "1 fortnight"}, "step must be a duration"),
        ({"step": 60}, "step must be a duration"),
        ({"start": "04/02/2024"}, "start must be a time"),
        ({"start": "2025-01-01"}, "before the start"),
        ({"region": (23, 22, 113, 115)}, "south below north"),
        ({"region": (22, 23, 115, 113)}, "must span"),
        ({"region": (45, 49, 15, 26)}, "no station lies"),
        ({"heights": [0, 1, 10]}, "heights must be"),
        ({"relaxation": 2}, "between 0 and 2"),
        ({"geoid": 4400}, "within 150 m"),
        ({"spacing_km": 0.01}, "unknowns; the limit"),
        ({"resolution_km": 0.001}, "grid points; the limit"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(gt.InputError, match=message):
        solve(hong_kong_slants(), **options)


def test_planes_closer_than_the_result_grid():
    result = solve(hong_kong_slants(), method="optimal", heights=(0, 50, 100, 400, 1500, 3000, 6000, 12000))
    assert rmse(result, plume()) < rmse(result, plume(), "wet_refractivity_first_guess")


def test_a_low_top_is_warned_of():
    with pytest.warns(gt.DataWarning, match="top plane is at 3000 m"):
        solve(hong_kong_slants(), heights=(0, 1000, 3000))


@pytest.mark.parametrize("factor", [-0.1, 0.001])
def test_unphysical_delays_are_flagged(factor):
    slants = hong_kong_slants()
    result = solve(slants.assign(swd_m=factor * slants["swd_m"]))
    assert (result["status"].item(), "check the units" in result["status_reason"].item()) == (5, True)


def test_sparse_data_sets_the_step_and_the_phase():
    slants = hong_kong_slants(3, 9)
    slants = slants[slants["time"].dt.minute == 0]
    assert_array_equal(solve(slants)["time"], NOON + HOUR * np.array([3, 9]))
    assert solve(slants, times="2024-05-20T15:00", step=np.timedelta64(30, "m"))["status"] == 0
