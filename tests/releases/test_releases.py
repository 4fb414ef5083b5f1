"""What was written against a release, or stored with it, goes on working. record.py made the files."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.physics.geoid import egm96
from tests.releases.interface import describe
from tests.releases.record import METHODS
from tests.scenarios import run

RELEASES = sorted(Path(__file__).parent.glob("release*"))
POSITIONAL = "POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD"
# Every earlier call binds to these as it did. The default heights are the old ones, but for a network on high ground.
NEW_DEFAULTS = {
    ("plot_slices", "heights POSITIONAL_OR_KEYWORD (1000, 2000, 4000)"): "heights POSITIONAL_OR_KEYWORD None",
    ("plot_profiles", "soundings POSITIONAL_OR_KEYWORD required"): "soundings POSITIONAL_OR_KEYWORD None",
}


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def release(request, tmp_path, monkeypatch):
    """A copy of the release's files, as the working folder."""
    shutil.copytree(request.param, tmp_path / "release")
    monkeypatch.chdir(tmp_path / "release")
    return request.param


def only(*names):
    """A test of what only some releases stored."""
    return pytest.mark.parametrize("release", [RELEASES[0].with_name(name) for name in names], indirect=True, ids=names)


def recorded(section):
    return json.loads(Path("interface.json").read_text())[section]


def test_every_call_still_binds(release):
    today = describe()["names"]
    for name, earlier in recorded("names").items():
        earlier = [NEW_DEFAULTS.get((name, parameter), parameter) for parameter in earlier]
        assert set(earlier) <= set(today[name]), name
        positional = [parameter for parameter in earlier if parameter.split()[1] in POSITIONAL]
        assert today[name][: len(positional)] == positional, name
        added = set(today[name]) - set(earlier)
        assert not [parameter for parameter in added if parameter.endswith(" required") and "VAR_" not in parameter]


def test_every_flag_is_still_taken(release):
    today = describe()["commands"]
    for command, flags in recorded("commands").items():
        for flag, earlier in flags.items():
            now = today[command][flag]
            assert all(now[fact] == earlier[fact] for fact in ("type", "values", "repeats")), (command, flag)
            assert set(earlier["choices"]) <= set(now["choices"]), (command, flag)
        assert all(flags.get(flag, {}).get("required") for flag, now in today[command].items() if now["required"])


def test_every_setting_keeps_its_default(release):
    assert recorded("settings").items() <= describe()["settings"].items()


@pytest.mark.parametrize("method", METHODS)
def test_results_open_whole_and_give_the_same_samples(release, method):
    samples, result = json.loads(Path("samples.json").read_text()), gt.open_result(f"{method}.nc")
    xr.testing.assert_identical(result, xr.load_dataset(f"{method}.nc"))
    assert_allclose(gt.sample(result, *samples["place"]), samples["ppm"][method], atol=1e-5)
    assert len(gt.nodes_table(result)) > 0
    assert gt.Settings(**json.loads(result.attrs["settings"])).method == method
    gt.write_result(result, "copy.nc")
    xr.testing.assert_equal(gt.open_result("copy.nc"), result)


@pytest.mark.parametrize("method", METHODS)
def test_the_settings_file_gives_every_variable_that_it_did(release, method):
    run("solve", "--config", "settings.toml", "--method", method, "--end", "2024-05-20T00:00", "--out", "today.nc")
    earlier, today = gt.open_result(f"{method}.nc"), gt.open_result("today.nc")
    assert set(earlier.attrs) <= set(today.attrs)
    for name, variable in earlier.variables.items():
        now = today[name]
        assert (now.dims, now.dtype.kind) == (variable.dims, variable.dtype.kind), name
        assert now.attrs.get("units") == variable.attrs.get("units"), name


@pytest.mark.parametrize(
    ("folder", "command"), [("run", ["solve"]), ("watch", ["watch", "--once"])], ids=["run", "watch"]
)
def test_a_folder_resumes_on_its_grid_and_keeps_what_it_had(release, folder, command):
    earlier = gt.open_result(folder)
    shutil.copy("later/day22.csv.gz", "slants")
    run(*command, "--config", "settings.toml", "--out", folder)

    resumed = gt.open_result(folder)
    assert resumed["status"].to_numpy().tolist() == [0] * 6
    for name, variable in earlier.variables.items():
        xr.testing.assert_equal(resumed.sel(time=earlier["time"])[name].variable, variable)
    untouched = sorted(Path(folder).glob("*.nc"))[0]
    assert untouched.read_bytes() == (release / untouched).read_bytes()
    for time in resumed["time"].to_numpy():
        assert np.isfinite(gt.sample(resumed, 22.35, 114.1, 1000.0, time))
    with xr.open_mfdataset(f"{folder}/*.nc") as joined:
        xr.testing.assert_equal(joined["wet_refractivity"].load(), resumed["wet_refractivity"])


def test_a_folder_is_not_made_poorer_by_leaving_out_an_input(release):
    earlier, settings = gt.open_result("run"), Path("settings.toml")
    settings.write_text(settings.read_text().replace('met = "met.csv"\n', ""))
    shutil.copy("later/day22.csv.gz", "slants")
    for _ in range(2):
        run("solve", "--config", settings, "--out", "run")
        resumed = gt.open_result("run")
        xr.testing.assert_equal(resumed["wet_refractivity"][:3].variable, earlier["wet_refractivity"].variable)
        assert resumed.sizes["time"] == 6


def test_a_watch_follows_a_correction_made_since(release):
    slants = gt.read_slants("slants/day20.csv.gz")
    gt.write_slants(slants.assign(swd_m=1.01 * slants["swd_m"]), "slants/day20.csv.gz")
    assert run("watch", "--config", "settings.toml", "--once", "--out", "watch").count(" updated ") == 2


@only("release2")
def test_a_folder_of_zenith_delays_with_a_model_and_a_reach_resumes(release):
    earlier = gt.open_result("zenith-run")
    xr.testing.assert_equal(earlier, xr.load_dataset("zenith-run/2024-05-20.nc"))
    shutil.copy("later/zenith24.csv.gz", "zenith")
    run("solve", "--config", "zenith.toml", "--out", "zenith-run")

    resumed = gt.open_result("zenith-run")
    assert resumed["status"].to_numpy().tolist() == [0] * 3
    assert set(earlier.variables) <= set(resumed.variables)
    # A model's file is known by its date, so the copy's first epoch was solved again, by today's method.
    run("solve", "--config", "zenith.toml", "--out", "fresh")
    assert_allclose(resumed["wet_refractivity"], gt.open_result("fresh")["wet_refractivity"], atol=0.008)
    change = abs(resumed["wet_refractivity"][0] - earlier["wet_refractivity"][0])
    assert (change < earlier["wet_refractivity_sigma"][0]).all()


@only("release1")
@pytest.mark.parametrize(
    ("folder", "command"), [("run", ["solve"]), ("watch", ["watch", "--once"])], ids=["run", "watch"]
)
def test_a_folder_that_began_without_a_geoid_goes_on_without_one(release, folder, command):
    settings, record = Path("settings.toml"), Path(folder, "run.json")
    settings.write_text(settings.read_text().replace("geoid = -2\n", ""))
    record.write_text(record.read_text().replace('"geoid": -2.0', '"geoid": null'))
    given_m = json.loads(record.read_text())["stations"]["height_m"]
    shutil.copy("later/day22.csv.gz", "slants")
    assert "the geoid is unknown" in run(*command, "--config", settings, "--out", folder)
    assert_allclose(gt.open_result(folder)["station_height"], given_m)
    assert "geoid" not in run(*command, "--config", settings, "--out", "fresh")
    fresh = gt.open_result("fresh")
    geoid_m = egm96().sample_m(fresh["station_latitude"].data, fresh["station_longitude"].data)
    assert_allclose(fresh["station_height"], given_m - geoid_m)


@pytest.mark.parametrize("result", [*(f"{method}.nc" for method in METHODS), "watch"])
def test_results_are_drawn_reported_and_exported(release, result):
    run("plot", result, "--variable", "relative_humidity", "--out", "map.png")
    run("report", result, "--out", "report.html")
    assert ("does not list its stations" in Path("report.html").read_text()) == (release.name == "release1")
    stored = gt.open_result(result)["precipitable_water"].sel(latitude=22.35, longitude=114.1, method="nearest")
    run("export", result, "--at", f"{stored['latitude'].item()},{stored['longitude'].item()}", "--out", "water.csv")
    assert_allclose(pd.read_csv("water.csv")["precipitable_water_mm"], stored, rtol=1e-5)
