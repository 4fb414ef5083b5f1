"""A small archive of slant files, and the command in a process of its own."""

import subprocess
import sys
import time
from functools import cache

import numpy as np
import xarray as xr

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.simulation.networks import hong_kong_stations
from gnss_tomo_gpu.simulation.slants import simulate_slants
from tests.scenarios import HOUR, plume

MIDNIGHT = np.datetime64("2024-05-20", "ns")


def as_flags(options):
    words = []
    for name, value in options.items():
        flag = name.replace("_", "-")
        words += [f"--no-{flag}"] if value is False else [f"--{flag}", value]
    return words


# Without rounding, so that files can be compared with results in memory to the bit.
OPTIONS = {"geoid": 0, "spacing_km": 20, "resolution_km": 10, "heights": "0,1500,4000,9000", "rounding": False}
FLAGS = as_flags(OPTIONS)


@cache
def _day():
    return simulate_slants(hong_kong_stations()[::4], MIDNIGHT + HOUR * np.arange(24), plume())


def slants_of_day(day):
    return _day().assign(time=_day()["time"] + 24 * day * HOUR, swd_m=_day()["swd_m"] * (1 + 0.01 * day))


def write_days(folder, days):
    for day in days:
        gt.write_slants(slants_of_day(day), folder / f"day{day}.csv")
    return folder


def start(*arguments, **options):
    command = [sys.executable, "-m", "gnss_tomo_gpu", *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options)


def wait_until(condition, process=None):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        assert process is None or process.poll() is None or condition(), process.communicate()
        time.sleep(0.005)


def results_in(folder):
    return sorted(folder.glob("*.nc"))


def assert_same_folder(found, expected):
    assert [path.name for path in results_in(found)] == [path.name for path in results_in(expected)]
    xr.testing.assert_identical(gt.open_result(found), gt.open_result(expected))
