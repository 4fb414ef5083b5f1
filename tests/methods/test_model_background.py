"""A weather model as the background of `optimal`, in a simulated field with more detail than the mesh can hold."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.physics.refractivity import density_from_refractivity, saturated_refractivity
from gnss_tomo_gpu.physics.weather_model import MODEL_HEIGHTS_M, WeatherModel
from gnss_tomo_gpu.simulation.scenes import scene_on_grid
from gnss_tomo_gpu.simulation.slants import simulate_slants
from tests.scenarios import HOUR, NOON, mapping, rebuilt, rmse, sounding, write_era5

OPTIONS = {"geoid": 0, "spacing_km": 60, "resolution_km": 15}


def lumpy_model():
    """Cells 60 km wide and a thin dry layer. It grows a tenth moister in three hours, and is warmer in the south."""
    latitudes, longitudes = np.arange(19.5, 25, 0.125), np.arange(111.0, 117, 0.125)
    latitude, height_m = latitudes[:, None], MODEL_HEIGHTS_M[:, None, None]
    cells = np.sin(5 * latitude + height_m / 1500) * np.sin(5 * longitudes)
    layer = np.exp(-(((height_m - 2200) / 300) ** 2))
    ppm = 80 * np.exp(-height_m / 2000) * (1 + 0.2 * cells - 0.4 * layer)
    kelvin = 302 - 0.006 * height_m - (latitude - 22) + 0 * ppm
    times = NOON + HOUR * np.array([0, 3])
    fields = np.array([ppm, 1.1 * ppm]), np.array([kelvin, kelvin])
    return WeatherModel("a lumpy model", times, MODEL_HEIGHTS_M, latitudes, longitudes, *fields)


@pytest.fixture(scope="module")
def model():
    return lumpy_model()


@pytest.fixture(scope="module")
def slants(model):
    place = np.random.default_rng(0).uniform([21.5, 113.2, 0], [22.9, 114.8, 400], (40, 3))
    stations = pd.DataFrame(place, columns=["latitude", "longitude", "height_m"])
    stations["station"] = [f"S{number:03}" for number in range(40)]
    return simulate_slants(stations, np.array([NOON + HOUR]), model, noise_mm=1.0)


def solve(slants, prior, **options):
    return gt.solve(slants, prior=prior, **OPTIONS | options)


def on_grid(model, result):
    return scene_on_grid(model, *(result[dim].to_numpy() for dim in result["wet_refractivity"].dims))


@pytest.mark.parametrize("prepare", [rebuilt, lambda slants: slants])
def test_a_true_model_comes_through_with_its_detail_and_is_stored(slants, model, prepare):
    result = solve(prepare(slants), model)
    assert rmse(result, model) < 0.15 * rmse(solve(prepare(slants), None), model)
    assert result["model_smoothing"] < 1000
    assert_allclose(result["model_refractivity"], on_grid(model, result), rtol=0.005)  # between its two times
    assert result["prior_sites"] == "weather model"


def test_density_takes_the_models_own_temperature(slants, model):
    result = solve(slants, model).isel(time=0)
    assert_allclose(
        result["model_temperature"].sel(height=0), (324 - result["latitude"]) + 0 * result["longitude"], 1e-5
    )
    expected = density_from_refractivity(result["wet_refractivity"].data, result["model_temperature"].data)
    assert_allclose(result["water_vapor_density"], expected, rtol=1e-5)


def test_a_model_that_is_misplaced_alike_is_moved_back(slants, model):
    broad = replace(model, longitudes=2 * model.longitudes - 114, latitudes=2 * model.latitudes - 22)
    stations = slants[["station", "latitude", "longitude", "height_m"]].drop_duplicates()
    slants = simulate_slants(stations, np.array([NOON]), broad, noise_mm=1.0)
    result = solve(slants, replace(broad, longitudes=broad.longitudes + 0.5))
    assert -60e3 < result["model_shift_east"] < -30e3  # the steps round the true 51 km
    assert abs(result["model_shift_north"]) < 10e3
    assert rmse(result, broad) < 0.3 * rmse(solve(slants, None), broad)


def test_a_misplaced_model_is_smoothed_bettered_and_trusted_less(slants, model):
    moved = replace(
        model, longitudes=114.3 + 0.6 * (model.longitudes - 114), latitudes=22 + 0.6 * (model.latitudes - 22)
    )
    result, exact = solve(slants, moved), solve(slants, model)
    as_given = result.assign(wet_refractivity=result["wet_refractivity"].copy(data=on_grid(moved, result)))
    assert rmse(result, model) < 0.75 * rmse(as_given, model)
    assert result["model_smoothing"] > 20e3
    assert result["wet_refractivity_sigma"].mean() > 3 * exact["wet_refractivity_sigma"].mean()


def test_a_model_that_is_too_dry_gains_an_increment(slants, model):
    result = solve(slants, replace(model, refractivity_ppm=0.85 * model.refractivity_ppm))
    assert rmse(result, model) < 0.4 * rmse(result, model, "model_refractivity")


def test_beyond_its_times_a_model_counts_only_as_soundings(slants, model):
    both = pd.concat([slants, slants.assign(time=NOON + 6 * HOUR)])
    with pytest.warns(gt.DataWarning, match="no field at 1 epochs, where its earlier columns count only as soundings"):
        result = solve(both, model, times=both["time"].unique())
    assert result["model_refractivity"].notnull().all(["height", "latitude", "longitude"]).data.tolist() == [
        True,
        False,
    ]
    assert result["status"].data.tolist() == [0, 0]
    xr.testing.assert_allclose(result.isel(time=[0]), solve(slants, model))


def test_a_model_of_part_of_the_region_says_so(slants, model):
    with pytest.warns(gt.DataWarning, match="of the region, so its columns count only as soundings"):
        assert "model_refractivity" not in solve(slants, model.within(21, 23, 112, 113.6))


def test_soundings_beside_a_model_are_said_to_be_unused(slants, tmp_path):
    sounding().to_csv(tmp_path / "launch.csv", index=False)
    write_era5(tmp_path / "era5.nc")
    with pytest.warns(gt.DataWarning, match="soundings are not used at the 1 epochs that the weather model reaches"):
        solve(slants, tmp_path)


@pytest.mark.parametrize(("has_model", "allowance_k"), [(True, 2.0), (False, 6.0)])
def test_the_field_stays_below_saturation_in_air_as_warm_as_it_may_be(slants, model, has_model, allowance_k):
    is_east = slants["longitude"] > 114.4
    wet = rebuilt(slants).assign(swd_m=lambda table: table["swd_m"] + 0.4 * mapping(table) * is_east)
    with pytest.warns(gt.DataWarning):
        result = solve(wet, model if has_model else sounding(), robust=False, zenith_noise_mm=2)
    temperature_k = result["model_temperature" if has_model else "air_temperature"] + allowance_k
    shares = result["wet_refractivity"] / temperature_k.copy(data=saturated_refractivity(temperature_k.data))
    assert shares.min() >= 0
    assert shares.max() == pytest.approx(1, abs=0.02)
    assert result["peak_humidity"] > 150  # what the delays asked for is still told
