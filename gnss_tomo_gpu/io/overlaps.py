"""The rules for rows that repeat, within a file or between files."""

import numpy as np
import pandas as pd

from gnss_tomo_gpu.notices import warn
from gnss_tomo_gpu.physics.convergence import CONVERGED_M, is_displaced
from gnss_tomo_gpu.physics.station_places import warn_of_conflicts, with_one_site_each
from gnss_tomo_gpu.physics.time import SECOND


def keep_newest(table: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """The last row for each value of `keys`, sorted by them. `table` runs from the oldest file to the newest."""
    codes = [pd.factorize(table[key], sort=True)[0] for key in keys]
    numbers = np.ravel_multi_index(codes, [code.max(initial=0) + 1 for code in codes])
    order = numbers.argsort(kind="stable")
    is_last = np.diff(numbers[order], append=-1) != 0
    return table.take(order[is_last]).reset_index(drop=True)


def merge_stations(table: pd.DataFrame) -> pd.DataFrame:
    """The newest position of each station, with a warning if an older one lies elsewhere."""
    warn_of_conflicts(table, "took the second, which is the newer")
    return keep_newest(table, ["station"])


def merge_delays(table: pd.DataFrame) -> pd.DataFrame:
    """The newest delay of each station and time, unless an older one has clearly converged better."""
    table, keys = with_one_site_each(table), ["station", "time"]
    warn_of_conflicts(table, "took the second, which is the newer")
    if (table["ztd_sigma_m"] > CONVERGED_M).any():
        least_m = table.fillna({"ztd_sigma_m": CONVERGED_M}).groupby(keys)["ztd_sigma_m"].transform("min")
        table = table[~is_displaced(table["ztd_sigma_m"].to_numpy(), least_m.to_numpy())]
    return keep_newest(table, keys)


def merge_orbits(table: pd.DataFrame) -> pd.DataFrame:
    """One track for each satellite: observed positions beat predicted ones, then a higher `file_rank` wins.

    A sample also gives way to a better one within half of that one's `step_s`. Otherwise files with different
    sampling would interleave, and a polynomial through them would magnify their disagreement.
    """
    merit = table["file_rank"].to_numpy() + np.where(table["predicted"], 0, table["file_rank"].max() + 1)
    satellite = pd.factorize(table["satellite"], sort=True)[0]
    times, reach_s = table["time"].to_numpy(), table["step_s"].to_numpy() / 2
    kept = np.lexsort((merit, times, satellite))
    while kept.size:
        earlier, later = kept[:-1], kept[1:]
        apart_s = np.where(satellite[earlier] == satellite[later], (times[later] - times[earlier]) / SECOND, np.inf)
        beaten = np.append((apart_s == 0) | ((merit[later] > merit[earlier]) & (apart_s <= reach_s[later])), False)
        beaten[1:] |= (merit[earlier] > merit[later]) & (apart_s <= reach_s[earlier])
        if not beaten.any():
            break
        kept = kept[~beaten]
    kept = kept[np.argsort(times[kept], kind="stable")]
    return table[["time", "satellite", "x_m", "y_m", "z_m"]].iloc[kept].reset_index(drop=True)


def sort_rays(table: pd.DataFrame, what: str) -> pd.DataFrame:
    """Rows sorted by time, station and satellite, with categorical names and without exact repeats."""
    keys = ["time", "station", "satellite"]
    if uncoded := [name for name in keys[1:] if not isinstance(table[name].dtype, pd.CategoricalDtype)]:
        table = table.astype(dict.fromkeys(uncoded, "category"))
    table = table.reset_index(drop=True)
    times, stations, satellites = table["time"].to_numpy(), table["station"].array, table["satellite"].array
    pair = stations.codes.astype(np.int64) * len(satellites.categories) + satellites.codes
    if np.all((times[1:] > times[:-1]) | ((times[1:] == times[:-1]) & (pair[1:] > pair[:-1]))):
        return table

    order = np.lexsort((pair, times))
    table, times, pair = table.iloc[order], times[order], pair[order]
    if np.any((times[1:] == times[:-1]) & (pair[1:] == pair[:-1])):
        table = _without_repeats(table, what)
        if rivals := table.duplicated(keys).sum():
            warn(f"kept {rivals} {what} that share their time, station and satellite with a different row")
    return table.reset_index(drop=True)


def sort_levels(table: pd.DataFrame) -> pd.DataFrame:
    """Sounding levels sorted by station, time and height, without exact repeats."""
    return _without_repeats(table, "sounding levels").sort_values(["station", "time", "height_m"], ignore_index=True)


def _without_repeats(table: pd.DataFrame, what: str) -> pd.DataFrame:
    repeated = table.duplicated().to_numpy()
    if repeated.any():
        warn(f"left out {repeated.sum()} {what} that repeat another row exactly")
    return table[~repeated]
