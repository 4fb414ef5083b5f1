"""Whole runs, each in a fresh process: time, peak memory, latency, start-up and the size of results.

usage: python -m bench.resources [DATA_FOLDER [PART...]]

The folder holds hungary/. Without it only the simulated rows are measured.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import gnss_tomo_gpu as gt
from bench import cases

COMMAND = sys.executable, "-m", "gnss_tomo_gpu"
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


def start_up(folder, _):
    demo = *COMMAND, "demo", "--out", folder
    row("`gnss-tomo demo`, cold cache", f"{measure(*demo, NUMBA_CACHE_DIR=str(folder / 'cache'))[0]:.0f} s")
    for what, command in {
        "`gnss-tomo demo`, warm": demo,
        "`gnss-tomo --help`": (*COMMAND, "--help"),
        "`import gnss_tomo_gpu`": (sys.executable, "-c", "import gnss_tomo_gpu"),
    }.items():
        row(what, f"{min(measure(*command)[0] for _ in range(4)):.2f} s")


def solve_alone(case, method):
    """Run in a process of its own, it prints the rays of an epoch, the unknowns, the seconds and the peak memory."""
    warnings.simplefilter("ignore")
    slants, options = case
    gt.Solver(slants[:900], method, geoid=0, backend="cpu")  # loads the kernels
    start = time.perf_counter()
    result = gt.solve(slants, method, backend="cpu", **options | ({"vmf": None} if method == "idw" else {}))
    seconds, megabytes = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    assert (result["status"] == 0).all()
    print(result["ray_count"].median().item(), result["node_refractivity"][0].size, seconds, megabytes)


def in_memory(_, data):
    runs = {
        "Hungary, real, 264 epochs": (f"hungary(Path({str(data)!r}))", ["optimal", "idw"] if data else []),
        "Hong Kong, 24 epochs of full SWDs": ("hong_kong_day()", ["optimal"]),
        "national": ("national_epoch()", ["optimal", "idw"]),
        "national, ten times the rays": ("national_epoch(10)", ["optimal", "idw"]),
        "national, full SWDs": ("national_epoch(noise_mm=2)", ["optimal"]),
    }
    for what, (case, methods) in runs.items():
        for method in methods:
            code = f"from bench.resources import *; solve_alone(cases.{case}, {method!r})"
            rays, unknowns, seconds, megabytes = map(
                float, subprocess.check_output([sys.executable, "-c", code]).split()
            )
            row(
                f"{what}, `{method}`: {rays:,.0f} rays, {unknowns:,.0f} unknowns",
                f"{seconds:.1f} s, {megabytes:,.0f} MB",
            )


def predicted_delays(*_):
    """Rays in any direction, between the epochs of a result."""
    for what, (slants, options) in {"Hong Kong": cases.hong_kong_day(), "national": cases.national_epoch()}.items():
        result = gt.solve(slants[slants["time"] < cases.MIDNIGHT + np.timedelta64(3, "h")], **options)
        rays, rng = slants[slants["time"] <= result["time"].data[-1]], np.random.default_rng(0)
        rays = rays.sample(10**6, replace=True, random_state=0).assign(azimuth_deg=rng.uniform(0, 360, 10**6))
        seconds = timeit.repeat(partial(gt.predict_delays, result, rays, backend="cpu"), number=1, repeat=4)[1:]
        row(f"`predict_delays`, a million rays, {what}", f"{min(seconds):.1f}–{max(seconds):.1f} s")


def reanalysis(folder, _):
    """Hourly zenith delays of 60 stations, in a file a day."""
    rng = np.random.default_rng(0)
    stations = pd.DataFrame(
        rng.uniform([46, 16, 100], [49, 22, 600], (60, 3)), columns=["latitude", "longitude", "height_m"]
    )
    hours = pd.DataFrame({"time": cases.MIDNIGHT + np.arange(24) * np.timedelta64(1, "h")})
    day = stations.assign(station=np.arange(60).astype(str)).merge(hours, how="cross")
    for number in range(365):
        path = folder / f"in/{'a' if number < 30 else 'b'}/{number}.csv"
        path.parent.mkdir(parents=True, exist_ok=True)
        wet_m = 0.08 * np.exp(-day["height_m"] / 2000) * (1 + 0.2 * np.sin(day["longitude"] + number))
        gradients_m = dict(
            zip(["gradient_north_m", "gradient_east_m"], rng.normal(0, 4e-4, (2, len(day))), strict=True)
        )
        table = day.assign(time=day["time"] + np.timedelta64(number, "D"), **gradients_m)
        table.assign(zwd_m=wet_m + rng.normal(0, 0.002, len(day))).to_csv(path, index=False)
    for days, source in {30: "in/a", 365: "in"}.items():
        flags = "--tropo", folder / source, "--geoid", 0, "--processes", 1, "--backend", "cpu"
        row(
            f"reanalysis, {days} days of hourly epochs, 60 stations, one process",
            "{:.0f} s, {:,.0f} MB".format(*measure(*COMMAND, "solve", *flags, "--out", folder / f"out{days}")),
        )


def hungary(folder, data):
    flags = cases.hungary_flags(data)
    seconds, megabytes = min(measure(*COMMAND, "solve", *flags, "--out", folder / "hungary.nc") for _ in range(3))
    row("Hungary, real, 264 epochs, files included", f"{seconds:.1f} s, {megabytes:,.0f} MB")


def result_sizes(folder, data):
    runs = {"national": cases.national_epoch()} | ({"Hungary, real": cases.hungary(data)} if data else {})
    for what, (slants, options) in runs.items():
        result = gt.solve(slants, backend="cpu", **options)
        paths = {exact: folder / f"{exact}.nc" for exact in (False, True)}
        seconds = {exact: [] for exact in paths}
        for exact in [*paths] * 5:
            start = time.perf_counter()
            gt.write_result(result, paths[exact], exact=exact)
            seconds[exact].append(time.perf_counter() - start)
        rounded, whole = (path.stat().st_size / result.sizes["time"] for path in paths.values())
        error = abs(gt.open_result(paths[False])["wet_refractivity"] - result["wet_refractivity"]).max().item()
        row(
            f"bytes an epoch, {what}",
            f"{rounded:,.0f}, against {whole:,.0f} unrounded; largest error {error:.4f} ppm; "
            f"written in {min(seconds[False]) / min(seconds[True]):.2f} of the time",
        )


def latency(_, data):
    slants, options = cases.hungary(data)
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
    for part in [
        start_up,
        in_memory,
        predicted_delays,
        reanalysis,
        *([hungary, latency] if data else []),
        result_sizes,
    ]:
        if part.__name__ in chosen or not chosen:
            with tempfile.TemporaryDirectory() as folder:
                part(Path(folder), data and Path(data))


if __name__ == "__main__":
    main(*sys.argv[1:])
