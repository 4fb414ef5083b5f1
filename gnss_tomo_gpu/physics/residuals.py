"""Post-fit residuals, made ready to add to slants."""

import numpy as np
import pandas as pd

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.notices import warn
from gnss_tomo_gpu.physics.columns import require_columns
from gnss_tomo_gpu.physics.directed_residuals import has_direction
from gnss_tomo_gpu.physics.station_names import match_names
from gnss_tomo_gpu.physics.time import as_times
from gnss_tomo_gpu.physics.zenith import interpolate_series


def clean_residuals(residuals: pd.DataFrame, limit: float = 2.5) -> pd.DataFrame:
    """Drop residuals over ``limit`` standard deviations from their mean, then subtract the mean of the rest.

    Each station, satellite and UTC day of ``time, station, satellite, residual_m`` is cleaned by itself (Ding et
    al. 2018, §2.1). The number dropped is given in a warning.
    """
    require_columns(residuals, ["time", "station", "satellite", "residual_m"], "residual")
    days = as_times(residuals["time"]).astype("datetime64[D]")
    arc = residuals.groupby(["station", "satellite", days], observed=True).ngroup().to_numpy()
    values = residuals["residual_m"].groupby(arc)
    outlier = ((residuals["residual_m"] - values.transform("mean")).abs() > limit * values.transform("std")).to_numpy()
    if outlier.any():
        warn(f"left out {outlier.sum()} residuals beyond {limit:g} sigma")
    kept = residuals[~outlier]
    return kept.assign(residual_m=kept["residual_m"] - kept["residual_m"].groupby(arc[~outlier]).transform("mean"))


def goes_with(residuals: pd.DataFrame, delays: pd.DataFrame) -> np.ndarray:
    """A mask of the residuals whose station has a delay at the time of any of them.

    A station's series is kept or dropped whole, since it is cleaned by the day. Those with directions are one series,
    and those without are another.
    """
    delay_times, residual_times = as_times(delays["time"]), as_times(residuals["time"])
    rows_of = delays.groupby("station", observed=True).indices
    ours = {theirs: own for own, theirs in match_names(rows_of, residuals["station"].unique()).items()}
    is_kept = np.zeros(len(residuals), bool)
    for (name, _), rows in residuals.groupby(["station", has_direction(residuals)], observed=True).indices.items():
        if name in ours:
            sampled = np.sort(delay_times[rows_of[ours[name]]])
            reached = interpolate_series(sampled, np.zeros(len(sampled)), np.unique(residual_times[rows]))
            is_kept[rows] = np.isfinite(reached).any()
    return is_kept


def one_way_residuals(double_differences: pd.DataFrame) -> pd.DataFrame:
    """Undo double differences by the zero-mean assumption (Alber et al. 2000).

    Each row of ``time, station, reference_station, satellite, reference_satellite, residual_m`` holds
    r(station, satellite) − r(reference_station, satellite), less the same for the reference satellite. At each
    time, the residuals of a baseline are taken to average zero over its satellites, and those of a satellite over
    its stations. Returns ``time, station, satellite, residual_m``.
    """
    baseline, pair = ["station", "reference_station"], ["satellite", "reference_satellite"]
    require_columns(double_differences, ["time", *baseline, *pair, "residual_m"], "double-difference")
    table = double_differences.astype(dict.fromkeys(baseline + pair, str))
    if not np.isfinite(table["residual_m"]).all() or any((table[a] == table[b]).any() for a, b in (baseline, pair)):
        raise InputError("a double difference needs a finite residual_m, two stations and two satellites")
    single = _undo_differences(table, ["time", *baseline], pair)
    return _undo_differences(single, ["time", "satellite"], baseline)[["time", "station", "satellite", "residual_m"]]


def _undo_differences(table: pd.DataFrame, within: list[str], between: list[str]) -> pd.DataFrame:
    """Values whose differences are given. The solution of least norm is the one with zero mean."""
    ends, differences, rows = table[between].to_numpy(), table["residual_m"].to_numpy(), []
    for key, members in table.groupby(within).indices.items():
        names, codes = np.unique(ends[members], return_inverse=True)
        first, second = np.eye(len(names))[codes.reshape(-1, 2).T]
        values = np.linalg.lstsq(first - second, differences[members], rcond=1e-10)[0]
        rows += [(*key, name, value) for name, value in zip(names, values, strict=True)]
    return pd.DataFrame(rows, columns=[*within, between[0], "residual_m"])
