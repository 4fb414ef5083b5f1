"""Leave a fifth of the stations out in turn, and predict their zenith wet delays from the field and by kriging.

usage: python -m bench.left_out DATA_FOLDER
"""

import sys
import warnings
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.physics.zenith import saastamoinen

FOLDS = 5
RANGES_KM, NOISES, MOST_FITTED = (25, 50, 100, 200, 400), (0.005, 0.01, 0.02, 0.04, 0.08, 0.16), 500
PLACE = ["latitude", "longitude", "height_m"]


class Network(NamedTuple):
    delays: pd.DataFrame
    geoid_m: float
    options: dict
    hidden: tuple[str, ...] = ()  # columns that the solve is not given


def hungary(data):
    """Without gradients, which kriging could not use."""
    delays = gt.read_tropo(data / "hungary/tropo")[["station", "time", "zwd_m"]]
    delays = delays.merge(gt.read_stations(data / "hungary/METEONET.CRD")[["station", *PLACE]])
    delays = delays.assign(time=delays["time"].dt.round("h"))
    inside = delays["latitude"].between(45, 50.3) & delays["longitude"].between(14.6, 27)
    return Network(delays[inside], 44.0, {"step": "1h"})


def california(data):
    """With the totals, by which the solve knows that the hydrostatic delays are a product's."""
    delays = gt.read_tropo(data / "california/zenith.csv")[["station", "time", "ztd_m", "zwd_m", "ztd_sigma_m", *PLACE]]
    return Network(delays, -34.0, {"window": "1h"})


def spain(data):
    """The solve gets totals and ERA5. The wet delay to be predicted is the total less what ERA5's pressure implies."""
    delays = gt.read_tropo(data / "spain/zenith.csv")[["station", "time", "ztd_m", *PLACE]]
    model, geoid_m = gt.read_model(data / "spain/era5.nc"), 50.0
    for time, rows in delays.groupby("time"):
        latitude, longitude, height_m = (rows[PLACE] - [0, 0, geoid_m]).to_numpy().T
        pressure_hpa = model.pressure(latitude, longitude, height_m, time.to_datetime64())
        delays.loc[rows.index, "zwd_m"] = rows["ztd_m"] - saastamoinen(pressure_hpa, latitude, height_m)
    return Network(delays, geoid_m, {"window": "1h", "prior": model}, hidden=("zwd_m",))


def kriged_m(known, wanted):
    """(wanted, 2): with fixed constants, and with the likeliest range and noise. Both scale with an exponential."""
    latitude, longitude, height_m = pd.concat([known, wanted])[PLACE].to_numpy().T
    east_km = 111.2 * longitude * np.cos(np.radians(known["latitude"].mean()))
    apart_km = np.hypot(np.subtract.outer(east_km, east_km), 111.2 * np.subtract.outer(latitude, latitude))
    rise_m, wet_m, count = abs(np.subtract.outer(height_m, height_m)), known["zwd_m"].to_numpy(), len(known)
    usual_m = np.median(wet_m * np.exp(height_m[:count] / 2000)) * np.exp(-height_m / 2000)

    def matern(distance):
        return (1 + distance) * np.exp(-distance)

    def fit(covariance, noise_m):
        """Minus twice the log-likelihood, at the likeliest size of the whole covariance; and the prediction."""
        of_known = covariance[:count, :count] + noise_m**2 * np.eye(count)
        weights = np.linalg.solve(of_known, wet_m)
        return count * np.log(wet_m @ weights) + np.linalg.slogdet(of_known)[1], covariance[count:, :count] @ weights

    broad, narrow = matern(apart_km / 120) * matern(rise_m / 2500), np.exp(-apart_km / 30 - rise_m / 1500)
    _, fixed_m = fit(np.outer(usual_m, usual_m) * (1 + 0.04 * broad + 0.002 * narrow), 0.003)
    if count > MOST_FITTED:
        return np.column_stack([fixed_m, fixed_m])
    flatter_m = np.sqrt(usual_m * usual_m.max())
    trend, sizes = np.outer(usual_m, usual_m) + usual_m.max() ** 2, 0.04 * np.outer(flatter_m, flatter_m)
    fits = [
        fit(trend + sizes * matern(apart_km / range_km) * matern(rise_m / 2000), noise * usual_m.max())
        for range_km, noise in product(RANGES_KM, NOISES)
    ]
    return np.column_stack([fixed_m, min(fits, key=lambda each: each[0])[1]])


def columns_m(field, wanted, geoid_m):
    at = {name: xr.DataArray(wanted[name].to_numpy(), dims="station") for name in ("latitude", "longitude")}
    profiles = field.interp(at).transpose("station", "height").to_numpy()
    rising_m = np.linspace(wanted["height_m"].to_numpy() - geoid_m, field["height"].data[-1], 1200, axis=1)
    return [
        1e-6 * np.trapezoid(np.interp(heights, field["height"].data, profile), heights)
        for heights, profile in zip(rising_m, profiles, strict=True)
    ]


class Errors(NamedTuple):
    """In mm, (delays, 3): the field's, and those of the two krigings."""

    raw: np.ndarray
    flat: np.ndarray  # without each epoch's slope in height, which a wrong hydrostatic delay can cause
    is_within_sigma: np.ndarray  # of the field's precipitable water


def errors_of(network, fold, **options):
    delays = network.delays
    is_left_out = delays["station"].isin(sorted(set(delays["station"]))[fold::FOLDS])
    south, west = delays[PLACE[:2]].min() - 0.01
    north, east = delays[PLACE[:2]].max() + 0.01
    options = network.options | options | {"geoid": network.geoid_m, "region": (south, north, west, east)}
    times = np.unique(delays.loc[is_left_out, "time"])
    result = gt.solve(delays[~is_left_out].drop(columns=list(network.hidden)), times=times, **options)
    found = []
    for time in times:
        now, epoch = delays["time"] == time, result.sel(time=time)
        known, wanted = delays[now & ~is_left_out], delays[now & is_left_out]
        solved_m = columns_m(epoch["wet_refractivity"], wanted, network.geoid_m)
        raw = 1000 * (np.column_stack([solved_m, kriged_m(known, wanted)]) - wanted[["zwd_m"]].to_numpy())
        above_m = wanted["height_m"].to_numpy() - wanted["height_m"].mean()
        flat = raw - np.outer(above_m, above_m @ raw / (above_m @ above_m))
        water = gt.precipitable_water_at(epoch, wanted[PLACE[:2]].assign(ground_m=wanted["height_m"] - network.geoid_m))
        water_errors_mm = water["precipitable_water_mm"].to_numpy() * raw[:, 0] / (1000 * np.array(solved_m))
        found.append((raw, flat, abs(water_errors_mm) < np.asarray(water.get("sigma_mm", np.nan))))
    return Errors(*map(np.concatenate, zip(*found, strict=True)))


def summary(by_fold):
    """The better of the two krigings is chosen on all the folds."""
    field_mm, *krigings_mm = np.sqrt((np.concatenate(by_fold) ** 2).mean(axis=0))
    best = 1 + np.argmin(krigings_mm)
    ratios = [np.sqrt((errors[:, 0] ** 2).sum() / (errors[:, best] ** 2).sum()) for errors in by_fold]
    return f"{field_mm:.2f} | {min(krigings_mm):.2f} | {min(ratios):.2f}–{max(ratios):.2f}"


def main(data):
    warnings.simplefilter("ignore")
    print("| network | raw: field | kriging | ratio by fold | flat: field | kriging | ratio by fold | within sigma |")
    print("|---" * 8 + "|")
    for name, network, options in [
        ("Hungary", hungary(data), {}),
        ("Hungary, `--time-reach 3h`", hungary(data), {"time_reach": "3h"}),
        ("Spain, with ERA5", spain(data), {}),
        ("California", california(data), {}),
        ("California, `--zhd-slope-sigma-mm 1`", california(data), {"zhd_slope_sigma_mm": 1}),
    ]:
        raw, flat, is_within = zip(*(errors_of(network, fold, **options) for fold in range(FOLDS)), strict=True)
        print(f"| {name} | {summary(raw)} | {summary(flat)} | {np.concatenate(is_within).mean():.0%} |", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
