import errno
import json
import os
import re
import signal
import threading

import filelock
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.run.folders import catalog
from tests.run.archive import (
    FLAGS,
    MIDNIGHT,
    OPTIONS,
    assert_same_folder,
    results_in,
    slants_of_day,
    start,
    wait_until,
    write_days,
)
from tests.scenarios import HOUR, run, sounding

QUICK = OPTIONS | {"step": "6h"}


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    """The input of six days, and their results."""
    folder = tmp_path_factory.mktemp("archive")
    gt.reanalyse(
        gt.Inputs(slants=write_days(folder / "in", range(6))),
        folder / "out",
        step="2h",
        end="2024-05-25T23:00",
        **OPTIONS,
    )
    return folder


def names(paths):
    return [path.stem[-2:] for path in paths]


def reanalyse(folder, **options):
    inputs = gt.Inputs(slants=folder / "in", prior=options.pop("prior", None))
    return gt.reanalyse(inputs, folder / "out", **QUICK | {"end": "2024-05-22T23:00"} | options)


@pytest.mark.parametrize("method", ["optimal", "hull", "voxel-poly"])
def test_the_days_open_as_one_and_equal_a_single_run_even_across_a_gap(tmp_path, method):
    write_days(tmp_path / "in", [0, 2])
    assert names(reanalyse(tmp_path, method=method).written) == ["20", "21", "22"]
    single = gt.solve(tmp_path / "in", method, end="2024-05-22T23:00", **QUICK)
    with xr.open_mfdataset(results_in(tmp_path / "out")) as joined:
        xr.testing.assert_equal(joined.load(), single)
    assert single["status"].to_numpy().tolist() == [0] * 4 + [1] * 4 + [0] * 4


def test_only_days_whose_input_changed_are_redone(tmp_path, monkeypatch):
    write_days(tmp_path / "in", range(3))
    prior = tmp_path / "prior.csv"
    sounding(MIDNIGHT - HOUR).to_csv(prior, index=False)
    reanalyse(tmp_path, prior=prior)
    read, parse = [], catalog.parse_file
    monkeypatch.setattr(catalog, "parse_file", lambda path, holds: read.append(path.name) or parse(path, holds))
    assert (names(reanalyse(tmp_path, prior=prior).skipped), read) == (["20", "21", "22"], [])

    (tmp_path / "in/day0.csv").rename(tmp_path / "in/renamed.csv")
    gt.write_slants(slants_of_day(1)[:-1], tmp_path / "in/day1.csv")
    assert names(reanalyse(tmp_path, prior=prior).written) == ["21"]
    assert "day2.csv" not in read
    pd.concat([sounding(MIDNIGHT - HOUR), sounding(MIDNIGHT + 50 * HOUR)]).to_csv(prior, index=False)
    (tmp_path / "out/2024-05-20.nc").write_bytes(b"damaged")
    assert names(reanalyse(tmp_path, prior=prior).written) == ["20", "22"]


def test_a_shorter_span_keeps_the_epochs_that_a_day_has(tmp_path):
    write_days(tmp_path / "in", [0])
    reanalyse(tmp_path, end="2024-05-20T06:00")
    reanalyse(tmp_path, start="2024-05-20T18:00", end="2024-05-20T18:00")
    assert gt.open_result(tmp_path / "out")["time"].dt.hour.to_numpy().tolist() == [0, 6, 18]


def test_other_settings_are_refused_by_name_unless_overwritten(tmp_path):
    write_days(tmp_path / "in", range(3))
    reanalyse(tmp_path, method="idw")
    (tmp_path / "out/notes.txt").write_text("mine")
    with pytest.raises(gt.InputError, match=r"neighbours is 4 there and 8 now.*--overwrite"):
        reanalyse(tmp_path, method="idw", neighbours=8)
    with pytest.raises(gt.InputError, match="epoch_offset_s is 0 there and 3600 now"):
        reanalyse(tmp_path, method="idw", start="2024-05-20T01:00")
    with pytest.raises(gt.InputError, match="hold nothing"):
        reanalyse(tmp_path, overwrite=True, start="2020-01-01", end="2020-01-02")
    assert len(reanalyse(tmp_path, method="idw", backend="cpu", window="60min").skipped) == 3
    reanalyse(tmp_path, method="nodes", end="2024-05-20", overwrite=True)
    assert (names(results_in(tmp_path / "out")), (tmp_path / "out/notes.txt").read_text()) == (["20"], "mine")


def test_a_folder_from_before_a_setting_existed_carries_on(tmp_path):
    write_days(tmp_path / "in", range(3))
    reanalyse(tmp_path, method="idw")
    record = json.loads((tmp_path / "out/run.json").read_text())
    del record["settings"]["sweeps"]
    (tmp_path / "out/run.json").write_text(json.dumps(record))
    assert len(reanalyse(tmp_path, method="idw").skipped) == 3


def test_a_second_run_on_a_folder_is_refused(tmp_path):
    write_days(tmp_path / "in", [0])
    with filelock.FileLock(tmp_path / "out/.lock"), pytest.raises(gt.InputError, match="in use by another run"):
        reanalyse(tmp_path)


def test_killed_at_several_points_it_resumes_to_the_same_output(undisturbed, tmp_path):
    out = tmp_path / "out"
    command = "solve", "--slants", undisturbed / "in", *FLAGS, "--step", "2h", "--end", "2024-05-25T23:00", "--out", out
    moments = (out / ".lock").exists, lambda: len(results_in(out)) >= 1, lambda: len(results_in(out)) >= 3
    for moment, processes in zip(moments, (1, 2, 1), strict=True):
        with start(*command, "--processes", processes) as process:
            wait_until(moment, process)
            process.kill()
            process.communicate(timeout=60)  # its workers hold the pipes open until they have ended too
        assert process.returncode == -signal.SIGKILL
    (out / ".2024-05-24.nc.0badf00d.tmp").write_text("as a kill in mid-write leaves it")
    assert re.search("Wrote [123] days.*skipped [345]", run(*command, "--processes", 2))
    assert_same_folder(out, undisturbed / "out")
    assert not list(out.glob(".*.tmp"))


def test_a_full_disk_is_a_clear_error_and_earlier_days_stay_whole(undisturbed, tmp_path, monkeypatch):
    out, fsync = tmp_path / "out", os.fsync

    def fills_up(descriptor):
        if len(results_in(out)) == 2:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", fills_up)
    output = run("solve", "--slants", undisturbed / "in", *FLAGS, "--step", "2h", "--out", out, status=1)
    assert "2024-05-22.nc was not written: No space left on device" in output
    xr.testing.assert_identical(gt.open_result(out), gt.open_result(results_in(undisturbed / "out")[:2]))
    assert not list(out.glob(".*.tmp"))


def test_a_cluster_that_loses_a_worker_gives_the_local_result(undisturbed, tmp_path):
    distributed = pytest.importorskip("distributed")
    out, options = (
        tmp_path / "out",
        {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None},
    )
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster, set_as_default=False) as client:
        pids, killed = client.run(os.getpid), []

        def kill_a_busy_worker():
            wait_until(lambda: results_in(out))
            killed.append(next(worker for worker, tasks in client.processing().items() if tasks))
            os.kill(pids[killed[0]], signal.SIGKILL)

        killer = threading.Thread(target=kill_a_busy_worker)
        killer.start()
        flags = *FLAGS, "--step", "2h", "--end", "2024-05-25T23:00", "--scheduler", cluster.scheduler_address
        run("solve", "--slants", undisturbed / "in", *flags, "--out", out)
        killer.join()
        assert killed
        assert_same_folder(out, undisturbed / "out")
        (out / "2024-05-21.nc").unlink()
        again = gt.reanalyse(
            gt.Inputs(slants=undisturbed / "in"), out, client=client, step="2h", end="2024-05-25T23:00", **OPTIONS
        )
    assert names(again.written) == ["21"]
    assert_same_folder(out, undisturbed / "out")


def test_flags_override_a_settings_file_whose_paths_are_its_own(tmp_path):
    write_days(tmp_path / "in", [0])
    config = tmp_path / "run.toml"
    lines = [
        'slants = "in"',
        'out = "result.nc"',
        "end = 2024-05-20T01:00:00Z",
        'method = "idw"',
        "geoid = 0",
        "spacing-km = 20",
    ]
    config.write_text(
        "\n".join([*lines, "heights = [0, 2000, 9000]", "region = [22.2, 22.6, 113.8, 114.4]", "robust = false"])
    )
    run("solve", "--config", config, "--method", "nodes")
    result = gt.open_result(tmp_path / "result.nc")
    settings = json.loads(result.attrs["settings"])
    assert (result.sizes["time"], settings["method"], settings["heights"], settings["robust"]) == (
        2,
        "nodes",
        [0, 2000, 9000],
        False,
    )
    for text, message in {
        "metod = 1": "no setting named metod",
        "sweeps = 1.5": "whole number",
        "x = ": "line 1",
    }.items():
        config.write_text(text + "\n")
        assert message in run("solve", "--config", config, status=2)


def test_real_days_equal_a_single_run(shared_data, tmp_path):
    data = shared_data / "hungary"
    patterns = {
        "tropo": "tropo/CO2403[67]*",
        "orbits": "orbits/CDU2300[23]*",
        "vmf": "vmf1/*020[56]*",
        "stations": "*.CRD",
        "prior": "prior",
    }
    inputs = gt.Inputs(**{kind: data / pattern for kind, pattern in patterns.items()})
    options = {"geoid": 44, "region": (45.5, 49.7, 15.5, 26), "start": "2024-02-05T23:00", "end": "2024-02-06T00:00"}
    gt.reanalyse(inputs, tmp_path, rounding=False, **options)
    found, expected = gt.open_result(tmp_path), gt.solve(inputs, **options)
    assert np.abs(found["wet_refractivity"] - expected["wet_refractivity"]).max() < 1e-4
    assert (found["status"] == 0).all()


def test_an_overwrite_that_fails_leaves_the_earlier_run(tmp_path):
    write_days(tmp_path / "in", range(3))
    reanalyse(tmp_path, method="idw")
    with pytest.raises(gt.InputError, match="Dask"):
        reanalyse(tmp_path, method="nodes", overwrite=True, client="unknown-protocol://127.0.0.1:1")
    assert len(reanalyse(tmp_path, method="idw").skipped) == 3


def test_outputs_that_would_do_harm_are_refused(tmp_path):
    folder = write_days(tmp_path / "in", [0])
    (tmp_path / "table.csv").write_text("mine")
    assert "will not be replaced" in run("solve", "--slants", folder, "--out", tmp_path / "table.csv", status=2)
    assert "within the input" in run("solve", "--slants", folder, "--out", folder / "out", status=2)
    gt.reanalyse(folder, tmp_path / "out", end="2024-05-20", **QUICK)
    (tmp_path / "out/copy.nc").write_bytes((tmp_path / "out/2024-05-20.nc").read_bytes())
    with pytest.raises(gt.InputError, match="more than one of the results"):
        gt.open_result(tmp_path / "out")
