"""Weather models as converters and other centres lay them out. Each must give what the plain file does."""

import bz2

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.physics.refractivity import mixed_saturation_vapour_pressure, saturation_vapour_pressure
from tests.io.model_samples import cooling_era5, read, relative_humidity, write_grib
from tests.run import zenith_files
from tests.scenarios import HOUR, NOON, hong_kong_slants, run, write_era5

NCEP = "National Centers for Environmental Prediction"
ICE, WATER = mixed_saturation_vapour_pressure, saturation_vapour_pressure


@pytest.fixture
def era5(tmp_path):
    return cooling_era5(tmp_path).isel(time=[0])


def assert_same(found, expected):
    assert_allclose(found.refractivity_ppm, expected.refractivity_ppm, rtol=1e-3, atol=1e-4)


def on_axis(field, name):
    return field.rename(level=name).assign_coords({name: (name, 100 * field["level"].data, {"units": "Pa"})})


@pytest.mark.parametrize("q_on", ["a layer", "one level", "no level"])
def test_humidity_that_is_not_on_the_levels_is_not_spread_over_them(era5, tmp_path, q_on):
    lower = era5.sel(level=slice(100, 1000))
    q = {
        "a layer": era5["q"].isel(level=-1, drop=True).expand_dims(lev=[1.0]),
        "one level": on_axis(era5["q"].sel(level=[850]), "plev_3"),
        "no level": era5["q"].isel(level=-1, drop=True),
    }[q_on]
    fields = {name: on_axis(era5[name], "plev") for name in "zt"} | {"q": q}
    assert_same(
        read(xr.Dataset(fields | {"r": on_axis(relative_humidity(lower, WATER), "plev_2")}), tmp_path),
        read(lower, tmp_path),
    )
    with pytest.raises(gt.InputError, match=r"has no q|they share 850 hPa"):
        read(xr.Dataset(fields), tmp_path)


@pytest.mark.parametrize(
    ("attributes", "saturation"),
    [
        ({"institution": NCEP}, ICE),
        ({"institution": NCEP, "history": "cdo -f nc copy nam.t00z.grib2 out.nc"}, WATER),
        ({"Originating_or_generating_Center": "NCEP", "generating_process": "Rapid Refresh (RAP)"}, WATER),
        ({"institution": "European Centre for Medium-Range Weather Forecasts"}, ICE),
        ({"institution": "Deutscher Wetterdienst", "history": "cdo remapbil,gfs_grid.txt icon.nc"}, WATER),
    ],
)
def test_the_model_decides_between_ice_and_water_in_netcdf(era5, tmp_path, attributes, saturation):
    data = era5[["z", "t"]].assign(r=relative_humidity(era5, saturation)).assign_attrs(attributes)
    expected = read(era5, tmp_path)
    assert_same(read(data, tmp_path), expected)
    assert f"r is taken as over {'ice' if saturation is ICE else 'water'}" in run("inspect", tmp_path / "model.nc")


@pytest.mark.parametrize(("process", "saturation"), [(96, ICE), (84, WATER), (83, WATER), (105, WATER)])
def test_and_in_grib(era5, tmp_path, process, saturation):
    path = write_grib(tmp_path / "ncep", era5, saturation=saturation, generatingProcessIdentifier=process)
    assert_same(gt.read_model(path), read(era5, tmp_path))


@pytest.mark.filterwarnings("ignore::gnss_tomo_gpu.errors.DataWarning")
def test_the_user_has_the_last_word_on_ice(era5, tmp_path):
    expected = read(era5, tmp_path)
    assert_same(read(era5[["z", "t"]].assign(r=relative_humidity(era5, ICE)), tmp_path, humidity_over="ice"), expected)
    aloft = [
        gt.solve(hong_kong_slants()[::9], prior=tmp_path / "model.nc", humidity_over=over, spacing_km=30)
        for over in ("ice", "auto")
    ]
    ratio = aloft[1]["model_refractivity"].sel(height=8000) / aloft[0]["model_refractivity"].sel(height=8000)
    assert (ratio > 1.2).all()
    with pytest.raises(gt.InputError, match="humidity_over must be one of auto, water, ice"):
        gt.read_model(tmp_path / "model.nc", humidity_over="snow")


def test_a_file_for_each_level_of_each_field_in_bzip2(era5, tmp_path):
    (tmp_path / "in").mkdir()
    messages = write_grib(tmp_path / "whole", era5).read_bytes().split(b"7777GRIB")
    for number, middle in enumerate(messages):
        message = b"GRIB" * (number > 0) + middle + b"7777" * (number < len(messages) - 1)
        (tmp_path / f"in/{number}.bz2").write_bytes(bz2.compress(message))
    with pytest.warns(gt.DataWarning, match="skipped .* no geopotential, temperature or humidity"):  # the surface's
        assert_same(gt.read_model(tmp_path / "in"), read(era5, tmp_path))


def test_blanks_under_the_ground_and_the_names_of_merra(era5, tmp_path):
    expected = read(era5, tmp_path)
    above_ground = era5.where((era5["level"] <= 850) | (era5["latitude"] != 22))
    fields = {"H": above_ground["z"] / 9.80665, "T": above_ground["t"], "QV": above_ground["q"]}
    found = read(xr.Dataset(fields).rename(level="lev", latitude="lat", longitude="lon"), tmp_path)
    aloft = found.heights_m >= 1400
    assert_allclose(found.refractivity_ppm[:, aloft], expected.refractivity_ppm[:, aloft], rtol=1e-4)
    assert_allclose(found.refractivity_ppm[:, :, 0], expected.refractivity_ppm[:, :, 0], rtol=1e-4)
    valley = found.refractivity_ppm[0, ~aloft, 1, 0]
    assert_allclose(valley[:-1] / valley[1:], np.exp(100 / 2000), rtol=1e-4)


def test_a_model_that_ends_low_is_used_as_far_as_it_goes(era5, tmp_path):
    expected = read(era5, tmp_path)
    with pytest.warns(gt.DataWarning, match="ends at 600 hPa"):
        found = read(era5.sel(level=slice(600, 1000)), tmp_path)
    low = found.heights_m <= 4000
    assert_allclose(found.refractivity_ppm[:, low], expected.refractivity_ppm[:, low], rtol=1e-5)
    assert_allclose(found.pressure_hpa[:, low], expected.pressure_hpa[:, low], rtol=1e-5)
    assert_allclose(np.diff(found.temperature(22.0, 114.0, np.array([6000.0, 7000.0]), NOON)), -6.5, rtol=1e-3)


@pytest.mark.parametrize(("lowest_hpa", "is_usable"), [(600, True), (700, False)])
def test_inspect_and_solve_agree(era5, tmp_path, lowest_hpa, is_usable):
    (tmp_path / "in").mkdir()
    era5.sel(level=slice(lowest_hpa, 1000)).to_netcdf(tmp_path / "in/model.nc")
    gt.write_slants(hong_kong_slants()[::9], tmp_path / "in/slants.csv")
    verdict = run("inspect", tmp_path / "in")
    flags = "--slants", tmp_path / "in/slants.csv", "--prior", tmp_path / "in/model.nc", "--spacing-km", 30
    outcome = run("solve", *flags, "--out", tmp_path / "field.nc", status=0 if is_usable else 2)
    assert ("\nReady to solve." in verdict) == is_usable
    words = "ends at 600 hPa" if is_usable else "they share 1000, 925, 850, 700 hPa"
    assert words in verdict
    assert words in outcome


@pytest.mark.filterwarnings("ignore::gnss_tomo_gpu.errors.DataWarning")
def test_a_global_model_has_no_seam(tmp_path):
    path = write_era5(tmp_path / "global.nc", longitudes=np.arange(0.0, 360, 5))
    data = xr.load_dataset(path)
    data.assign(q=data["q"] * (1 + 0.3 * np.sin(np.radians(9 * data["longitude"])))).to_netcdf(path)
    model = gt.read_model(path)
    ends = model.refractivity(22.0, np.array([355.0, 0.0]), 1000.0, NOON)
    assert_allclose(model.refractivity(22.0, np.array([-1.0, 359.0]), 1000.0, NOON), ends @ [0.2, 0.8])

    delays = zenith_files.delays([12])
    delays = delays.assign(latitude=delays["latitude"] - 24.5, longitude=delays["longitude"] - 19)
    by_object, by_path = (gt.solve(delays, prior=prior, **zenith_files.COARSE) for prior in (model, path))
    assert by_object["prior_sites"] == "weather model"
    assert_allclose(by_object["model_refractivity"], by_path["model_refractivity"], rtol=1e-5)


def test_a_radiosondes_netcdf_is_named(tmp_path):
    flight = {name: ("time", np.linspace(1000, 300, 4)) for name in ("pres", "alt", "tdry", "dp", "lat", "lon")}
    xr.Dataset(flight).to_netcdf(tmp_path / "sonde.cdf")
    with pytest.raises(gt.InputError, match=r"such as a radiosonde's flight.*save it as a sounding table"):
        gt.solve(hong_kong_slants()[::9], prior=tmp_path / "sonde.cdf", geoid=0)


@pytest.mark.parametrize("levels", [slice(50, 700), slice(50, 300), [1000, 925, 850, 300, 200]])
def test_a_forecast_that_has_only_partly_arrived_waits(era5, tmp_path, levels):
    (tmp_path / "in").mkdir()
    write_grib(tmp_path / "in/earlier", era5, NOON - 6 * HOUR)
    write_grib(tmp_path / "in/later", era5.assign(q=era5["q"] / 2).sel(level=levels), NOON)
    assert_same(gt.read_model(tmp_path / "in"), read(era5, tmp_path))


def test_gaps_in_the_humidity_are_refused(era5, tmp_path):
    with pytest.raises(gt.InputError, match="no level with values between 925 and 500 hPa"):
        read(era5.assign(q=era5["q"].where((era5["level"] <= 500) | (era5["level"] >= 925))), tmp_path)
    with pytest.raises(gt.InputError, match="missing values above the ground"):
        read(era5.assign(q=era5["q"].where((era5["level"] < 500) | (era5["longitude"] != 114))), tmp_path)


@pytest.mark.parametrize(("unit", "factor"), [("hectopascals", 1), ("Pascal", 100), ("hPa ", 1), ("kPa", 0.1)])
def test_units_of_pressure(era5, tmp_path, unit, factor):
    level = "level", factor * era5["level"].data, {"units": unit, "long_name": "interpolated from model levels"}
    assert_same(read(era5.assign_coords(level=level), tmp_path), read(era5, tmp_path))


def test_a_guess_at_nceps_model_is_warned_of(era5, tmp_path):
    data = era5[["z", "t"]].assign(r=relative_humidity(era5, ICE)).assign_attrs(institution=NCEP)
    with pytest.warns(gt.DataWarning, match=r"does not name its model.*--humidity-over"):
        read(data, tmp_path)
    assert_same(read(data.assign_attrs(history="cdo copy viet_nam/gfs.grb2 out.nc"), tmp_path), read(era5, tmp_path))
