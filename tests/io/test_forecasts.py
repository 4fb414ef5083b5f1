"""Weather models as they are downloaded: GRIB, forecasts, and other variables than ERA5's."""

import gzip
import sys
import warnings

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.io.formats import weather_model
from gnss_tomo_gpu.physics.refractivity import mixed_saturation_vapour_pressure, saturation_vapour_pressure
from tests.io.model_samples import cooling_era5, read, relative_humidity, write_grib
from tests.scenarios import HOUR, NOON


@pytest.fixture
def era5(tmp_path):
    return cooling_era5(tmp_path)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_forecast_in_grib(era5, tmp_path, pack):
    (tmp_path / "in").mkdir()
    (tmp_path / "in/gfs").write_bytes(pack(write_grib(tmp_path / "gfs", era5, NOON - 6 * HOUR).read_bytes()))
    with warnings.catch_warnings(action="error"):
        found = gt.read_model(tmp_path / "in")
    expected = read(era5, tmp_path)
    assert found.times.tolist() == expected.times.tolist()
    assert_allclose(found.refractivity_ppm, expected.refractivity_ppm, rtol=1e-3, atol=1e-4)
    assert [path.name for path in (tmp_path / "in").iterdir()] == ["gfs"]


@pytest.mark.parametrize("together", [True, False])
def test_the_latest_of_overlapping_forecasts_counts(era5, tmp_path, together):
    (tmp_path / "in").mkdir()
    write_grib(tmp_path / "in/a", era5.assign(q=era5["q"] / 2), NOON)
    later = era5.assign_coords(time=era5["time"] + HOUR)
    write_grib(tmp_path / ("in/a" if together else "in/b"), later, NOON + HOUR)
    found, expected = gt.read_model(tmp_path / "in"), read(later, tmp_path)
    assert len(found.times) == 4
    assert_allclose(found.refractivity_ppm[1:], expected.refractivity_ppm, rtol=1e-3, atol=1e-4)


def test_forecasts_of_different_lengths_in_one_file(era5, tmp_path):
    write_grib(tmp_path / "gfs", era5, NOON)
    write_grib(tmp_path / "gfs", era5.assign(q=era5["q"] / 2).isel(time=[1]), NOON + HOUR)
    found = gt.read_model(tmp_path / "gfs")
    expected = read(era5.assign(q=era5["q"] * xr.DataArray([1, 0.5, 1], dims="time")), tmp_path)
    assert found.times.tolist() == expected.times.tolist()
    assert_allclose(found.refractivity_ppm, expected.refractivity_ppm, rtol=1e-3, atol=1e-4)


def test_a_forecast_as_copernicus_lays_it_out(era5, tmp_path):
    forecast = era5.rename(time="forecast_period").assign_coords(forecast_period=HOUR * np.arange(6, 9))
    forecast = forecast.expand_dims(forecast_reference_time=[NOON - 6 * HOUR])
    forecast.coords["valid_time"] = forecast["forecast_reference_time"] + forecast["forecast_period"]
    found, expected = read(forecast, tmp_path), read(era5, tmp_path)
    assert found.times.tolist() == expected.times.tolist()
    assert_allclose(found.refractivity_ppm, expected.refractivity_ppm)


def test_a_file_of_humidity_may_have_fewer_levels(era5, tmp_path):
    (tmp_path / "in").mkdir()
    lower = era5.sel(level=slice(300, 1000))
    era5[["z", "t"]].to_netcdf(tmp_path / "in/zt.nc")
    lower[["q"]].to_netcdf(tmp_path / "in/q.nc")
    assert_allclose(gt.read_model(tmp_path / "in").refractivity_ppm, read(lower, tmp_path).refractivity_ppm)


def test_times_without_units_and_a_single_column_are_refused(era5, tmp_path):
    with pytest.raises(gt.InputError, match="its times are bare numbers"):
        read(era5.assign_coords(time=[0, 1, 2]), tmp_path)
    with pytest.raises(gt.InputError, match="cut to one latitude or longitude"):
        read(era5.isel(latitude=0, longitude=0), tmp_path)


@pytest.mark.parametrize(
    ("name", "factor", "words"),
    [("z", 0.01, "z must be geopotential"), ("t", 0.1, "t must be in kelvin"), ("q", 1000, "q must be in kg/kg")],
)
def test_the_field_with_a_wrong_unit_is_named(era5, tmp_path, name, factor, words):
    with pytest.raises(gt.InputError, match=f"model.nc: {words}"):
        read(era5.assign({name: era5[name] * factor}), tmp_path)


def test_grib_that_cannot_be_read(era5, tmp_path, monkeypatch):
    path = write_grib(tmp_path / "gfs", era5)
    (tmp_path / "cut").write_bytes(path.read_bytes()[:-50])
    with pytest.raises(gt.InputError, match="cut: cannot be read as GRIB; it may be cut short"):
        gt.read_model(tmp_path / "cut")
    monkeypatch.setitem(sys.modules, "cfgrib", None)
    with pytest.raises(gt.InputError, match=r"pip install '\.\[grib\]'"):
        gt.read_model(path)


@pytest.mark.parametrize(
    ("names", "attributes", "saturation"),
    [
        (("gh", "t", "r"), {"GRIB_centre": "ecmf"}, mixed_saturation_vapour_pressure),
        (("gh", "t", "r"), {"GRIB_centre": "edzw"}, saturation_vapour_pressure),
        (("hgt", "air", "rhum"), {}, saturation_vapour_pressure),
    ],
)
def test_geopotential_height_and_relative_humidity(era5, tmp_path, names, attributes, saturation):
    fields = era5["z"] / 9.80665, era5["t"], relative_humidity(era5, saturation)
    found = read(xr.Dataset(dict(zip(names, fields, strict=True)), attrs=attributes), tmp_path)
    assert_allclose(found.refractivity_ppm, read(era5, tmp_path).refractivity_ppm, rtol=1e-4, atol=1e-4)


def test_saturation_over_ice():
    assert_allclose(mixed_saturation_vapour_pressure(np.array([233.15, 283.15])), [0.1284, 12.27], rtol=2e-3)


def test_steps_without_a_valid_time(era5, tmp_path):
    steps = era5.rename(time="step").assign_coords(step=("step", [3, 4, 5], {"units": "hours"}), time=NOON - 3 * HOUR)
    assert read(steps, tmp_path).times.tolist() == era5["time"].data.tolist()


def test_only_the_part_that_is_needed_is_read(era5, tmp_path, monkeypatch):
    for day in range(4):
        era5.assign_coords(time=era5["time"] + 24 * day * HOUR).to_netcdf(tmp_path / f"day{day}.nc")
    loaded, load = [], weather_model._loaded
    monkeypatch.setattr(weather_model, "_loaded", lambda data: loaded.append(data.shape) or load(data))
    gt.read_model(tmp_path / "day*.nc", (22.2, 22.4, 114.1, 114.3), NOON + HOUR * np.array([24, 25]))
    assert loaded == 3 * [(2, 11, 2, 2)]


@pytest.mark.parametrize("humidity_axis", ["isobaric1", "isobaric"])
def test_the_numbered_axes_of_thredds(era5, tmp_path, humidity_axis):
    levels = era5["level"][1:] if humidity_axis == "isobaric" else era5["level"]
    expected = read(era5.sel(level=levels), tmp_path)
    axes = {"time": "time1", "level": "isobaric1"}
    fields = {
        "Geopotential_isobaric_anomaly": era5["z"].rename(time="time2", level="isobaric2"),
        "z": era5["z"].rename(axes),
        "Temperature_isobaric": era5["t"].rename(axes),
        "Specific_humidity_isobaric": era5["q"].sel(level=levels).rename(axes | {"level": humidity_axis}),
    }
    found = read(xr.Dataset(fields), tmp_path)
    assert found.times.tolist() == expected.times.tolist()
    assert_allclose(found.refractivity_ppm, expected.refractivity_ppm)
