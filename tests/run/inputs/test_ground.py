"""The ground under a result, and what stands on it."""

import json
import warnings

import numpy as np
import pytest
import xarray as xr

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.run.inputs import ground
from tests.run.archive import as_flags
from tests.run.zenith_files import COARSE, delays
from tests.scenarios import run

WIDE = COARSE | {"region": (43, 49, 10, 22), "resolution_km": 25}
ALPS, ADRIATIC = {"latitude": 47.0, "longitude": 12.0}, {"latitude": 44.0, "longitude": 14.0}


def write_dem(path, heights_m=lambda latitude, longitude: 150 + 0 * (latitude + longitude), west=9):
    latitude, longitude = np.arange(42, 51, 0.1), np.arange(west, 23, 0.1)
    axes = {"lat": latitude, "lon": longitude}
    xr.Dataset({"elevation": (list(axes), heights_m(latitude[:, None], longitude))}, axes).to_netcdf(path)
    return path


def ground_m(result, place):
    return result["surface_height"].sel(place, method="nearest").item()


@pytest.fixture
def without_pvlib(monkeypatch):
    monkeypatch.setattr(ground, "coarse_terrain", lambda region: None)


@pytest.mark.filterwarnings("error::gnss_tomo_gpu.DataWarning")
def test_the_alps_are_high_and_the_sea_is_level():
    result = gt.solve(delays([0]), **WIDE)
    assert 1500 < ground_m(result, ALPS) < 3000
    assert ground_m(result, ADRIATIC) == 0
    assert "pvlib" in result["surface_height"].attrs["source"]


def test_precipitable_water_stands_on_a_given_terrain_and_what_is_below_is_marked(tmp_path):
    def ramp_m(latitude, longitude):
        return np.where(latitude < 44.5, -900.0, 150 + 400 * np.maximum(16 - longitude, 0))

    result = gt.solve(delays([0]), terrain=write_dem(tmp_path / "dem.nc", ramp_m), **WIDE)
    column = result.sel(ALPS, method="nearest").squeeze()
    foot_m = ramp_m(column["latitude"].item(), column["longitude"].item())
    assert column["surface_height"] == pytest.approx(foot_m)
    assert ground_m(result, ADRIATIC) == 0  # and not the sea bed
    assert column["below_ground"].data.tolist() == (column["height"].data < foot_m).tolist()
    heights_m = np.linspace(foot_m, 9000, 4000)
    density = np.interp(heights_m, column["height"], column["water_vapor_density"])
    assert column["precipitable_water"] == pytest.approx(np.trapezoid(density, heights_m) / 1000, rel=1e-4)


def test_land_below_sea_level_is_kept_where_a_station_shows_it(tmp_path):
    sunken = delays([0]).assign(height_m=44 - 60.0)
    result = gt.solve(
        sunken,
        terrain=write_dem(tmp_path / "dem.nc", lambda north, east: -50 + 0 * (north + east)),
        **WIDE | {"heights": None},
    )
    assert ground_m(result, {"latitude": 46, "longitude": 17}) == -50
    assert ground_m(result, ADRIATIC) == 0


@pytest.mark.usefixtures("without_pvlib")
def test_without_a_terrain_the_ground_is_known_only_near_stations():
    result = gt.solve(delays([0]), **WIDE)
    assert np.isnan([ground_m(result, ALPS), ground_m(result, ADRIATIC)]).all()
    assert 50 < ground_m(result, {"latitude": 46, "longitude": 17}) < 260
    assert (result["precipitable_water"].isnull() == result["surface_height"].isnull()).all()
    with pytest.warns(gt.DataWarning, match="the ground is unknown at 47.00°N 12.00°E"):
        assert gt.precipitable_water_at(result, (47, 12))["precipitable_water_mm"].isna().all()


@pytest.mark.usefixtures("without_pvlib")
def test_the_summary_says_what_the_heights_rest_on(tmp_path):
    delays([0]).to_csv(tmp_path / "delays.csv")
    output = run("solve", "--tropo", tmp_path / "delays.csv", "--region", *WIDE["region"], "--out", tmp_path / "a.nc")
    unknown = gt.open_result(tmp_path / "a.nc")["surface_height"].isnull().mean().item()
    assert "Geoid: EGM96 on a 0.5 degree grid, good to about 1 m" in output
    assert f"Ground: the stations' heights, near them; {unknown:.1%} of the region has none" in output


def test_the_stations_fill_in_for_a_terrain_that_ends(tmp_path):
    with pytest.warns(gt.DataWarning, match=r"dem.nc has no value in 7\d\.\d% of the region"):
        result = gt.solve(delays([0]), terrain=write_dem(tmp_path / "dem.nc", west=19), **WIDE)
    assert ground_m(result, {"latitude": 44, "longitude": 21}) == 150
    assert np.isfinite(ground_m(result, {"latitude": 46, "longitude": 17}))
    assert np.isnan(ground_m(result, ALPS))


def test_a_terrain_that_the_stations_do_not_stand_on(tmp_path):
    lifted = delays([0]).assign(height_m=lambda table: table["height_m"] + 3000)
    with pytest.warns(gt.DataWarning, match=r"about 3,0\d\d m above the coarse terrain, so their own heights"):
        assert gt.solve(lifted, **COARSE)["surface_height"].min() > 3000
    with pytest.warns(gt.DataWarning, match="above the ground of dem.nc"):
        assert gt.solve(lifted, terrain=write_dem(tmp_path / "dem.nc"), **COARSE)["surface_height"].max() == 150


@pytest.mark.parametrize("command", [["solve"], ["solve", "--processes", 2], ["watch", "--once"]], ids=str)
def test_a_folder_keeps_its_ground_when_the_coarse_terrain_is_installed(tmp_path, monkeypatch, command):
    (tmp_path / "tropo").mkdir()
    flags = as_flags(COARSE | {"tropo": tmp_path / "tropo", "out": tmp_path / "out", "step": "24h", "window": "1h"})
    delays([0]).to_csv(tmp_path / "tropo" / "first.csv")
    with monkeypatch.context() as patch:
        patch.setattr(ground, "coarse_terrain", lambda region: None)
        run(*command, *flags)
    delays([24, 48]).to_csv(tmp_path / "tropo" / "later.csv")
    run(*command, *flags)
    result = gt.open_result(tmp_path / "out")
    assert result["status"].data.tolist() == [0, 0, 0]
    assert "stations" in result["surface_height"].attrs["source"]


def test_a_folders_terrain_may_move_but_not_change(tmp_path):
    delays([0]).to_csv(tmp_path / "delays.csv")
    write_dem(tmp_path / "dem.nc")
    (tmp_path / "run.toml").write_text('tropo = "delays.csv"\nterrain = "dem.nc"\nout = "out"\n')
    solve = "solve", "--config", tmp_path / "run.toml", *as_flags(COARSE)
    run(*solve)
    moved = (tmp_path / "dem.nc").rename(tmp_path / "moved.nc")
    assert "skipped 1" in run(*solve, "--terrain", moved)
    write_dem(moved, west=10)
    assert "holds another run: terrain_grid" in run(*solve, "--terrain", moved, status=2)
    assert "is one of the input files" in run(*solve, "--terrain", moved, "--out", moved, status=2)


@pytest.mark.parametrize("action", ["ignore", "always"])
def test_a_result_records_its_warnings_whether_they_are_shown_or_not(tmp_path, action):
    delays([0]).to_csv(tmp_path / "delays.csv")
    inputs, options = gt.Inputs(tropo=tmp_path / "delays.csv"), COARSE | {"geoid": -44}
    with warnings.catch_warnings(record=True) as shown:
        warnings.filterwarnings(action, category=gt.DataWarning, module="gnss_tomo_gpu")
        results = [gt.solve(inputs, **options), gt.Solver(delays([0]), **options).solve(delays([0]))]
        gt.reanalyse(inputs, tmp_path / "days", **options)
        gt.watch(inputs, tmp_path / "now", once=True, **options)
    assert len(shown) == (4 if action == "always" else 0)
    for result in (*results, gt.open_result(tmp_path / "days"), gt.open_result(tmp_path / "now")):
        (text,) = json.loads(result.attrs["warnings"])
        assert "wrong sign" in text
