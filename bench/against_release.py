"""Whole solves and the design matrix against an earlier release, in turns, each in processes of its own.

usage: python -m bench.against_release SHARED_FOLDER CHECKOUT [CASE...]

The folder holds data/hungary and tools/make_national.py. CHECKOUT is the release's source. A CASE is the start of
a row's name. Each time is the best of a few warm calls, and each range is over the seeds or rounds.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

import gnss_tomo_gpu as gt
from bench import cases
from gnss_tomo_gpu.benchmark.workloads import Network, simulated_workload

HERE = Path(__file__).parents[1]
ROUNDS = 3


def seconds_of(call):
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def in_memory(case, calls=3, **more):
    table, options = case
    solve = partial(gt.solve, table, backend="cpu", **options | more)
    assert not solve()["status"].any()
    return [min(seconds_of(solve) for _ in range(calls))]


def command(shared, _):
    with tempfile.TemporaryDirectory() as folder:
        words = sys.executable, "-Pm", "gnss_tomo_gpu", "solve", *cases.hungary_flags(shared / "data")
        solve = partial(subprocess.run, [*words, "--out", f"{folder}/out.nc"], check=True, capture_output=True)
        return [min(seconds_of(solve) for _ in range(3))]


def latency(shared, _):
    slants, options = cases.hungary(shared / "data")
    solver = gt.Solver(slants, prior=options["prior"], geoid=44, region=options["region"], backend="cpu")
    batches = [batch for _, batch in slants.groupby("time")]
    return np.percentile([seconds_of(partial(solver.solve, batch)) for batch in 3 * batches], [50, 99]).tolist()


def left_out_mm(shared, seed, shape):
    """The RMS error of the ZWDs at a fifth of the stations. The columns are summed here, as release 2 cannot."""
    delays, options = cases.made_national(shared, shape, seed)
    wanted = delays.sort_values("station")[::5]
    places = delays[["latitude", "longitude"]]
    (south, west), (north, east) = places.min() - 0.01, places.max() + 0.01
    result = gt.solve(delays.drop(wanted.index), region=(south, north, west, east), **options)
    at = {name: xr.DataArray(wanted[name].to_numpy(), dims="station") for name in ("latitude", "longitude")}
    profiles, heights = result["wet_refractivity"][0].interp(at).transpose("station", "height"), result["height"].data
    rising_m = np.linspace(wanted["height_m"], heights[-1], 1200, axis=1)
    columns_m = [
        1e-6 * np.trapezoid(np.interp(up, heights, ppm), up) for up, ppm in zip(rising_m, profiles.data, strict=True)
    ]
    return [1000 * np.sqrt(np.mean((columns_m - wanted["zwd_m"]) ** 2))]


def design_matrix_s(network, _, seed):
    """With 4 neighbours and with 8."""
    case = simulated_workload(network, seed)
    calls = [partial(gt.design_matrix, case.origins, case.directions, case.mesh, k, backend="cpu") for k in (4, 8)]
    return [min(seconds_of(call) for _ in range(4 + 400_000 // network.rays)) for call in calls]


def large_idw_epoch(_, seed):
    """Seconds, and the process's peak memory in GB."""
    slants, options = cases.national_epoch(10, seed=seed)
    gt.Solver(slants[:900], "idw", geoid=0, backend="cpu")  # loads the kernels
    seconds = seconds_of(partial(gt.solve, slants, "idw", backend="cpu", **options))
    return [seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20]


GRIDS = (
    Network(20, 200, 60e3, 11, 11),
    Network(40, 200, 60e3, 30, 30),
    Network(150, 200, 300e3, 25, 25),
    Network(750, 200, 800e3, 60, 60),
)
CASES = {
    **{
        f"design matrix, {each.rays:,} rays, {each.nodes_east} nodes a side: k = 4; 8": partial(design_matrix_s, each)
        for each in GRIDS
    },
    "idw, a national epoch": lambda _, seed: in_memory(cases.national_epoch(seed=seed), method="idw"),
    "idw, ten times the rays: s; GB": large_idw_epoch,
    "arc, 1,300 stations, an epoch": lambda shared, seed: in_memory(cases.made_national(shared, "arc", seed)),
    "continent, 3,000 stations": lambda shared, seed: in_memory(cases.made_national(shared, "continent", seed)),
    "national, full SWDs": lambda _, seed: in_memory(cases.national_epoch(noise_mm=2, seed=seed), calls=1),
    "Hungary, real, 264 epochs": lambda shared, _: in_memory(cases.hungary(shared / "data")),
    "the same, as a command": command,
    "with `--time-reach 3h`": lambda shared, _: in_memory(cases.hungary(shared / "data"), calls=1, time_reach="3h"),
    "`Solver.solve`: median; 99th percentile": latency,
    "left out of the arc, mm": partial(left_out_mm, shape="arc"),
    "left out of the continent, mm": partial(left_out_mm, shape="continent"),
}


def measured(checkout, shared, name, seed):
    """The package is the checkout's, and the cases are ours."""
    code = (
        "import gnss_tomo_gpu, sys; sys.path[0] = sys.argv.pop(1); "
        "from bench.against_release import report; report(*sys.argv[1:])"
    )
    words = sys.executable, "-c", code, HERE, shared, name, str(seed)
    return json.loads(subprocess.check_output(words, cwd=checkout, env=os.environ | {"PYTHONPATH": str(checkout)}))


def report(shared, name, seed):
    warnings.simplefilter("ignore")
    print(json.dumps(CASES[name](Path(shared), int(seed))))


def spans(values, digits):
    return "; ".join(f"{column.min():.{digits}g}–{column.max():.{digits}g}" for column in values.T)


def main(shared, checkout, *chosen):
    shared, checkouts = Path(shared).resolve(), (Path(checkout).resolve(), HERE)
    print("| work | the release, s or mm | now | ratio |\n|---|---|---|---|")
    for name in CASES:
        if name.startswith(chosen or ""):
            rounds = [[measured(each, shared, name, seed) for each in checkouts] for seed in range(ROUNDS)]
            before, now = np.swapaxes(rounds, 0, 1)
            print(f"| {name} | {spans(before, 3)} | {spans(now, 3)} | {spans(before / now, 3)} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
