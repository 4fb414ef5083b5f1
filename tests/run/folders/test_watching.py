"""Corrections, revisions, starvation and the status file."""

import json
import shutil
import threading

import pandas as pd
import pytest
import xarray as xr

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.run.folders import watch
from tests.run import zenith_files
from tests.run.archive import MIDNIGHT, as_flags
from tests.run.zenith_files import COARSE, delays
from tests.scenarios import HOUR, run, sounding


@pytest.fixture
def files(tmp_path):
    return zenith_files.write(tmp_path, delays(range(2)))


def wetter(table):
    return table.assign(zwd_m=table["zwd_m"] + 0.01, ztd_m=table["ztd_m"] + 0.01)


def catch_up(files, *flags):
    return run("watch", *as_flags(files | COARSE), "--once", "--out", files["tropo"].parent / "out", *flags)


def watch_with(files, *steps, **options):
    """Take one step between each two polls. Returns what was written, and the status before each step."""
    stop, written, statuses, remaining = threading.Event(), [], [], [*steps]
    out = files["tropo"].parent / "out"

    def between_polls(_):
        statuses.append(json.loads((out / "status.json").read_text()))
        (remaining.pop(0) if remaining else stop.set)()

    stop.wait = between_polls
    gt.watch(gt.Inputs(**files), out, interval_s=1e-9, stop=stop, report=written.append, **COARSE, **options)
    return written, statuses


@pytest.mark.parametrize("catalog_is_lost", [False, True])
def test_a_file_corrected_in_place_is_solved_again_after_a_restart(tmp_path, files, catalog_is_lost):
    catch_up(files)
    zenith_files.write(tmp_path, wetter(delays([1])))
    if catalog_is_lost:
        (tmp_path / "out/.inputs.json").unlink()
    assert [line.split()[:2] for line in catch_up(files).splitlines()] == [["2024-05-20T01:00:00Z", "updated"]]
    xr.testing.assert_equal(gt.open_result(tmp_path / "out"), gt.solve(gt.Inputs(**files), **COARSE))
    zenith_files.write(tmp_path, wetter(delays([1])))  # written again, and the same
    assert catch_up(files) == ""


def test_corrections_of_any_input_are_followed_while_it_runs(tmp_path, files):
    def write_prior(dewpoint_k):
        sounding(MIDNIGHT - HOUR, dewpoint_k, place=(47, 19)).to_csv(tmp_path / "prior.csv", index=False)

    write_prior(283.0)
    steps = lambda: zenith_files.write(tmp_path, wetter(delays([0]))), lambda: write_prior(280.0)
    written, _ = watch_with(files | {"prior": tmp_path / "prior.csv"}, *steps)
    assert [(item.epoch.name.hour, item.updated) for item in written] == [(0, 0), (1, 0), (0, 1), (0, 1), (1, 1)]


def test_a_correction_that_loses_stations_is_refused_aloud(tmp_path, files):
    catch_up(files)
    zenith_files.write(tmp_path, delays([1])[3:])
    assert "kept the finished epoch 2024-05-20T01:00:00, as there is less input now (fewer stations)" in catch_up(files)
    assert (gt.open_result(tmp_path / "out")["station_count"] == 16).all()


@pytest.mark.parametrize("revise", [False, True])
def test_a_newer_overlapping_file_revises_only_on_request(tmp_path, files, revise):
    catch_up(files)
    pd.concat([wetter(delays([1])), delays([2])]).to_csv(tmp_path / "tropo/newer.csv", index=False)
    lines = [line.split()[:2] for line in catch_up(files, *["--revise"] * revise).splitlines()]
    assert lines == [["2024-05-20T02:00:00Z", "solved"]] + [["2024-05-20T01:00:00Z", "updated"]] * revise


def test_starvation_is_warned_of_and_shown_in_the_status(tmp_path, files):
    (tmp_path / "orbits/day.sp3").write_text(zenith_files.sp3_text(MIDNIGHT - 48 * HOUR, 10))
    steps = (
        lambda: (tmp_path / "orbits/today.sp3").write_text(zenith_files.sp3_text()),
        lambda: shutil.move(tmp_path / "tropo", tmp_path / "unmounted"),
        lambda: shutil.move(tmp_path / "unmounted", tmp_path / "tropo"),
    )
    with pytest.warns(gt.DataWarning) as caught:
        written, statuses = watch_with(files, *steps)
    assert [str(warning.message) for warning in caught] == [
        "starved: 2 epochs from 2024-05-20T00:00:00 wait: there are no orbits for that time",
        f"starved: {tmp_path / 'tropo'}: no such file or folder",
    ]
    assert [status["state"] for status in statuses] == ["starved", "running", "starved", "running"]
    assert [status["epochs_waiting"] for status in statuses] == [2, 0, 0, 0]
    assert len(written) == 2
    last = json.loads((tmp_path / "out/status.json").read_text())
    assert last.items() >= {"state": "stopped", "newest_epoch": "2024-05-20T01:00:00Z", "epochs_written": 2}.items()
    assert gt.open_result(tmp_path / "out").sizes["time"] == 2


def test_a_silent_feed_is_starvation(files, monkeypatch):
    def let_three_hours_pass():
        now = watch.time.monotonic()
        monkeypatch.setattr(watch.time, "monotonic", lambda: now + 3.1 * 3600)

    with pytest.warns(gt.DataWarning, match="starved: no new delays for"):
        assert [status["state"] for status in watch_with(files, let_three_hours_pass)[1]] == ["running", "starved"]


def test_a_watch_that_fails_says_so_in_its_status(tmp_path, files):
    with pytest.raises(ZeroDivisionError):
        watch_with(files, lambda: 1 / 0)
    assert json.loads((tmp_path / "out/status.json").read_text())["state"] == "failed"
