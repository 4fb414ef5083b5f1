"""A rerun may add to a folder and improve it. It may not make it poorer."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gnss_tomo_gpu as gt
from tests.run import zenith_files
from tests.run.archive import FLAGS, MIDNIGHT, OPTIONS, as_flags, slants_of_day, write_days
from tests.run.zenith_files import COARSE
from tests.scenarios import HOUR, run, sounding

DAY = "2024-05-20.nc"


def write_hours(folder, slants):
    for time, rows in slants.groupby("time"):
        gt.write_slants(rows, folder / f"{time:%d-%H}.csv")


def solve(folder, prior=None, **options):
    return gt.reanalyse(
        gt.Inputs(slants=folder / "in", prior=prior), folder / "out", **OPTIONS | {"method": "idw"} | options
    )


def test_a_deleted_delay_file_costs_no_epoch(tmp_path):
    slants = slants_of_day(0)
    gt.write_slants(slants[slants["time"].dt.hour < 12], tmp_path / "in/morning.csv")
    gt.write_slants(slants[slants["time"].dt.hour >= 12], tmp_path / "in/evening.csv")
    command = "solve", "--slants", tmp_path / "in", *FLAGS, "--method", "idw", "--out", tmp_path / "out"
    run(*command)
    finished = (tmp_path / "out" / DAY).read_bytes()
    (tmp_path / "in/morning.csv").unlink()
    output = run(*command)
    assert "kept 12 finished epochs" in output
    assert "files of --slants are missing" in output
    assert (tmp_path / "out" / DAY).read_bytes() == finished

    run(*command, "--overwrite")  # it asks for the evening alone
    assert (gt.open_result(tmp_path / "out")["status"] == 0).sum() == 24
    run(*command, "--overwrite", "--start", "2024-05-20T00:00")
    assert (gt.open_result(tmp_path / "out")["status"] == 0).sum() == 12


@pytest.mark.parametrize("also_corrected", [False, True])
@pytest.mark.parametrize(("kind", "method"), [("prior", "optimal"), ("vmf", "optimal"), ("vmf", "idw"), ("met", "idw")])
def test_leaving_out_an_input_replaces_nothing(tmp_path, kind, method, also_corrected):
    totals = zenith_files.delays(range(3)).drop(columns="zwd_m")
    files, extra = zenith_files.write(tmp_path, totals), tmp_path / kind
    extra.mkdir()
    if kind == "prior":
        sounding(MIDNIGHT - HOUR, 283.0, place=(47, 19)).to_csv(extra / "prior.csv", index=False)
    elif kind == "met":
        totals[["station", "time"]].assign(pressure_hPa=990.0).to_csv(extra / "met.csv", index=False)
    else:
        for hour in (0, 6):
            (extra / f"H{hour}").write_text(zenith_files.vmf_text(MIDNIGHT + hour * HOUR))
    command = "solve", *as_flags(files | COARSE), "--method", method, "--out", tmp_path / "out"
    run(*command, f"--{kind}", extra)
    finished = gt.open_result(tmp_path / "out")
    assert (finished["optional_inputs"] == kind).all()

    if also_corrected:
        zenith_files.write(tmp_path, totals.assign(ztd_m=totals["ztd_m"] + 0.001))
    output = run(*command)
    assert "kept 3 finished epochs" in output
    assert f"--{kind}" in output
    xr.testing.assert_identical(gt.open_result(tmp_path / "out"), finished)
    run(*command, "--overwrite")
    assert (gt.open_result(tmp_path / "out")["optional_inputs"] == "").all()


def test_a_cron_job_over_a_rolling_folder_builds_a_whole_archive(tmp_path):
    slants = pd.concat([slants_of_day(0), slants_of_day(1)])
    for newest in range(7, 48, 5):
        shutil.rmtree(tmp_path / "in", ignore_errors=True)
        write_hours(
            tmp_path / "in", slants[slants["time"].between(MIDNIGHT + (newest - 7) * HOUR, MIDNIGHT + newest * HOUR)]
        )
        with pytest.warns(gt.DataWarning, match="kept") if newest % 24 > 7 else np.errstate():
            solve(tmp_path)
    whole = gt.solve(slants, "idw", **OPTIONS)
    xr.testing.assert_allclose(gt.open_result(tmp_path / "out"), whole, atol=1e-3)


def test_only_the_epochs_that_lost_input_are_kept(tmp_path):
    slants = slants_of_day(0).loc[lambda table: table["time"].dt.hour < 3]
    write_hours(tmp_path / "in", slants)
    solve(tmp_path)
    before = gt.open_result(tmp_path / "out")
    hour, station = slants["time"].dt.hour, slants["station"]
    lost = ((hour == 0) & (station == station.iloc[0])) | (slants.index == slants.index[hour == 1][0])
    write_hours(tmp_path / "in", slants[~lost].assign(swd_m=slants["swd_m"] * 1.05))
    with pytest.warns(gt.DataWarning, match="kept the finished epoch"):
        assert list(solve(tmp_path).kept.values()) == ["fewer stations", "fewer rays"]
    after = gt.open_result(tmp_path / "out")
    xr.testing.assert_equal(after.isel(time=[0, 1]), before.isel(time=[0, 1]))
    assert (after["precipitable_water"][2] > before["precipitable_water"][2]).all()


def test_a_station_can_be_excluded_in_the_course_of_a_run(tmp_path):
    write_days(tmp_path / "in", [0])
    solve(tmp_path, step="12h", end="2024-05-20T12:00")
    write_days(tmp_path / "in", [1])
    with pytest.warns(gt.DataWarning, match="kept 2 finished epochs"):
        solve(tmp_path, step="12h", end="2024-05-21T12:00", exclude="HKCL")
    assert gt.open_result(tmp_path / "out")["station_count"].to_numpy().tolist() == [5, 5, 4, 4]


def test_a_station_that_joins_later_has_residuals_and_the_days_still_join(tmp_path):
    first = slants_of_day(0)
    gt.write_slants(first[first["station"] != "HKLM"], tmp_path / "in/day0.csv")
    solve(tmp_path, step="12h", end="2024-05-20T12:00")
    write_days(tmp_path / "in", [1])
    solve(tmp_path, step="12h", end="2024-05-21T12:00")
    later = gt.station_residuals(gt.open_result(tmp_path / "out")).query("station == 'HKLM'")
    assert later["time"].dt.day.tolist() == [21, 21]
    assert later["latitude"].tolist() == pytest.approx([22.219] * 2)
    assert later["residual_rms_m"].between(1e-4, 0.02).all()
    with xr.open_mfdataset(f"{tmp_path}/out/*.nc") as joined:
        assert joined.sizes["time"] == 4


def test_an_overwrite_that_solves_nothing_deletes_nothing(tmp_path):
    write_days(tmp_path / "in", [0])
    solve(tmp_path, step="12h")
    finished = gt.open_result(tmp_path / "out")
    with pytest.raises(gt.InputError, match="no epoch could be solved, so its earlier run stays"):
        solve(tmp_path, step="12h", min_rays=10_000, overwrite=True)
    xr.testing.assert_identical(gt.open_result(tmp_path / "out"), finished)
    solve(tmp_path, step="6h", start="2024-05-19T00:00", overwrite=True)  # its first day is empty
    assert gt.open_result(tmp_path / "out")["status"].to_numpy().tolist() == [1] * 4 + [0] * 4 + [1]


def test_a_day_that_cannot_be_read_is_set_aside_and_a_newer_one_is_left(tmp_path):
    write_days(tmp_path / "in", [0])
    solve(tmp_path, step="12h")
    result = gt.open_result(tmp_path / "out" / DAY)
    (tmp_path / "out" / DAY).write_bytes(b"damaged")
    with pytest.warns(gt.DataWarning, match="was moved to"):
        solve(tmp_path, step="12h")
    assert [path.read_bytes() for path in tmp_path.glob("out/.*.damaged")] == [b"damaged"]
    gt.write_result(result.assign_attrs(format_version=99, input_fingerprint=""), tmp_path / "out" / DAY)
    with pytest.raises(gt.InputError, match="newer than this release"):
        solve(tmp_path, step="12h")


def test_strays_in_the_input_and_the_output_are_skipped(tmp_path):
    write_days(tmp_path / "in", [0])
    (tmp_path / "in/README").write_text("A file for each station and time.")
    with pytest.warns(gt.DataWarning, match="skipped .*README"):
        solve(tmp_path, step="12h", end="2024-05-20T12:00")
    (tmp_path / "out/notes.txt").write_text("mine")
    with pytest.warns(gt.DataWarning, match="skipped .*notes.txt"):
        assert gt.open_result(tmp_path / "out").sizes["time"] == 2


def test_processes_without_a_main_guard_give_one_line(tmp_path):
    write_days(tmp_path / "in", [0, 1])
    script = f"""
import gnss_tomo_gpu as gt
try:
    gt.reanalyse("in", "out", processes=2, step="12h", **{OPTIONS})
except gt.InputError as error:
    print(error)
"""
    (tmp_path / "script.py").write_text(script)
    outcome = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert outcome.stdout == 'several processes need the script\'s work to be under: if __name__ == "__main__":\n'
    assert outcome.stderr == ""


def test_epochs_made_from_a_deleted_file_stay_however_often_other_files_come(tmp_path):
    files = zenith_files.write(tmp_path, zenith_files.delays(range(12)))
    revised = zenith_files.delays(range(2, 5))
    revised.assign(zwd_m=revised["zwd_m"] * 1.1).to_csv(tmp_path / "tropo/revised.csv", index=False)
    (tmp_path / "tropo/20-02.csv").unlink()

    def rerun(hour):
        zenith_files.delays([hour]).to_csv(tmp_path / f"tropo/late-{hour}.csv", index=False)
        report = gt.reanalyse(gt.Inputs(**files), tmp_path / "out", method="idw", step="3h", end=last, **COARSE)
        return report.kept, gt.open_result(tmp_path / "out")["wet_refractivity"].sel(time=MIDNIGHT + 3 * HOUR)

    last = MIDNIGHT + 15 * HOUR
    _, finished = rerun(12)
    (tmp_path / "tropo/revised.csv").unlink()
    for hour in (13, 14):
        with pytest.warns(gt.DataWarning, match="files of --tropo are missing"):
            kept, field = rerun(hour)
        assert list(kept) == [MIDNIGHT + hour * HOUR for hour in (0, 3, 6)]
        xr.testing.assert_identical(field, finished)

    zenith_files.delays(range(2, 5)).to_csv(tmp_path / "tropo/final.csv", index=False)
    kept, field = rerun(15)
    assert not kept
    assert field.mean() < finished.mean()


def test_a_ground_made_with_a_wrong_height_is_named_and_can_be_made_anew(tmp_path):
    files = zenith_files.write(tmp_path, zenith_files.delays(range(3)))
    command = "solve", *as_flags(files | COARSE), "--method", "idw", "--out", tmp_path / "out"
    run(*command)
    right = gt.open_result(tmp_path / "out")
    record = json.loads((tmp_path / "out/run.json").read_text())
    record["stations"]["height_m"][5] += 1600
    (tmp_path / "out/run.json").write_text(json.dumps(record))

    assert "heights that do not fit the delays, of S005" in run(*command, "--overwrite", "--end", "2024-05-20T01:00")
    assert "S005" not in run(*command, "--overwrite")
    xr.testing.assert_equal(gt.open_result(tmp_path / "out"), right)


@pytest.mark.parametrize("command", [("solve",), ("watch", "--once")])
def test_a_run_that_carries_on_checks_its_stations_again(tmp_path, command):
    delays = zenith_files.delays(range(3)).drop(columns=["latitude", "longitude", "height_m"])
    files, stations = zenith_files.write(tmp_path, delays) | {"stations": tmp_path / "net.csv"}, zenith_files.stations()
    stations.to_csv(files["stations"], index=False)
    command = *command, *as_flags(files | COARSE), "--method", "idw", "--out", tmp_path / "out"
    run(*command)
    assert "stations that are not there: S500" in run(*command, "--exclude", "S500")
    stations.loc[5, "height_m"] += 1600
    stations.to_csv(files["stations"], index=False)
    assert "these heights do not fit the delays, and will not shape the ground: S005" in run(*command)


def test_a_watch_takes_up_a_kind_of_input_that_comes_late(tmp_path):
    files = zenith_files.write(tmp_path, zenith_files.delays(range(2))) | {"vmf": tmp_path / "vmf"}
    files["vmf"].mkdir()
    command = "watch", "--once", *as_flags(files | COARSE), "--out", tmp_path / "out"
    run(*command)
    for hour in (0, 6):
        (files["vmf"] / f"H{hour}").write_text(zenith_files.vmf_text(MIDNIGHT + hour * HOUR))
    assert run(*command).count("updated") == 2
    assert (gt.open_result(tmp_path / "out")["optional_inputs"] == "vmf").all()


def test_a_row_of_a_wrong_year_does_not_set_the_span(tmp_path):
    slants = slants_of_day(0)
    slants.loc[7, "time"] += pd.DateOffset(years=18)
    gt.write_slants(slants, tmp_path / "in/day.csv")
    with pytest.warns(gt.DataWarning, match=r"day.csv: left out 1 rows whose time is far .* at 2042-05-20"):
        assert [path.name for path in solve(tmp_path).written] == [DAY]
