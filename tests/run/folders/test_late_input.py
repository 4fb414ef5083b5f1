"""What an operator meets: input that comes late, a network that grows, exclusions, and a monitor's questions."""

import json
import shutil
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.mesh.storage import USUAL_FIELDS
from gnss_tomo_gpu.run.folders import regrid
from tests.run import zenith_files
from tests.run.archive import MIDNIGHT, as_flags
from tests.run.zenith_files import COARSE, delays
from tests.scenarios import HOUR, run, sounding

COMMANDS = pytest.mark.parametrize("command", [("solve",), ("watch", "--once")], ids=["solve", "watch"])
GROWING = {"geoid": 44, "heights": COARSE["heights"], "rounding": False}
REGION = "--region", 45.5, 48.5, 16.5, 21.5


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def put(path, content):
    Path(path).parent.mkdir(exist_ok=True)
    Path(path).write_text(content if isinstance(content, str) else content.to_csv(index=False))


def follow(command, *flags, options=COARSE, status=0):
    return run(*command, "--tropo", "tropo", *as_flags(options), *flags, "--out", "out", status=status)


def assert_as_fresh(*flags, options=COARSE):
    run("solve", "--tropo", "tropo", *as_flags(options), *flags, "--out", "fresh.nc")
    xr.testing.assert_allclose(gt.open_result("out"), gt.open_result("fresh.nc"), atol=1e-4)


def watch_status():
    return json.loads(Path("out/status.json").read_text())


def weather(hours):
    table = delays(hours)[["station", "time", "height_m"]]
    return table.assign(pressure_hPa=995.0, temperature_K=290.0, relative_humidity_percent=70.0)


@COMMANDS
@pytest.mark.parametrize("kind", ["vmf", "met", "prior", "profiles"])
def test_the_next_file_of_a_kind_is_used_though_it_comes_after_the_delays(command, kind):
    launches = sounding(MIDNIGHT - 4 * HOUR, 283.0, place=(47, 19)), sounding(MIDNIGHT + HOUR, 278.0, place=(47, 19))
    first, late = {
        "vmf": (zenith_files.vmf_text(MIDNIGHT), zenith_files.vmf_text(MIDNIGHT + 6 * HOUR)),
        "met": (weather([-0.5, 0]), weather([0, 0.5, 1, 1.5, 2])),
    }.get(kind, launches)
    put("tropo/delays.csv", delays(range(3)))
    put(f"{kind}/first", first)
    follow(command, f"--{kind}", kind)
    if "watch" in command and kind in ("vmf", "met"):
        assert watch_status()["newest_epoch_lacks"] == [kind]
    before = gt.open_result("out")["wet_refractivity"]
    put(f"{kind}/late", late)
    follow(command, f"--{kind}", kind)
    assert abs(gt.open_result("out")["wet_refractivity"] - before).max() > 0.1
    assert_as_fresh(f"--{kind}", kind)


@COMMANDS
def test_a_launch_of_the_prior_that_comes_again_as_a_profile_is_taken_up(command):
    launch, flags = sounding(MIDNIGHT + HOUR, 278.0, place=(47, 19)), ("--prior", "prior", "--profiles", "profiles")
    put("tropo/delays.csv", delays(range(3)))
    put("prior/launch", launch)
    put("profiles/old", launch.assign(time=MIDNIGHT - 24 * HOUR))
    follow(command, *flags)
    put("profiles/launch", launch)
    follow(command, *flags)
    assert gt.open_result("out")["profile_sites"].data.tolist() == ["", "KP", "KP"]
    assert_as_fresh(*flags)


@pytest.mark.parametrize(("hours", "step", "count"), [([0, 1, 2], "30min", 5), ([0, 2], "1h", 3)])
def test_epochs_between_files_are_written(hours, step, count):
    for hour in hours:
        put(f"tropo/{hour}.csv", delays([hour]))
        follow(("watch", "--once"), "--step", step)
    assert gt.open_result("out").sizes["time"] == count
    assert_as_fresh("--step", step)


def test_an_overlapping_file_counts_if_it_fills_a_gap():
    put("tropo/first.csv", delays([0, 1, 2]).query("not (station == 'S005' and time.dt.hour > 0)"))
    follow(("watch", "--once"))
    put("tropo/second.csv", delays([0, 1]).assign(zwd_m=lambda table: table["zwd_m"] + 0.01))
    assert [line.split()[:3] for line in follow(("watch", "--once")).splitlines()] == [
        ["2024-05-20T01:00:00Z", "updated", "stations=16"]
    ]


def test_a_file_that_is_corrected_under_another_name_is_followed():
    put("tropo/first.csv", delays([0]))
    follow(("watch", "--once"))
    Path("tropo/first.csv").unlink()
    put("tropo/corrected.csv", delays([0]).assign(zwd_m=lambda table: table["zwd_m"] + 0.01))
    follow(("watch", "--once"))
    assert_as_fresh()


@COMMANDS
def test_a_kept_epoch_catches_up_when_its_lost_file_returns(command):
    put("tropo/a.csv", delays([0, 12])[:16])
    put("tropo/b.csv", delays([0, 12])[16:].query("time.dt.hour == 0"))
    put("prior/old.csv", sounding(MIDNIGHT - 12 * HOUR, 283.0, place=(47, 19)))
    flags = "--prior", "prior", "--step", "12h", "--window", "1h"
    follow(command, *flags)
    shutil.move("tropo/b.csv", "away.csv")
    put("prior/new.csv", sounding(MIDNIGHT - HOUR, 278.0, place=(47, 19)))
    assert "kept the finished epoch 2024-05-20T00:00:00" in follow(command, *flags)
    shutil.move("away.csv", "tropo/b.csv")
    follow(command, *flags)
    assert_as_fresh(*flags)


def start_with_two_stations(command):
    put("tropo/0.csv", delays([0])[:2])
    follow(command, *REGION, options=GROWING)
    put("tropo/1.csv", delays([1]))
    return gt.open_result("out")


@COMMANDS
def test_a_network_that_has_outgrown_its_grid_gets_a_new_one(command):
    start_with_two_stations(command)
    assert "16 stations, not 2" in follow(command, *REGION, options=GROWING)
    assert_as_fresh(*REGION, options=GROWING)
    assert "outgrown" not in follow(command, *REGION, options=GROWING)


@COMMANDS
def test_but_only_a_warning_if_input_is_gone(command):
    before = start_with_two_stations(command)
    Path("tropo/0.csv").unlink()
    assert "It keeps its grid, since the input of some finished epochs is gone" in follow(
        command, *REGION, options=GROWING
    )
    xr.testing.assert_equal(gt.open_result("out").isel(time=[0]), before)


@pytest.mark.parametrize("moment", ["while solving", "while moving in"])
def test_a_kill_during_the_change_of_grid_loses_nothing(moment, monkeypatch):
    before = start_with_two_stations(("watch", "--once"))
    write, replace = regrid.write_result, Path.replace

    def write_and_die(*arguments):
        write(*arguments)
        shutil.copytree("out", "as killed")

    def replace_and_die(path, target):
        replace(path, target)
        is_moving_in = path.parent.name == ".regridded" and Path(target).parent.name == "out"
        if is_moving_in and not Path("as killed").exists():
            shutil.copytree("out", "as killed")

    with monkeypatch.context() as patch:
        patch.setattr(
            *(
                (regrid, "write_result", write_and_die)
                if moment == "while solving"
                else (Path, "replace", replace_and_die)
            )
        )
        follow(("watch", "--once"), *REGION, options=GROWING)
    shutil.rmtree("out")
    shutil.move("as killed", "out")
    if moment == "while solving":
        xr.testing.assert_equal(gt.open_result("out"), before)
    follow(("watch", "--once"), *REGION, options=GROWING)
    assert_as_fresh(*REGION, options=GROWING)
    assert not list(Path("out").glob(".regrid*"))


@COMMANDS
def test_an_exclusion_lasts_until_it_is_lifted(command):
    def counts():
        return gt.open_result("out")["station_count"].data.tolist()

    put("tropo/0.csv", delays([0]))
    follow(command)
    follow(command, "--exclude", "S005", "--overwrite")
    put("tropo/1.csv", delays([1]))
    assert "this folder still excludes S005; --include lifts that" in follow(command)
    follow(command, "--exclude", "S007")
    put("tropo/9.csv", delays([9]))
    follow(command, "--start", "2024-05-20T09:00")
    assert counts() == [15, 15, 14]
    assert "both excluded and included: s005" in follow(command, "--exclude", "S005", "--include", "s005", status=2)
    assert "does not exclude: S001" in follow(command, "--include", "s005", "S007", "S001")
    assert [count for count in counts() if count] == [16] * 3


def test_once_with_nothing_usable_fails():
    put("tropo/junk.txt", "nothing of use")
    assert "error: no epoch could be solved: --tropo holds no usable file" in follow(("watch", "--once"), status=2)


@pytest.mark.parametrize(("hours", "state", "missing"), [([0, 1, 2, 3, 4], "finished", 0), ([0, 4], "incomplete", 3)])
def test_an_end_is_finished_only_with_every_epoch(hours, state, missing):
    put("tropo/delays.csv", delays(hours))
    output = follow(("watch",), "--end", "2024-05-20T04:00", "--interval", 0.01)
    assert watch_status().items() >= {"state": state, "epochs_missing": missing}.items()
    assert ("3 epochs up to the end have no result; the first is 2024-05-20T01:00:00" in output) == bool(missing)


@pytest.mark.parametrize("years", [1, 118])
def test_a_file_of_a_wrong_year_does_not_pin_the_newest_epoch(years):
    put("tropo/0.csv", delays([0]))
    put("tropo/wrong.csv", delays([1]).assign(time=lambda table: table["time"] + pd.DateOffset(years=years)))
    output = follow(("watch", "--once"))
    if years > 100:
        assert "some delays are dated in the future" in output
        assert watch_status()["newest_epoch"] == "2024-05-20T00:00:00Z"
    Path("tropo/wrong.csv").unlink()
    put("tropo/1.csv", delays([1]))
    follow(("watch", "--once"))
    assert watch_status().items() >= {"newest_epoch": "2024-05-20T01:00:00Z", "problems": []}.items()


def test_an_emptied_stations_file_is_named():
    put("tropo/0.csv", delays([0]))
    put("net/stations.csv", zenith_files.stations())
    stop = threading.Event()
    steps = [lambda: (put("net/stations.csv", ""), put("tropo/1.csv", delays([1]))), stop.set]
    stop.wait = lambda _: steps.pop(0)()
    with pytest.warns(gt.DataWarning):
        status = gt.watch(
            gt.Inputs(tropo="tropo", stations="net/stations.csv"), "out", interval_s=1e-9, stop=stop, **COARSE
        )
    assert status.problems == [
        "--stations holds no usable file",
        "1 epochs from 2024-05-20T01:00:00 wait: there are no stations for that time",
    ]


@pytest.mark.parametrize("span", [("--start", "2014-05-20T00:00"), ("--end", "2034-05-20T00:00")])
def test_a_mistyped_year_fills_no_folder(span):
    put("tropo/0.csv", delays([0]))
    assert "days between" in follow(("solve",), "--step", "6h", *span)
    assert len(list(Path("out").glob("*.nc"))) == 2
    assert np.count_nonzero(gt.open_result("out")["status"] == 0) == 1


WATCH = "watch", "--once"


def test_a_watch_lifts_an_exclusion_though_no_file_has_come():
    put("tropo/delays.csv", delays(range(2)))
    name = delays([0])["station"].iloc[5]
    follow(WATCH)
    follow(WATCH, "--exclude", name, "--overwrite")
    follow(WATCH, "--include", name)
    assert_as_fresh()


def test_input_that_came_during_a_run_over_a_shorter_span_is_not_lost():
    put("tropo/delays.csv", delays(range(3)))
    put("vmf/first", zenith_files.vmf_text(MIDNIGHT))
    follow(WATCH, "--vmf", "vmf")
    put("vmf/late", zenith_files.vmf_text(MIDNIGHT + 6 * HOUR))
    follow(WATCH, "--vmf", "vmf", "--start", MIDNIGHT + 2 * HOUR)
    follow(WATCH, "--vmf", "vmf")
    assert_as_fresh("--vmf", "vmf")


def test_a_revision_is_used_once_the_file_that_it_overlaps_is_removed():
    for hour in range(3):
        put(f"tropo/{hour}.csv", delays([hour]))
    follow(WATCH)
    put("tropo/1b.csv", delays([1]).eval("zwd_m = zwd_m + 0.02"))
    assert "updated" not in follow(WATCH)
    Path("tropo/1.csv").unlink()
    follow(WATCH)
    assert_as_fresh()


def test_old_input_expires_without_a_word():
    for hour in range(3):
        put(f"tropo/{hour}.csv", delays([hour]))
    follow(WATCH)
    before = gt.open_result("out")
    Path("tropo/0.csv").unlink()
    assert not follow(WATCH).strip()
    xr.testing.assert_equal(gt.open_result("out"), before)


def test_a_restart_solves_a_damaged_result_again():
    put("tropo/delays.csv", delays(range(2)))
    follow(WATCH)
    max(Path("out").glob("*.nc")).write_bytes(b"junk")
    assert "It is solved again" in follow(WATCH)
    assert_as_fresh()


def test_an_end_beyond_the_delays_is_incomplete():
    put("tropo/delays.csv", delays(range(2)))
    follow(WATCH, "--end", MIDNIGHT + 4 * HOUR)
    assert (watch_status()["state"], watch_status()["epochs_missing"]) == ("incomplete", 3)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--start", "2142-01-01T00:00"), "the start, 2142-01-01T00:00:00, is in the future"),
        (("--start", MIDNIGHT + HOUR, "--end", MIDNIGHT), "is before the start"),
        (("--fields", "wet_refractivity", "--report", "now.html"), "needs these --fields: wet_refractivity_first"),
    ],
)
def test_a_watch_names_a_flag_that_cannot_work(flags, cause):
    put("tropo/delays.csv", delays(range(2)))
    assert cause in follow(WATCH, *flags, status=2)


def test_the_usual_fields_are_enough_for_a_report_and_an_export():
    put("tropo/delays.csv", delays(range(2)))
    assert "not up to date" not in follow(WATCH, "--fields", *USUAL_FIELDS, "--report", "now.html")
    run("export", "out", "--at", delays([0])["station"].iloc[5], "--out", "water.csv")
    assert len(pd.read_csv("water.csv")) == 2


def test_a_restart_opens_no_result_that_it_has_checked(monkeypatch):
    put("tropo/delays.csv", delays(range(3)))
    follow(WATCH)
    monkeypatch.setattr("gnss_tomo_gpu.run.folders.ledger.Ledger.due", lambda *_: pytest.fail("it looks again"))
    follow(WATCH)
