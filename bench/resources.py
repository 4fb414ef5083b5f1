"""Whole runs, each in a fresh process: time, peak memory, latency and start-up.

usage: python -m bench.resources [DATA_FOLDER [PART...]]

The folder holds hungary/. Without it only the simulated rows are measured.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.evaluation.networks import hong_kong_stations
from gnss_tomo_gpu.evaluation.sky import visible_sky
from gnss_tomo_gpu.physics.mapping import niell
from gnss_tomo_gpu.physics.nominal_sky import nominal_orbits

COMMAND = sys.executable, "-m", "gnss_tomo_gpu"
MIDNIGHT = np.datetime64("2024-05-20", "ns")
# A child's peak memory starts at that of its parent, so a small process stands between.
RELAY = """import resource, subprocess, sys
status = subprocess.call(sys.argv[1:], stdout=subprocess.DEVNULL)
print(status, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""


def measure(*command, **variables):
    """Seconds, and peak memory in MB."""
    start = time.perf_counter()
    output = subprocess.run(
        [sys.executable, "-S", "-c", RELAY, *map(str, command)],
        env=os.environ | variables,
        capture_output=True,
        text=True,
        check=True,
    )
    status, kilobytes = map(int, output.stdout.split())
    assert status == 0, output.stderr
    return time.perf_counter() - start, kilobytes / 1024


def row(what, figure):
    print(f"| {what} | {figure} |", flush=True)


def smooth_slants(stations, times):
    """From a smooth zenith field and station noise: three numbers a station, as in rebuilt slants."""
    slants = visible_sky(stations, times, *nominal_orbits(times), 10.0)
    noise = np.random.default_rng(0).normal(0, 0.002, len(stations))[pd.factorize(slants["station"])[0]]
    waves = 1 + 0.2 * np.sin(slants["latitude"] * 1.3) * np.cos(slants["longitude"])
    zenith_m = 0.15 * np.exp(-slants["height_m"] / 2000) * waves + noise
    return slants.assign(swd_m=zenith_m * niell(slants["elevation_deg"], 45.0, 0.0, MIDNIGHT)[1])


def start_up(folder, _):
    demo = *COMMAND, "demo", "--out", folder
    row("`gnss-tomo demo`, cold cache", f"{measure(*demo, NUMBA_CACHE_DIR=str(folder / 'cache'))[0]:.0f} s")
    for what, command in {
        "`gnss-tomo demo`, warm": demo,
        "`gnss-tomo --help`": (*COMMAND, "--help"),
        "`import gnss_tomo_gpu`": (sys.executable, "-c", "import gnss_tomo_gpu"),
    }.items():
        row(what, f"{min(measure(*command)[0] for _ in range(4)):.2f} s")


def national(method, factor):
    """One epoch of 1,300 stations. Run in a process of its own, it prints the rays, unknowns and seconds."""
    place = np.random.default_rng(0).uniform([43, 3, 0], [52, 16.3, 800], (1300, 3))
    stations = pd.DataFrame(place, columns=["latitude", "longitude", "height_m"]).assign(
        station=np.arange(1300).astype(str)
    )
    offsets = np.linspace(-1500, 1500, 7 * int(factor)).astype(int) * np.timedelta64(1, "s")
    slants = pd.concat(
        smooth_slants(stations, MIDNIGHT + part).astype({"station": "category"}) for part in offsets.reshape(-1, 7)
    )
    solver = gt.Solver(stations[:9], method, geoid=0, backend="cpu")  # loads the kernels
    start = time.perf_counter()
    result = gt.solve(slants, settings=solver.settings, spacing_km=14 if method == "idw" else 15.5)
    assert result["status"].item() == 0
    print(
        result["ray_count"].item(),
        result["node_refractivity"].size,
        time.perf_counter() - start,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
    )


def scaling(*_):
    for method in ("idw", "optimal"):
        for factor in (1, 10):
            command = [sys.executable, "-c", f"from bench.resources import national; national({method!r}, {factor})"]
            rays, unknowns, seconds, megabytes = map(float, subprocess.check_output(command).split())
            row(
                f"national, `{method}`, {rays:,.0f} rays, {unknowns:,.0f} unknowns",
                f"{seconds:.1f} s, {megabytes:,.0f} MB",
            )


def reanalysis(folder, _):
    day = smooth_slants(hong_kong_stations()[::2], MIDNIGHT + np.arange(0, 24, 6) * np.timedelta64(1, "h"))
    for number in range(300):
        gt.write_slants(
            day.assign(time=day["time"] + np.timedelta64(number, "D")),
            folder / f"in/{'a' if number < 30 else 'b'}/{number}.csv",
        )
    for days, source in {30: "in/a", 300: "in"}.items():
        flags = "--slants", folder / source, "--geoid", 0, "--step", "6h", "--processes", 1, "--backend", "cpu"
        row(
            f"reanalysis, {days} days of 4 epochs, one process",
            "{:.1f} s, {:,.0f} MB".format(*measure(*COMMAND, "solve", *flags, "--out", folder / f"out{days}")),
        )


def hungary(folder, data):
    inputs = {"tropo": "tropo", "stations": "METEONET.CRD", "orbits": "orbits", "vmf": "vmf1", "prior": "prior"}
    flags = [word for flag, name in inputs.items() for word in (f"--{flag}", data / "hungary" / name)]
    flags += [
        "--geoid",
        44,
        "--region",
        45.5,
        49.7,
        15.5,
        26,
        "--start",
        "2024-02-04T00:00",
        "--end",
        "2024-02-14T23:00",
        "--step",
        "1h",
    ]
    seconds, megabytes = min(measure(*COMMAND, "solve", *flags, "--out", folder / "hungary.nc") for _ in range(3))
    row("Hungary, real, 264 epochs, files included", f"{seconds:.1f} s, {megabytes:,.0f} MB")


def latency(_, data):
    from bench.compare_methods import hungary

    slants, options, _ = hungary(data)
    batches = [batch for _, batch in slants.groupby("time")]
    solver = gt.Solver(slants, prior=options["prior"], geoid=44, region=options["region"])
    seconds, resident = [], []
    for number in range(5000):
        start = time.perf_counter()
        solver.solve(batches[number % len(batches)])
        seconds.append(time.perf_counter() - start)
        if number in (499, 4999):
            resident.append(int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 2**20)
    row(
        "`Solver.solve`, Hungary, real, 5,000 epochs",
        "median {:.0f} ms, 99th percentile {:.0f} ms".format(*1e3 * np.percentile(seconds, [50, 99])),
    )
    row("its memory after 500 and 5,000 epochs", "{:.0f} MB, {:.0f} MB".format(*resident))


def main(data=None, *chosen):
    warnings.simplefilter("ignore")
    print("| what | measured |\n|---|---|")
    for part in [start_up, scaling, reanalysis, *([hungary, latency] if data else [])]:
        if part.__name__ in chosen or not chosen:
            with tempfile.TemporaryDirectory() as folder:
                part(Path(folder), data and Path(data))


if __name__ == "__main__":
    main(*sys.argv[1:])
