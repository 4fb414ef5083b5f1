"""Wrong coordinates, delays, gradients and flags are named."""

import datetime
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.mesh.network import edge_order_hint
from gnss_tomo_gpu.run.inputs.survey import Survey
from gnss_tomo_gpu.settings import METHOD_NAMES
from tests.run import zenith_files
from tests.run.archive import MIDNIGHT, OPTIONS, as_flags
from tests.run.zenith_files import COARSE, delays
from tests.scenarios import HOUR, NOON, hong_kong_slants, run, sounding, write_era5

HUNGARY = {"geoid": 44, "region": (45.5, 49.7, 15.5, 26), "times": "2024-02-05T12:00"}


@pytest.fixture
def silent():
    with warnings.catch_warnings(action="error", category=gt.DataWarning):
        yield


def with_station(table, name, **values):
    return table.assign(**{column: table[column].mask(table["station"] == name, new) for column, new in values.items()})


def solve_delays(folder, table, **options):
    return gt.solve(gt.Inputs(**zenith_files.write(folder, table)), **COARSE | options)


@pytest.mark.usefixtures("silent")
def test_good_input_gives_no_warning(tmp_path):
    result = solve_delays(tmp_path, delays())
    assert (result["status"] == 0).all()
    assert (result["suspect_stations"] == "").all()
    assert not result["supersaturated"].any()


@pytest.mark.parametrize(
    ("place", "fault"),
    [
        ((0.0, 0.0), "is at 0°, 0°"),
        ((-47.0, 19.0), "latitude of the wrong sign"),
        ((47.0, -19.0), "longitude of the wrong sign"),
        ((19.0, 47.0), "interchanged"),
        ((60.0, 25.0), "far from the rest"),
    ],
)
def test_a_misplaced_station_is_named_and_does_not_set_the_grid(tmp_path, place, fault):
    table = delays([0])
    expected = solve_delays(tmp_path, table[table["station"] != "S005"])
    misplaced = with_station(table, "S005", latitude=place[0], longitude=place[1])
    with pytest.warns(gt.DataWarning, match=f"do not set the region: S005 .*{fault}"):
        result = solve_delays(tmp_path, misplaced)
    xr.testing.assert_allclose(result["wet_refractivity"], expected["wet_refractivity"])
    with pytest.warns(gt.DataWarning, match="S005"):
        gt.reanalyse(gt.Inputs(**zenith_files.write(tmp_path, misplaced)), tmp_path / "out", **COARSE)
    xr.testing.assert_equal(gt.open_result(tmp_path / "out")["surface_height"], expected["surface_height"])
    with pytest.warns(gt.DataWarning, match="S005"):
        gt.Solver(misplaced, **COARSE)


@pytest.mark.parametrize("columns", [["ztd_m", "zwd_m"], ["zwd_m"]], ids=["totals", "wet alone"])
def test_a_wrong_height_does_not_shape_the_ground(tmp_path, columns):
    table = delays(range(2))[["station", "time", "latitude", "longitude", "height_m", *columns]]
    expected = solve_delays(tmp_path, table, terrain="stations")
    with pytest.warns(gt.DataWarning) as caught:
        result = solve_delays(tmp_path, with_station(table, "S005", height_m=1770.0), terrain="stations")
    assert result["station_doubt"].data.tolist() == [""] * 5 + ["height"] + [""] * 10
    assert "S005 is at 1,770 m" in str(caught[0].message)
    assert result["surface_height"].max() < 300
    has_ground = result["surface_height"].notnull()  # which the doubted station no longer gives round itself
    assert has_ground.mean() > 0.8
    assert_allclose(result["precipitable_water"], expected["precipitable_water"].where(has_ground), rtol=0.06)


@pytest.mark.usefixtures("silent")
def test_a_true_mountain_does(tmp_path, monkeypatch):
    mountain = with_station(zenith_files.stations(), "S005", height_m=1770.0)
    monkeypatch.setattr(zenith_files, "stations", lambda: mountain)
    assert solve_delays(tmp_path, delays([0]), terrain="stations")["surface_height"].max() > 800


def test_kect_at_1770_m(shared_data, tmp_path):
    data = shared_data / "hungary"
    stations, water_mm = gt.read_stations(data / "METEONET.CRD"), []
    for table in (stations, with_station(stations, "KECT", height_m=1770.0)):
        table.to_csv(tmp_path / "stations.csv", index=False)
        inputs = gt.Inputs(
            tropo=data / "tropo/CO24036N*", orbits=data / "orbits/CDU23002*", stations=tmp_path / "stations.csv"
        )
        with warnings.catch_warnings(record=True, action="always") as caught:
            water_mm.append(
                gt.solve(inputs, **HUNGARY)["precipitable_water"].interp(latitude=46.9, longitude=19.7).item()
            )
    assert any("KECT is at 1,770 m" in str(warning.message) for warning in caught)
    assert water_mm[1] == pytest.approx(water_mm[0], abs=0.5)


@pytest.mark.parametrize("method", METHOD_NAMES)
def test_every_method_names_a_station_that_disagrees(method):
    slants = hong_kong_slants()
    slants = with_station(slants, "HKKT", swd_m=slants["swd_m"] + 0.1 / np.sin(np.radians(slants["elevation_deg"])))
    with pytest.warns(gt.DataWarning, match="disagree with the rest: HKKT; more epochs would show"):
        result = gt.solve(slants, method, **OPTIONS)
    table = gt.station_residuals(result).set_index("station")
    assert table.index[table["suspect"]].tolist() == ["HKKT"]
    assert table.loc["HKKT", "departure_m"] == pytest.approx(0.1, abs=0.015)
    assert len(table) == 18


def test_a_stations_residual_is_its_misfit_at_the_zenith():
    slants = hong_kong_slants()
    slants = with_station(slants, "HKKT", swd_m=slants["swd_m"] + 0.05 / np.sin(np.radians(slants["elevation_deg"])))
    with pytest.warns(gt.DataWarning, match="HKKT"):
        residuals_m = gt.station_residuals(gt.solve(slants, geoid=0)).set_index("station")["residual_m"]
    assert residuals_m.pop("HKKT") == pytest.approx(0.05, abs=0.005)
    assert residuals_m.abs().max() < 0.005


def test_excluded_stations_are_as_if_absent(tmp_path):
    slants = hong_kong_slants()
    gt.write_slants(slants, tmp_path / "all.csv")
    gt.write_slants(slants[~slants["station"].isin(["HKCL", "HKKT"])], tmp_path / "rest.csv")
    flags = "--exclude", "hkcl,NONE", "HKKT00HKG", "--out", tmp_path / "r.nc"
    output = run("solve", "--slants", tmp_path / "all.csv", *as_flags(OPTIONS), *flags)
    assert "--exclude names stations that are not there: NONE" in output
    assert "Stations: 16 used of 18 read; not HKCL, HKKT" in output
    xr.testing.assert_equal(gt.open_result(tmp_path / "r.nc"), gt.solve(tmp_path / "rest.csv", **OPTIONS))
    assert gt.Solver(slants, exclude="HKCL", **OPTIONS).solve(slants)["station_count"] == 17
    with pytest.raises(gt.InputError, match="every station is excluded"):
        gt.solve(slants, exclude=list(slants["station"].unique()))


@pytest.mark.parametrize("prior", [None, sounding()], ids=["no prior", "prior"])
def test_tripled_delays_are_flagged_and_their_field_is_kept(prior):
    slants = hong_kong_slants()
    with pytest.warns(gt.DataWarning, match="1 epochs are flagged.* times those of saturated air"):
        result = gt.solve(slants.assign(swd_m=3 * slants["swd_m"]), prior=prior, geoid=0)
    assert (result["status"].item(), result["peak_humidity"].item() > 150) == (6, True)
    with pytest.warns(gt.DataWarning, match="is flagged"):
        assert gt.sample(result, 22.3, 114.1, 1000) > 150


def test_voxels_that_are_supersaturated_aloft_are_marked():
    cold_aloft = sounding().assign(temperature_K=lambda table: 301 - 0.008 * table["height_m"])
    cold_aloft["dewpoint_K"] = cold_aloft["temperature_K"] - 5
    with pytest.warns(gt.DataWarning, match="more vapour in places than air can"):
        result = gt.solve(hong_kong_slants(), "voxel", cold_aloft, geoid=0)
    assert result["status"] == 0
    assert result["supersaturated"].sel(height=12000).all()
    assert not result["supersaturated"].sel(height=1000).any()


@pytest.mark.parametrize(
    ("north", "east", "remedy"),
    [
        ("gradient_east_m", "gradient_north_m", "swap"),
        ("-gradient_north_m", "gradient_east_m", "flip-north"),
        ("-gradient_north_m", "-gradient_east_m", "flip-north,flip-east"),
        ("3.427 * gradient_north_m", "3.427 * gradient_east_m", "0.2918"),
        ("gradient_east_m / 1000", "-gradient_north_m / 1000", "swap,flip-north,1000"),
    ],
)
def test_gradients_in_another_convention_are_found_and_the_advice_mends_them(tmp_path, north, east, remedy):
    table = delays()
    files = zenith_files.write(
        tmp_path, table.assign(gradient_north_m=table.eval(north), gradient_east_m=table.eval(east))
    )
    command = "solve", *as_flags(files | COARSE), "--step", "12h", "--end", "2024-05-20T12:00", "--out"
    for out in ("r.nc", "folder"):
        assert f"try --gradients {remedy}\n" in run(*command, tmp_path / out)
    output = run(*command, tmp_path / "r.nc", "--gradients", remedy)
    assert "warning" not in output
    assert f"Gradients: {remedy} (given)" in output


def test_the_hungarian_gradients_pass_and_fail_when_swapped(shared_data):
    data = shared_data / "hungary"
    survey = Survey(table := gt.read_tropo(data / "tropo/CO*[AM].*"))
    stations = gt.read_stations(data / "METEONET.CRD").set_index("station").loc[table["station"].unique()]
    stations = survey.judged(stations, gt.Settings())
    assert (stations["doubt"] == "").all()
    assert not survey.check_gradients(stations, gt.Settings())
    with pytest.warns(gt.DataWarning, match="try --gradients as-written"):
        assert survey.check_gradients(stations, gt.Settings(gradients="swap"))


@pytest.mark.parametrize(
    ("flags", "warning"),
    [
        (["--sweeps", 100], "--sweeps is not used: the method is optimal"),
        (["--method", "idw", "--no-robust"], "--robust is not used"),
        (["--method", "voxel", "--relaxation", 0.5], "--relaxation is not used: it needs --solver art"),
        (["--mapping", "gmf"], "--mapping is not used: it applies to zenith delays"),
        (["--clean-residuals"], "there is no --residuals"),
        (["--processes", 2], "--processes is not used"),
        (["--vmf", "other-day"], "--vmf is not used: it holds nothing"),
        (["--vmf", "today", "--method", "idw"], "--vmf is not used: the delays need no ZHD"),
        (["--met", "met.csv"], "--met is not used"),
        (["--prior", "late.csv"], "--prior is not used"),
        (["--reference", "era5.nc"], "--reference is not used"),
        (["--end", "2024-05-21"], "the end 2024-05-21 means midnight"),
    ],
    ids=str,
)
def test_what_is_given_and_not_used_gets_a_warning(tmp_path, monkeypatch, flags, warning):
    monkeypatch.chdir(tmp_path)
    gt.write_slants(hong_kong_slants()[::5], "slants.csv")
    (tmp_path / "today").write_text(zenith_files.vmf_text(NOON))
    (tmp_path / "other-day").write_text(zenith_files.vmf_text(NOON + 72 * HOUR))
    (tmp_path / "met.csv").write_text("station,time,pressure_hPa\nHKCL,2024-05-20T12:00,1000\n")
    sounding(NOON + HOUR).to_csv("late.csv", index=False)
    write_era5("era5.nc")
    assert warning in run("solve", "--slants", "slants.csv", *as_flags(OPTIONS), *flags, "--out", "r.nc")


def test_unused_input_is_warned_of_once_for_a_folder(tmp_path):
    files = zenith_files.write(tmp_path, delays([0, 24]))
    (tmp_path / "vmf").write_text(zenith_files.vmf_text(MIDNIGHT + 240 * HOUR))
    flags = "--vmf", tmp_path / "vmf", "--sweeps", 3, "--step", "24h", "--out", tmp_path / "out"
    output = run("solve", *as_flags(files | COARSE), *flags)
    assert re.findall("warning: (.*) is not used", output) == ["--sweeps", "--vmf"]


def test_from_python_too():
    with pytest.warns(gt.DataWarning, match="--sweeps is not used"):
        gt.solve(hong_kong_slants(), settings=gt.Settings(sweeps=3), **OPTIONS)
    with pytest.warns(gt.DataWarning, match="means midnight"):
        gt.solve(hong_kong_slants(), end=datetime.date(2024, 5, 21), step="12h", **OPTIONS)


def test_the_summary_says_what_was_solved_and_what_was_replaced(tmp_path):
    files = zenith_files.write(tmp_path, delays(range(2)))
    command = "solve", *as_flags(files | COARSE), "--region", 46, 48, 17, 21, "--out", tmp_path / "r.nc"
    first, second = run(*command), run(*command)
    assert "Span: 2024-05-20T00:00 to 2024-05-20T01:00 UTC\nRegion: 46 to 48° N, 17 to 21° E\n" in first
    assert "Stations: 16 used of 16 read\nGradients: as-written (default)\n" in first
    assert ["replacing the file that was there" in output for output in (first, second)] == [False, True]


@pytest.mark.parametrize("out", ["r.nc", "folder"])
def test_inputs_that_do_not_overlap_are_given_with_their_spans(tmp_path, out):
    files = zenith_files.write(tmp_path, delays([100, 101]))
    output = run("solve", *as_flags(files | COARSE), "--out", tmp_path / out, status=2)
    assert "--tropo 2024-05-24T04:00:00 to 2024-05-24T05:00:00; --orbits 2024-05-19T20:59:42 to 2024-05-21T" in output


def test_a_region_in_the_wrong_order_gets_a_hint(tmp_path):
    hint = "order south, north, west, east, and 45 49 16 22 would hold 16"
    with pytest.warns(gt.DataWarning), pytest.raises(gt.InputError, match=hint):
        solve_delays(tmp_path, delays([0]), region=(16, 22, 45, 49))
    with pytest.warns(gt.DataWarning, match="the region holds 1 of the 16 stations; its edges go in the order"):
        solve_delays(tmp_path, delays([0]), region=(45.5, 46.3, 16.5, 17.5))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_network_round_a_pole_is_refused_for_that_and_solved_by_sectors(sign):
    ring = {
        "station": list("ABCDEFGH"),
        "latitude": sign * 89.5,
        "longitude": np.arange(-180, 180, 45),
        "height_m": 100,
    }
    sector = {"region": (*sorted([sign * 89.0, sign * 90.0]), -60, 60), "geoid": 0}
    slants, _ = gt.simulate(pd.DataFrame(ring), **sector)
    slants["swd_m"] = 0.02 / np.sin(np.radians(slants["elevation_deg"]))
    with pytest.raises(gt.InputError, match=f"round the {'North' if sign > 0 else 'South'} Pole"):
        gt.solve(slants, geoid=0)
    result = gt.solve(slants, **sector)
    assert result["wet_refractivity"].notnull().all()
    water_mm = gt.precipitable_water_at(result, ["D", "E", "F"])["precipitable_water_mm"]
    assert_allclose(water_mm, 0.02 * 145, rtol=0.15)


@pytest.mark.parametrize(("bad_hours", "hours", "is_blamed"), [([0], 2, False), ([0], 3, False), ([0, 2], 3, True)])
def test_one_epoch_is_not_enough_to_blame_a_station(recwarn, bad_hours, hours, is_blamed):
    slants = hong_kong_slants(*range(hours))
    is_bad = (slants["station"] == "HKKT") & (slants["time"].dt.round("h").dt.hour - 12).isin(bad_hours)
    slants["swd_m"] += 0.1 * is_bad / np.sin(np.radians(slants["elevation_deg"]))
    gt.solve(slants, "idw", **OPTIONS)
    assert any("HKKT" in str(warning.message) for warning in recwarn) == is_blamed


def test_the_hint_for_a_region_is_the_tightest_order_and_not_the_fullest():
    latitude, longitude = np.array([46, 47, 48, 45.0]), np.array([17, 19, 22, 20.0])
    assert edge_order_hint((15.5, 26, 45.5, 49.7), latitude, longitude).endswith("45.5 49.7 15.5 26 would hold 3")
