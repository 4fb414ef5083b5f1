"""Files that helper processes parse."""

import subprocess
import sys
import warnings
from functools import partial

import pandas as pd
import psutil
import pytest

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.io import read_ahead
from gnss_tomo_gpu.io.formats import registry
from tests.run import zenith_files


@pytest.fixture
def folder(tmp_path):
    table = zenith_files.delays(range(12))
    table.loc[::29, ["ztd_m", "zwd_m"]] = None
    folder = zenith_files.write(tmp_path, table)["tropo"]
    (folder / "README").write_text("Hourly delays")
    return folder


def read(folder):
    with warnings.catch_warnings(record=True, action="always") as caught:
        return gt.read_tropo(folder), [(warning.category, str(warning.message)) for warning in caught]


@pytest.fixture
def alone(folder, monkeypatch):
    """What one process reads. From then on, any files are enough for helpers."""
    expected = read(folder)
    monkeypatch.setattr(read_ahead, "SECONDS_A_HELPER", 1e-6)
    monkeypatch.setattr(read_ahead, "thread_count", lambda: 3)
    return expected


@pytest.mark.parametrize("helper", [read_ahead._HELPER, ("sys", "exit"), ("builtins", "print")])
def test_rows_and_warnings_are_the_same_and_in_order_whatever_the_helpers_do(folder, alone, monkeypatch, helper):
    here, recognise = [], registry._recognise
    monkeypatch.setattr(registry, "_recognise", lambda file, holds: here.append(file.path) or recognise(file, holds))
    monkeypatch.setattr(read_ahead, "_HELPER", helper)
    before = set(psutil.Process().children())
    table, messages = read(folder)
    pd.testing.assert_frame_equal(table, alone[0])
    assert messages == alone[1]
    assert len(messages) > 5
    assert (len(set(here)) < 13) == ("serve" in helper)
    assert set(psutil.Process().children()) == before


@pytest.mark.filterwarnings("ignore::gnss_tomo_gpu.DataWarning")
def test_the_first_bad_file_is_the_one_refused(folder, alone):
    files = sorted(folder.glob("*.csv"))
    for path in files[1], files[-1]:
        path.write_text("station,time,zwd_m\nS000,2024-05-20T00:00,120\n")
    with pytest.raises(gt.InputError, match=files[1].name):
        gt.read_tropo(folder)


def test_a_helper_that_chatters_is_asked_nothing_more(tmp_path, monkeypatch):
    script = "import sys; print('hello', flush=True); sys.stdin.buffer.read()"
    start = partial(subprocess.Popen, [sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    monkeypatch.setattr(read_ahead, "start_helper", lambda *_: start())
    job = read_ahead.Job(tmp_path, "slants")
    shared = read_ahead._Queue({job: 1.0}, helpers=1)
    try:
        assert shared._queued[job].exception(timeout=60)
        assert shared._processes[0].wait(timeout=60) != 0
    finally:
        shared.close()
