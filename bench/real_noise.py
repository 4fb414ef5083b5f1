"""Simulated full SWDs that carry real post-fit residuals as their noise, against their zenith delays alone.

usage: python -m bench.real_noise DATA_FOLDER
"""

import gzip
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import gnss_tomo_gpu as gt
from bench.scoring import scores
from gnss_tomo_gpu.simulation.networks import hong_kong_stations
from tests.scenarios import rebuilt

INTERVAL_S = 30
NEAR_DEG = 4.0  # a real arc lends its noise to a satellite of about its own elevation
COLUMNS = ["seconds", "satellite", "elevation_deg", "residual_m"]


def zimmerwald(data):
    with gzip.open(next((data / "formats/rtklib").glob("*.stat.gz")), "rt") as lines:
        rows = [line.split(",") for line in lines if line.startswith("$SAT")]
    return pd.DataFrame([(float(row[2]), row[3], float(row[6]), float(row[8])) for row in rows], columns=COLUMNS)


def wuhan(data):
    rows, seconds = [], None
    with gzip.open(data / "formats/pride/v3_wuh2_2023002/res_2023002_wuh2.gz", "rt") as lines:
        for words in map(str.split, lines):
            if words[:1] == ["TIM"] and len(words) == 9:
                seconds = float(words[8])
            elif seconds is not None:
                rows.append((seconds, words[0], float(words[6]), float(words[1])))
    return pd.DataFrame(rows, columns=COLUMNS)


def with_real_noise(slants, residuals, window, rng):
    """Each satellite's track in a window, from each station, takes a stretch of a real arc."""
    residuals = residuals[residuals["residual_m"] != 0]
    tables = residuals.pivot_table(index="seconds", columns="satellite")
    noise_m, elevation_deg = tables["residual_m"].to_numpy(), tables["elevation_deg"].to_numpy()
    length = int(window.total_seconds()) // INTERVAL_S
    is_whole = np.lib.stride_tricks.sliding_window_view(np.isfinite(noise_m), length, axis=0).all(axis=2)
    starts, arcs = is_whole.nonzero()
    middles_deg = elevation_deg[starts + length // 2, arcs]

    added_m, epochs = pd.Series(0.0, slants.index), slants["time"].dt.round("h")
    for _, track in slants.groupby([epochs, "station", "satellite"], observed=True):
        apart_deg = abs(middles_deg - track["elevation_deg"].mean())
        chosen = rng.choice(np.flatnonzero(apart_deg <= apart_deg.min() + NEAR_DEG))
        steps = (track["time"] - track["time"].min()).dt.total_seconds().to_numpy(int) // INTERVAL_S
        added_m[track.index] = noise_m[starts[chosen] + steps, arcs[chosen]]
    return slants.assign(swd_m=slants["swd_m"] + added_m)


def cases(data):
    """Noise-free slants, their truth, and their window."""
    span = {"start": "2024-05-20T10:00", "end": "2024-05-20T13:00", "window": "30min"}
    place = np.random.default_rng(0).uniform([17.3, -97.5, 0], [20.0, -94.7, 500], (60, 3))
    mexico = pd.DataFrame(place, columns=["latitude", "longitude", "height_m"]).assign(station=range(60))
    for name, stations, options in [
        ("Hong Kong, every 5 min", hong_kong_stations(), span | {"sampling": "5min"}),
        ("Hong Kong, every minute", hong_kong_stations(), span | {"sampling": "1min"}),
        ("ERA5 scene", mexico, {"model": data / "formats/weather-model", "window": "30min", "sampling": "5min"}),
    ]:
        slants, truth = gt.simulate(stations, noise_mm=0, geoid=0, **options)
        yield name, slants, truth


def main(data):
    warnings.simplefilter("ignore")
    series, rng = {"Zimmerwald": zimmerwald(data), "Wuhan": wuhan(data)}, np.random.default_rng(0)
    print("| simulated scene | noise | zenith delays and gradients alone | full SWDs |\n|---|---|---|---|")
    for name, clean, truth in cases(data):
        for site, residuals in series.items():
            slants = with_real_noise(clean, residuals, pd.Timedelta("30min"), rng)
            three_numbers = slants.groupby(slants["time"].dt.round("h"), group_keys=False).apply(rebuilt)
            results = (
                gt.solve(table, geoid=0, terrain="stations", step="1h", window="30min")
                for table in (three_numbers, slants)
            )
            noise_mm = 1000 * np.sqrt(((slants["swd_m"] - clean["swd_m"]) ** 2).mean())
            cells = name, f"{site}, {noise_mm:.0f} mm", *(str(scores(result, model=truth)) for result in results)
            print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
