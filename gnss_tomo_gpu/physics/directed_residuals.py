"""Post-fit residuals that carry their own directions, averaged to the times at which slants are wanted."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from gnss_tomo_gpu.physics.geodesy import angles_from_local
from gnss_tomo_gpu.physics.station_names import match_names
from gnss_tomo_gpu.physics.time import as_times

DIRECTION = ["azimuth_deg", "elevation_deg"]
_LEAST_HOLD = np.timedelta64(5, "m")


class Averaging(NamedTuple):
    """Spans that are centred on each time."""

    width: np.timedelta64  # of the mean
    window: np.timedelta64  # a station with no residual in it falls back on the orbits


class OwnSights(NamedTuple):
    """m rays, by the numbers of their time and station."""

    time: np.ndarray
    site: np.ndarray
    satellite: pd.Categorical
    azimuth_deg: np.ndarray
    elevation_deg: np.ndarray
    residual_m: np.ndarray
    has_own: np.ndarray  # (times, stations)


def has_direction(residuals: pd.DataFrame) -> np.ndarray:
    """A mask of the rows."""
    return residuals.reindex(columns=DIRECTION).notna().all(axis=1).to_numpy()


def own_sights(residuals: pd.DataFrame, times: np.ndarray, stations: pd.Index, averaging: Averaging) -> OwnSights:
    """For each of some rising times, each station's and satellite's mean residual and mean direction."""
    names = pd.Categorical(residuals["station"])
    ours = {theirs: own for own, theirs in match_names(stations, names.categories.astype(str)).items()}
    sites = stations.get_indexer([ours.get(str(name)) for name in names.categories])[names.codes]
    residuals, sites = residuals[sites >= 0], sites[sites >= 0]
    moments, satellites = as_times(residuals["time"]), pd.Categorical(residuals["satellite"])

    # A residual is in the span of the first time whose span ends after it, if that has begun.
    slots = np.minimum(np.searchsorted(times + averaging.width // 2, moments, side="right"), len(times) - 1)
    is_within = (moments >= times[slots] - averaging.width // 2) & (moments < times[slots] + averaging.width // 2)
    azimuth, elevation = np.radians(residuals[DIRECTION].to_numpy(float).T)
    columns = {
        "east": np.cos(elevation) * np.sin(azimuth),
        "north": np.cos(elevation) * np.cos(azimuth),
        "up": np.sin(elevation),
        "residual_m": residuals["residual_m"].to_numpy(float),
    }
    shape = len(times), len(stations), max(len(satellites.categories), 1)
    keys = np.ravel_multi_index((slots, sites, satellites.codes), shape)
    means = pd.DataFrame(columns)[is_within].groupby(keys[is_within]).mean()
    time, site, satellite = np.unravel_index(means.index.to_numpy(np.int64), shape)
    return OwnSights(
        time,
        site,
        pd.Categorical.from_codes(satellite, satellites.categories.astype(str)),
        *angles_from_local(*means[["east", "north", "up"]].to_numpy().T),
        residual_m=means["residual_m"].to_numpy(),
        has_own=_has_any_near(moments, sites, times, len(stations), averaging),
    )


def _has_any_near(
    moments: np.ndarray, sites: np.ndarray, times: np.ndarray, count: int, averaging: Averaging
) -> np.ndarray:
    reach = max(averaging.window // 2, averaging.width // 2, _LEAST_HOLD)
    has_any = np.zeros((len(times), count), bool)
    for site, rows in pd.Series(sites).groupby(sites).indices.items():
        own = np.sort(moments[rows])
        has_any[:, site] = own.searchsorted(times + reach) > own.searchsorted(times - reach)
    return has_any
