"""The default method on simulated large networks: what its tiles lose, and how its cost grows.

usage: python -m bench.large_networks SHARED_FOLDER

The folder holds tools/make_national.py.
"""

import sys
import time
import tracemalloc
import warnings
from pathlib import Path
from unittest.mock import patch

import numpy as np

import gnss_tomo_gpu as gt
from bench import cases
from gnss_tomo_gpu.inversion.bayes import posterior, tiles

SEEDS = range(3)
STATIONS = 500  # for which one dense system is still bearable


def errors_of_tiles(delays, options, robust):
    """Of the field, in sigmas, and of sigma, in percent. The dense system takes the variances that the tiles learnt."""
    learn, learnt = posterior.learn_variances, []

    def learn_once(*arguments):
        learnt[:] = learnt or [learn(*arguments)]
        return learnt[0]

    with patch.object(posterior, "learn_variances", learn_once):
        tiled = gt.solve(delays, robust=robust, **options)
        with patch.object(tiles, "WHOLE_ROWS", np.inf):
            dense = gt.solve(delays, robust=robust, **options)
    sigma = dense["wet_refractivity_sigma"]
    of_field = (tiled["wet_refractivity"] - dense["wet_refractivity"]) / sigma
    return abs(of_field).data.ravel(), 100 * abs(tiled["wet_refractivity_sigma"] / sigma - 1).data.ravel()


def approximation(shared):
    print("| network | screening | field, in sigmas: RMS; most | sigma: median; 95%; 99%; most |\n|---|---|---|---|")
    for shape in ("arc", "continent"):
        networks = [cases.made_national(shared, shape, seed) for seed in SEEDS]
        for robust in (False, True):
            found = [
                errors_of_tiles(delays.nsmallest(STATIONS, "longitude"), more, robust) for delays, more in networks
            ]
            of_field, of_sigma = map(np.concatenate, zip(*found, strict=True))
            spread = "; ".join(f"{value:.1f}%" for value in np.percentile(of_sigma, [50, 95, 99, 100]))
            rms = np.sqrt(np.mean(of_field**2))
            print(f"| {shape} | {'on' if robust else 'off'} | {rms:.3f}; {of_field.max():.2f} | {spread} |", flush=True)


def cost(stations, seed):
    """Seconds, and the peak of the memory that the solve allocates, in MB."""
    delays, options = cases.dense_network(stations, seed)
    tracemalloc.start()
    gt.solve(delays, backend="cpu", **options)
    megabytes = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        gt.solve(delays, backend="cpu", **options)
        seconds.append(time.perf_counter() - start)
    return min(seconds), megabytes


def growth():
    print("| stations | seconds | MB | times the time of a tenth | times its memory |\n|---|---|---|---|---|")
    before = np.nan
    for stations in (300, 3000, 30_000):
        now = np.array([cost(stations, seed) for seed in SEEDS])
        cells = [f"{column.min():.3g}–{column.max():.3g}" for column in np.hstack([now, now / before]).T]
        print(f"| {stations:,} | {' | '.join(cells).replace('nan–nan', '')} |", flush=True)
        before = now


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    approximation(Path(sys.argv[1]))
    growth()
