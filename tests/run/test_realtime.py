import itertools
import re
import signal
import threading

import pytest
import xarray as xr

import gnss_tomo_gpu as gt
from tests.run.archive import FLAGS, MIDNIGHT, OPTIONS, results_in, slants_of_day, start, wait_until
from tests.scenarios import NOON, hong_kong_slants, run, sounding


def test_a_solver_gives_what_solve_gives_whatever_came_before():
    slants = hong_kong_slants()
    solver = gt.Solver(slants, prior=sounding(), geoid=0)
    assert solver.solve(slants[:3])["status"] == 2
    assert solver.solve(slants[:0], NOON)["status"] == 1
    with pytest.raises(gt.InputError, match="outside the epoch's window"):
        solver.solve(hong_kong_slants(0, 2))
    xr.testing.assert_identical(solver.solve(slants), gt.solve(slants, prior=sounding(), geoid=0))
    solver.set_prior(None)
    assert solver.solve(slants)["prior_count"] == 0


def hourly_files(tmp_path):
    """The bytes of each hour's file."""
    files = {}
    for hour, (_, slants) in enumerate(slants_of_day(0).groupby("time")):
        gt.write_slants(slants, tmp_path / "hour.csv")
        files[hour] = (tmp_path / "hour.csv").read_bytes()
    return files


def test_a_day_replayed_with_faults_and_a_restart_gives_each_epoch_once(tmp_path):
    files, feed, out, logs = hourly_files(tmp_path), tmp_path / "feed", tmp_path / "out", []
    feed.mkdir()
    command = "watch", "--slants", feed, *FLAGS, "--interval", 0.05, "--out", out

    def deliver(hour, content=None, name=None):
        (feed / (name or f"{hour:02}.csv")).write_bytes(files[hour] if content is None else content)

    def solved(hour):
        return lambda: (out / f"2024-05-20T{hour:02}-00-00.nc").exists()

    with start(*command) as process:
        for hour in (0, 1, 2):
            deliver(hour)
            wait_until(solved(hour), process)
        deliver(3, files[3][:2000].rpartition(b",")[0].rpartition(b",")[0])  # cut in mid-line
        deliver(4, b"\x1f\x8b corrupt")
        deliver(2, name="repeat.csv")
        for hour in (5, 8, 9):  # 6 never comes, and 7 comes late
            deliver(hour)
        wait_until(solved(9), process)
        assert not solved(3)()
        deliver(3)
        wait_until(solved(3), process)
        process.send_signal(signal.SIGTERM)
        logs.append(process.communicate())
    assert process.returncode == 0

    for hour in (7, *range(10, 20)):
        deliver(hour)
    with start(*command, "--end", "2024-05-20T23:00") as process:
        wait_until(solved(19), process)
        for hour in range(20, 24):
            deliver(hour)
        logs.append(process.communicate(timeout=300))
    assert process.returncode == 0

    hours = sorted(set(range(24)) - {4, 6})
    lines, warnings = ("".join(stream) for stream in zip(*logs, strict=True))
    assert sorted(map(int, re.findall(r"T(\d\d):00:00Z solved .*rays=\d+ residual=[\d.]+mm latency=", lines))) == hours
    assert len(lines.splitlines()) == len(results_in(out)) == 22
    assert "03.csv, line" in warnings
    assert "04.csv: the gzip data is damaged" in warnings
    expected = gt.solve([feed / f"{hour:02}.csv" for hour in hours], **OPTIONS).isel(time=hours)
    xr.testing.assert_equal(gt.open_result(out), expected)


def test_late_rays_replace_an_epoch_and_a_flagged_one_says_why(tmp_path):
    slants, feed = slants_of_day(0).loc[lambda table: table["time"] == MIDNIGHT], tmp_path / "feed"
    command = (
        "watch",
        "--slants",
        feed,
        *FLAGS,
        "--region",
        22.2,
        22.6,
        113.8,
        114.4,
        "--once",
        "--out",
        tmp_path / "out",
    )
    assert "no such file or folder" in run(*command, status=2)
    gt.write_slants(slants[:3], feed / "early.csv")
    assert "flagged (3 usable rays" in run(*command)
    gt.write_slants(slants[3:], feed / "late.csv")
    assert f"updated stations=5 rays={len(slants)}" in run(*command)
    assert run(*command) == ""
    assert "solved stations=5" in run(*command, "--overwrite")
    assert "command is watch there and solve now" in run("solve", *command[1:-3], *command[-2:], status=2)


def test_zenith_delays_wait_for_their_orbits_and_revisions_double_nothing(shared_data, tmp_path):
    data, written = shared_data / "hungary", []
    for kind in ("tropo", "orbits"):
        (tmp_path / kind).mkdir()
    inputs = gt.Inputs(tropo=tmp_path / "tropo", orbits=tmp_path / "orbits", stations=data / "METEONET.CRD")
    counts = []
    for name in ("tropo/CO24036M.TRP.gz", "orbits/CDU23002_00.EPH.gz", "tropo/CO24036N.TRP.gz"):
        (tmp_path / name).write_bytes((data / name).read_bytes())
        gt.watch(
            inputs,
            tmp_path / "out",
            once=True,
            start="2024-02-05T12:00",
            report=written.append,
            geoid=44,
            region=(45.5, 49.7, 15.5, 26),
        )
        counts.append(sum(not item.updated for item in written))
    assert counts == [0, 2, 3]
    assert len(results_in(tmp_path / "out")) == 3
    for earlier, later in itertools.combinations(written, 2):  # only another station is a reason to write again
        assert earlier.path != later.path or earlier.epoch["station_count"] < later.epoch["station_count"]


def test_an_end_is_not_reached_while_orbits_are_missing(shared_data, tmp_path):
    data, stop, polls = shared_data / "hungary", threading.Event(), []
    (tmp_path / "orbits").mkdir()
    inputs = gt.Inputs(tropo=data / "tropo/CO24036M.TRP.gz", orbits=tmp_path / "orbits", stations=data / "METEONET.CRD")

    def deliver_between_polls(_):
        polls.append(results_in(tmp_path / "out"))
        assert len(polls) < 1000
        if len(polls) == 3:
            (tmp_path / "orbits/late.gz").write_bytes((data / "orbits/CDU23002_00.EPH.gz").read_bytes())

    stop.wait = deliver_between_polls
    options = {"start": "2024-02-05T12:00", "end": "2024-02-05T12:00", "geoid": 44, "region": (45.5, 49.7, 15.5, 26)}
    gt.watch(inputs, tmp_path / "out", interval_s=1e-6, stop=stop, **options)
    assert polls[:3] == [[], [], []]
    assert len(results_in(tmp_path / "out")) == 1
