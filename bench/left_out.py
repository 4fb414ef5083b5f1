"""Leave a fifth of the stations out in turn, and predict their zenith wet delays from the field and by kriging.

usage: python -m bench.left_out DATA_FOLDER
"""

import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

import gnss_tomo_gpu as gt

FOLDS = 5
PLACE = ["latitude", "longitude", "height_m"]


class Network(NamedTuple):
    delays: pd.DataFrame
    geoid_m: float
    options: dict


def hungary(data):
    """Without gradients, which kriging could not use."""
    delays = gt.read_tropo(data / "hungary/tropo")[["station", "time", "zwd_m"]]
    delays = delays.merge(gt.read_stations(data / "hungary/METEONET.CRD")[["station", *PLACE]])
    delays = delays.assign(time=delays["time"].dt.round("h"))
    inside = delays["latitude"].between(45, 50.3) & delays["longitude"].between(14.6, 27)
    return Network(delays[inside], 44.0, {"step": "1h"})


def california(data):
    delays = gt.read_tropo(data / "california/zenith.csv")[["station", "time", "zwd_m", *PLACE]]
    return Network(delays, -34.0, {"window": "1h"})


def kriged_m(known, wanted):
    """Two horizontal scales round an exponential in height, with 3 mm of noise."""
    size_m = (known["zwd_m"] * np.exp(known["height_m"] / 2000)).median()
    latitude, longitude, height_m = pd.concat([known, wanted])[PLACE].to_numpy().T
    east_km = 111.2 * longitude * np.cos(np.radians(known["latitude"].mean()))
    apart_km = np.hypot(np.subtract.outer(east_km, east_km), 111.2 * np.subtract.outer(latitude, latitude))
    rise_m = abs(np.subtract.outer(height_m, height_m))

    def matern(distance):
        return (1 + distance) * np.exp(-distance)

    broad = 0.04 * matern(apart_km / 120) * matern(rise_m / 2500)
    narrow = 0.002 * np.exp(-apart_km / 30 - rise_m / 1500)
    usual_m, count = size_m * np.exp(-height_m / 2000), len(known)
    covariance = np.outer(usual_m, usual_m) * (1 + broad + narrow)
    weights = np.linalg.solve(covariance[:count, :count] + 0.003**2 * np.eye(count), known["zwd_m"])
    return covariance[count:, :count] @ weights


def columns_m(field, wanted, geoid_m):
    at = {name: xr.DataArray(wanted[name].to_numpy(), dims="station") for name in ("latitude", "longitude")}
    profiles = field.interp(at).transpose("station", "height").to_numpy()
    rising_m = np.linspace(wanted["height_m"].to_numpy() - geoid_m, field["height"].data[-1], 1200, axis=1)
    return [
        1e-6 * np.trapezoid(np.interp(heights, field["height"].data, profile), heights)
        for heights, profile in zip(rising_m, profiles, strict=True)
    ]


def errors_mm(network, fold, every=1, **options):
    """(delays, 2): the field's and kriging's. Each epoch's lose their slope with height, which dry delays can cause."""
    delays = network.delays
    is_left_out = delays["station"].isin(sorted(set(delays["station"]))[fold::FOLDS])
    south, west = delays[PLACE[:2]].min() - 0.01
    north, east = delays[PLACE[:2]].max() + 0.01
    options = network.options | options | {"geoid": network.geoid_m, "region": (south, north, west, east)}
    times = np.unique(delays.loc[is_left_out, "time"])[::every]
    fields = gt.solve(delays[~is_left_out], times=times, **options)["wet_refractivity"]
    found = []
    for time in times:
        now = delays["time"] == time
        known, wanted = delays[now & ~is_left_out], delays[now & is_left_out]
        predicted_m = np.column_stack(
            [columns_m(fields.sel(time=time), wanted, network.geoid_m), kriged_m(known, wanted)]
        )
        errors = 1000 * (predicted_m - wanted[["zwd_m"]].to_numpy())
        above_m = wanted["height_m"].to_numpy() - wanted["height_m"].mean()
        found.append(errors - np.outer(above_m, above_m @ errors / (above_m @ above_m)))
    return np.concatenate(found)


def summary(by_fold):
    field_mm, kriging_mm = np.sqrt((np.concatenate(by_fold) ** 2).mean(axis=0))
    ratios = [np.divide(*np.sqrt((errors**2).mean(axis=0))) for errors in by_fold]
    return f"{field_mm:.2f} | {kriging_mm:.2f} | {field_mm / kriging_mm:.2f} | {min(ratios):.2f}–{max(ratios):.2f}"


def main(data):
    warnings.simplefilter("ignore")
    print("| network | field, mm | kriging, mm | ratio | by fold |\n|---|---|---|---|---|")
    for name, network, options in [
        ("Hungary", hungary(data), {}),
        ("Hungary, `--time-reach 3h`", hungary(data), {"time_reach": "3h"}),
        ("California", california(data), {}),
    ]:
        print(f"| {name} | {summary([errors_mm(network, fold, **options) for fold in range(FOLDS)])} |", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
