"""Zenith delays: the hydrostatic model, and each station's series at the times wanted."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gnss_tomo_gpu.physics.constants import (
    STANDARD_LAPSE_RATE_K_PER_M,
    STANDARD_PRESSURE_EXPONENT,
    STANDARD_PRESSURE_HPA,
    STANDARD_TEMPERATURE_K,
)
from gnss_tomo_gpu.physics.time import SECOND, Times, as_times

MAX_GAP_S = 2 * 3600.0 + 60.0  # two-hourly estimates are common; the minute allows for a leap second
HOLD_S = 300.0


def saastamoinen(pressure_hpa: ArrayLike, latitude: ArrayLike, height_m: ArrayLike) -> np.ndarray:
    """Zenith hydrostatic delay in metres (Saastamoinen 1972, in the form of Davis et al. 1985).

    0.0022768 p / (1 − 0.00266 cos 2φ − 0.28e-6 h), with the latitude φ in degrees. Arguments broadcast.
    """
    relative_gravity = 1 - 0.00266 * np.cos(2 * np.radians(latitude)) - 0.28e-6 * np.asarray(height_m)
    return 0.0022768 * np.asarray(pressure_hpa) / relative_gravity


def standard_pressure(height_m: ArrayLike) -> np.ndarray:
    """Pressure in hPa of the ICAO standard atmosphere, up to 11 km."""
    return pressure_above(STANDARD_PRESSURE_HPA, STANDARD_TEMPERATURE_K, height_m)


def pressure_above(pressure_hpa: ArrayLike, temperature_k: ArrayLike, rise_m: ArrayLike) -> np.ndarray:
    """Pressure in hPa at `rise_m` above a barometer and its thermometer, under the standard lapse rate."""
    relative_temperature = 1 - STANDARD_LAPSE_RATE_K_PER_M * np.asarray(rise_m) / np.asarray(temperature_k)
    return np.asarray(pressure_hpa) * relative_temperature**STANDARD_PRESSURE_EXPONENT


def interpolate_series(
    sample_times: np.ndarray, values: np.ndarray, times: np.ndarray, max_gap_s: float = MAX_GAP_S
) -> np.ndarray:
    """Linear interpolation of `values` (n,) at rising `sample_times` (n,) to `times` (t,). NaN samples are skipped.

    Past the ends, and in a gap longer than `max_gap_s`, the nearest value holds for five minutes; then it is NaN.
    """
    known, clock = np.isfinite(values), np.unique(np.concatenate([sample_times, times]))
    keys, wanted = clock.searchsorted(sample_times[known]), clock.searchsorted(times)
    return _interpolated(keys, values[known], wanted, (clock - clock[:1]) / SECOND, max_gap_s)


def measured_times(delays: pd.DataFrame, times: np.ndarray, stations: Sequence[str]) -> np.ndarray:
    """(times, stations): each time itself; but where a station's `zwd_m` is only held, that of its sample."""
    sample_s = (as_times(delays["time"]) - times[0]) / SECOND
    clock = delays[["station", "time"]].assign(seconds=np.where(delays["zwd_m"].notna(), sample_s, np.nan))
    measured_s = interpolate_delays(clock, ["seconds"], times, stations)["seconds"]
    ahead_s = np.nan_to_num(measured_s - ((times - times[0]) / SECOND)[:, None])
    return times[:, None] + np.round(1000 * ahead_s).astype("timedelta64[ms]")


def interpolate_delays(
    delays: pd.DataFrame, columns: Sequence[str], times: Times, stations: Sequence[str]
) -> dict[str, np.ndarray]:
    """Each of `columns` of a table with `station` and `time`, as an array (times, stations). NaN where unknown."""
    wanted, sample_times = as_times(times), as_times(delays["time"])
    samples = delays.reindex(columns=list(columns)).to_numpy(dtype=float)
    numbers = pd.Index(pd.unique(np.asarray(stations, object)))
    of_rows, of_wanted = numbers.get_indexer(delays["station"].astype(str)), numbers.get_indexer(stations)
    clock = np.unique(np.concatenate([sample_times, wanted]))  # so that one number orders by station, then by time
    keys, wanted_keys = (
        of_rows * len(clock) + clock.searchsorted(sample_times),
        of_wanted * len(clock) + clock.searchsorted(wanted)[:, None],
    )
    order = keys.argsort(kind="stable")

    series = {}
    for column, values in zip(columns, samples[order].T, strict=True):
        known = np.isfinite(values)
        series[column] = _interpolated(keys[order][known], values[known], wanted_keys, (clock - clock[:1]) / SECOND)
    return series


def _interpolated(
    keys: np.ndarray, values: np.ndarray, wanted: np.ndarray, clock_s: np.ndarray, max_gap_s: float = MAX_GAP_S
) -> np.ndarray:
    """A key is a station's number times the length of the clock, plus the time's place on it. ``keys`` rise."""
    if not len(keys):
        return np.full(wanted.shape, np.nan)
    following, wanted_s = keys.searchsorted(wanted, side="right"), clock_s[wanted % len(clock_s)]

    def distances_s(places: np.ndarray) -> np.ndarray:
        is_own = (
            (places >= 0)
            & (places < len(keys))
            & (keys.take(places, mode="clip") // len(clock_s) == wanted // len(clock_s))
        )
        return np.where(is_own, abs(clock_s[keys.take(places, mode="clip") % len(clock_s)] - wanted_s), np.inf)

    since_s, until_s = distances_s(following - 1), distances_s(following)
    before, after = values.take(following - 1, mode="clip"), values.take(following, mode="clip")
    is_bridged = since_s + until_s <= max_gap_s
    shares = np.divide(since_s, since_s + until_s, out=np.zeros(wanted.shape), where=is_bridged)
    held = np.where(np.minimum(since_s, until_s) <= HOLD_S, np.where(since_s < until_s, before, after), np.nan)
    return np.where(is_bridged, before + shares * (after - before), held)
