"""From a PPP program's folder to a field."""

import json
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import gnss_tomo_gpu as gt
from tests.io.program_samples import network_slants, pride_res, vmf3, write_pride_network
from tests.run.archive import as_flags
from tests.run.zenith_files import sp3_text
from tests.scenarios import NOON, plume, rmse, run

pytestmark = pytest.mark.filterwarnings("ignore:.*PRIDE has deleted")
OPTIONS = {"geoid": 0, "spacing_km": 10, "step": "1h", "start": NOON, "end": NOON, "rounding": False}
MINUTE = np.timedelta64(1, "m")


@pytest.fixture
def folder(tmp_path):
    return write_pride_network(tmp_path / "pride")


def solve(folder, **options):
    return gt.solve(gt.Inputs(tropo=folder), **OPTIONS | options)


def slants_of(folder, *flags):
    run("slants", "--tropo", folder, "--start", NOON, "--end", NOON, *flags, "--out", folder.parent / "slants.csv")
    return gt.read_slants(folder.parent / "slants.csv")


def test_the_slants_are_those_that_were_simulated(folder):
    found = slants_of(folder, "--sampling", "150s")
    expected = network_slants().sort_values(["time", "station", "satellite"])
    assert found["satellite"].tolist() == expected["satellite"].tolist()
    assert_allclose(found[["azimuth_deg", "elevation_deg"]], expected[["azimuth_deg", "elevation_deg"]], atol=1e-3)
    assert_allclose(found["swd_m"], expected["swd_m"], atol=1.2e-4)  # the files round both residual and elevation


def test_residuals_are_averaged_down_to_the_sampling():
    times = NOON + np.arange(-10, 10) * 30 * np.timedelta64(1, "s")
    rows = {"time": times, "station": "ROOF", "satellite": "GPS77", "residual_m": 0.001 * np.arange(20)}
    residuals = pd.DataFrame(rows | {"azimuth_deg": (0.2 * np.arange(-9.5, 10)) % 360, "elevation_deg": 30.0})
    place = {"latitude": 22.3, "longitude": 114.2, "height_m": 0.0}
    delays = pd.DataFrame({"time": times, "station": "roof", "zwd_m": 0.0} | place)
    slants = gt.slants_from_zenith(delays, None, NOON + 2 * MINUTE * np.arange(-1, 2), residuals=residuals)
    assert_allclose(slants["swd_m"], [0.0055, 0.0095, 0.0135])
    assert_allclose((slants["azimuth_deg"] + 180) % 360 - 180, [-0.8, 0, 0.8], atol=1e-6)


def test_its_residuals_better_the_field_and_nothing_else_is_warned_of(folder):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*(skipped|not used|nominal|no residual)")
        result = solve(folder, mapping="gmf")
    assert (result["sky"].item(), result["true_slant_stations"].item()) == ("residuals", 9)
    assert json.loads(result.attrs["settings"])["sampling"] == "300s"
    without = solve(folder, own_residuals=False)
    assert without["sky"] == "zenith"
    assert rmse(result, plume()) < 0.97 * rmse(without, plume())


def test_a_station_without_residuals_takes_the_orbits_or_a_nominal_sky(folder, tmp_path):
    next(folder.rglob("res_*")).unlink()
    (tmp_path / "day.sp3").write_text(sp3_text())
    for orbits in (None, tmp_path / "day.sp3"):
        with pytest.warns(gt.DataWarning, match="slants have no residual to add"):
            result = gt.solve(gt.Inputs(tropo=folder, orbits=orbits), **OPTIONS)
        assert (result["station_count"].item(), result["true_slant_stations"].item()) == (9, 8)


@pytest.mark.parametrize("out", ["field.nc", "days"])
def test_a_station_whose_file_of_delays_is_empty_is_named(folder, tmp_path, out):
    next(folder.rglob("ztd_*_hkcl")).write_text("")
    output = run("solve", "--tropo", folder, *as_flags(OPTIONS), "--out", tmp_path / out)
    assert "but no zenith delays: hkcl" in output
    assert gt.open_result(tmp_path / out)["station_count"].item() == 8


def test_grids_of_another_day_are_not_blamed_for_their_shape(folder, tmp_path):
    (tmp_path / "grid").write_text(vmf3().replace("2024 05 20", "2023 05 20"))
    flags = "--vmf", tmp_path / "grid", "--mapping", "vmf3", "--out", tmp_path / "field.nc"
    output = run("solve", "--tropo", folder, *as_flags(OPTIONS), *flags, status=2)
    assert "station epochs that the VMF grids do not cover" in output
    assert "two latitudes" not in output


def test_given_residuals_replace_a_stations_own(folder, tmp_path):
    sights = [(f"G{number:02}", 0.001, 20.0 + number, 30.0 * number - 170) for number in range(1, 12)]
    (tmp_path / "res").write_text(pride_res(3, "hkcl", [((2024, 5, 20, 12, 0, 18.0), sights)]))
    slants = slants_of(folder, "--residuals", tmp_path / "res", "--window", "5min")
    assert slants.loc[slants["station"] == "hkcl", "elevation_deg"].tolist() == pytest.approx(range(21, 32))
    assert slants["station"].nunique() == 9


def test_a_folder_run_a_watch_and_a_solver_agree(folder, tmp_path):
    expected = solve(folder)["wet_refractivity"]
    for command in (["solve"], ["solve"], ["watch", "--once"]):
        output = run(*command, "--tropo", folder, *as_flags(OPTIONS), "--out", tmp_path / command[0])
        assert "skipp" not in output.replace("and skipped", "")
        xr.testing.assert_allclose(gt.open_result(tmp_path / command[0])["wet_refractivity"], expected)
    solver = gt.Solver(folder, geoid=0, spacing_km=10)
    xr.testing.assert_allclose(solver.solve(gt.Inputs(tropo=folder), NOON)["wet_refractivity"], expected)


def test_a_watch_waits_for_positions_and_takes_up_late_residuals(folder, tmp_path):
    (tmp_path / "feed").mkdir()

    def after(kind, status=0):
        for path in folder.rglob(f"{kind}_*"):
            shutil.copy(path, tmp_path / "feed")
        return run(
            "watch",
            "--once",
            "--tropo",
            tmp_path / "feed",
            *as_flags(OPTIONS),
            "--out",
            tmp_path / "out",
            status=status,
        )

    assert "wait for their stations' positions" in after("ztd", status=2)
    assert "solved" in after("pos")
    after("htg")
    assert "updated" in after("res")
    xr.testing.assert_allclose(gt.open_result(tmp_path / "out")["wet_refractivity"], solve(folder)["wet_refractivity"])


def write_stray_residuals(path, station, year):
    sights = [(f"G{number:02}", 0.001, 20.0 + number, 30.0 * number - 170) for number in range(1, 12)]
    path.write_text(pride_res(3, station, [((year, 5, 20, 12, 0, 18.0), sights)]))
    return path


@pytest.mark.parametrize(("station", "year"), [("else", 2024), ("hkcl", 2023)])
@pytest.mark.parametrize("out", ["field.nc", "days"])
def test_residuals_of_another_network_or_year_play_no_part(folder, tmp_path, station, year, out):
    flags = "--no-own-residuals", "--residuals", write_stray_residuals(tmp_path / "res", station, year)
    output = run("solve", "--tropo", folder, *as_flags(OPTIONS), *flags, "--out", tmp_path / out)
    assert "--residuals is not used" in output
    result = gt.open_result(tmp_path / out)
    assert result["sky"].item() == "zenith"
    xr.testing.assert_allclose(result["wet_refractivity"], solve(folder, own_residuals=False)["wet_refractivity"])


def test_residuals_of_another_year_do_not_displace_a_stations_own(folder, tmp_path):
    inputs = gt.Inputs(tropo=folder, residuals=write_stray_residuals(tmp_path / "res", "hkcl", 2023))
    with pytest.warns(gt.DataWarning, match="stations that have no delays at their times: hkcl$"):
        result = gt.solve(inputs, **OPTIONS)
    xr.testing.assert_allclose(result["wet_refractivity"], solve(folder)["wet_refractivity"])


@pytest.mark.parametrize("out", ["field.nc", "days"])
def test_deleted_residuals_are_mentioned_once(folder, tmp_path, out):
    with warnings.catch_warnings(action="always", category=gt.DataWarning):
        output = run("solve", "--tropo", folder, *as_flags(OPTIONS), "--out", tmp_path / out)
    assert output.count("PRIDE has deleted") == 1


def test_a_watch_says_that_there_are_no_delays(folder, tmp_path):
    for path in list(folder.rglob("ztd_*")):
        path.unlink()
    output = run("watch", "--once", "--tropo", folder, *as_flags(OPTIONS), "--out", tmp_path / "out", status=2)
    assert "starved: --tropo holds no zenith delays" in output


@pytest.mark.parametrize("out", ["field.nc", "days"])
def test_errors_say_what_to_give(folder, tmp_path, out):
    flags = *as_flags(OPTIONS), "--out", tmp_path / out
    assert "PRIDE PPP-AR, whose folder goes to --tropo" in run("solve", "--slants", folder, *flags, status=2)
    for path in list(folder.rglob("pos_*")):
        path.unlink()
    assert "PRIDE's pos or kin files" in run("solve", "--tropo", folder, *flags, status=2)
