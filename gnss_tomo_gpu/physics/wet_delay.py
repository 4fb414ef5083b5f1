"""The wet part of zenith delays that come as totals."""

import warnings

import numpy as np
import pandas as pd

from gnss_tomo_gpu.errors import DataWarning, InputError
from gnss_tomo_gpu.physics.constants import WET_SCALE_HEIGHT_M
from gnss_tomo_gpu.physics.time import as_times
from gnss_tomo_gpu.physics.vmf_grid import interpolate_vmf
from gnss_tomo_gpu.physics.zenith import saastamoinen, standard_pressure

_TRIAL_GRID_HEIGHTS_M = np.arange(-500.0, 6501.0, 250.0)


def zenith_wet_delays(delays: pd.DataFrame, sites: pd.DataFrame, vmf: pd.DataFrame | None = None) -> np.ndarray:
    """The zenith wet delay in metres of each row of `delays`.

    It is the row's `zwd_m`, or else `ztd_m` less a dry part: the row's `zhd_m`, the VMF grid's, or that of a
    standard atmosphere, in that order. `sites` has `latitude`, `longitude` and `height_m`, indexed by station.
    """
    if "zwd_m" not in delays and "ztd_m" not in delays:
        raise InputError("the delay table needs a column zwd_m or ztd_m")
    total_m, dry_m, wet_m = delays.reindex(columns=["ztd_m", "zhd_m", "zwd_m"]).to_numpy(dtype=float, copy=True).T
    wet_m = np.where(np.isnan(wet_m), total_m - dry_m, wet_m)

    rows = np.flatnonzero(np.isnan(wet_m) & np.isfinite(total_m))
    if rows.size and vmf is not None:
        wet_m[rows] = total_m[rows] - _dry_from_vmf(delays.iloc[rows], sites, vmf)
        rows = rows[np.isnan(wet_m[rows])]
    if rows.size:
        latitude, height_m = sites.loc[delays["station"].iloc[rows], ["latitude", "height_m"]].to_numpy().T
        wet_m[rows] = total_m[rows] - _standard_dry(latitude, height_m)
        warnings.warn(
            f"{rows.size} total delays have no dry part, so a standard atmosphere gave it; "
            "each 10 hPa of weather puts their wet delay 23 mm out",
            DataWarning,
            stacklevel=3,
        )
    return wet_m


def _dry_from_vmf(delays: pd.DataFrame, sites: pd.DataFrame, vmf: pd.DataFrame) -> np.ndarray:
    """The grid's dry delay at each row's time and station height; NaN where the grid has none."""
    time_index, times = pd.factorize(as_times(delays["time"]))
    site_index, names = pd.factorize(delays["station"].to_numpy())
    latitudes, longitudes, heights_m = sites.loc[names, ["latitude", "longitude", "height_m"]].to_numpy().T

    def at_rows(column: str) -> np.ndarray:
        return interpolate_vmf(vmf, column, times, latitudes, longitudes)[time_index, site_index]

    dry_m, latitude, height_m = at_rows("zhd_m"), latitudes[site_index], heights_m[site_index]
    covered = np.isfinite(dry_m)
    if "height_m" in vmf:
        grid_height_m = at_rows("height_m")
    else:
        grid_height_m = np.full(len(delays), np.nan)
        wet_m, total_m = at_rows("zwd_m"), delays["ztd_m"].to_numpy(dtype=float)
        for site in np.unique(site_index[covered]):
            rows = covered & (site_index == site)
            means_m = dry_m[rows].mean(), wet_m[rows].mean(), total_m[rows].mean()
            grid_height_m[rows] = _fit_grid_height(latitudes[site], heights_m[site], *means_m)
        if covered.any():
            warnings.warn(
                f"{covered.sum()} total delays took their dry part from a VMF grid that has no height_m, so its "
                "heights were fitted: each station's mean wet delay follows the weather model",
                DataWarning,
                stacklevel=4,
            )
    return dry_m * _standard_dry(latitude, height_m) / _standard_dry(latitude, grid_height_m)


def _fit_grid_height(latitude: float, height_m: float, dry_m: float, wet_m: float, total_m: float) -> float:
    """The height from which the grid's dry and wet delays, moved to the station, add up to its total delay."""
    trials_m = _TRIAL_GRID_HEIGHTS_M
    moved_dry_m = dry_m * _standard_dry(latitude, height_m) / _standard_dry(latitude, trials_m)
    moved_wet_m = wet_m * np.exp((trials_m - height_m) / WET_SCALE_HEIGHT_M)
    return float(np.interp(total_m, moved_dry_m + moved_wet_m, trials_m, left=np.nan, right=np.nan))


def _standard_dry(latitude: np.ndarray | float, height_m: np.ndarray | float) -> np.ndarray:
    return saastamoinen(standard_pressure(height_m), latitude, height_m)
