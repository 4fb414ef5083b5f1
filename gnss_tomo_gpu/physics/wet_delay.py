"""The wet part of zenith delays that come as totals."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.notices import warn, withheld
from gnss_tomo_gpu.physics.columns import require_columns
from gnss_tomo_gpu.physics.constants import STANDARD_LAPSE_RATE_K_PER_M, STANDARD_TEMPERATURE_K, WET_SCALE_HEIGHT_M
from gnss_tomo_gpu.physics.geoid import Geoid, geoid_heights_m
from gnss_tomo_gpu.physics.station_names import match_names, named_as
from gnss_tomo_gpu.physics.time import as_times
from gnss_tomo_gpu.physics.vmf_grid import interpolate_vmf
from gnss_tomo_gpu.physics.zenith import (
    interpolate_delays,
    interpolate_series,
    pressure_above,
    saastamoinen,
    standard_pressure,
)
from gnss_tomo_gpu.physics.zhd_sigmas import ZhdSource

_TRIAL_GRID_HEIGHTS_M = np.arange(-500.0, 6501.0, 250.0)


def zenith_wet_delays(
    delays: pd.DataFrame,
    sites: pd.DataFrame,
    vmf: pd.DataFrame | None = None,
    met: pd.DataFrame | None = None,
    geoid: Geoid = None,
) -> np.ndarray:
    """The zenith wet delay in metres of each row of `delays`.

    It is the row's `zwd_m`, or else `ztd_m` less a ZHD. That comes from the row's `zhd_m`, its `pressure_hPa`,
    the station's barometer in `met`, the VMF grid or a standard atmosphere, in that order. `sites` has `latitude`,
    `longitude` and ellipsoidal `height_m`, indexed by station. Only the standard atmosphere needs the `geoid`.
    """
    return split_delays(delays, sites, vmf, met, geoid).wet_m


class WetDelays(NamedTuple):
    """For each row of a table of delays."""

    wet_m: np.ndarray
    zhd_sources: np.ndarray  # `ZhdSource` values


def split_delays(
    delays: pd.DataFrame, sites: pd.DataFrame, vmf: pd.DataFrame | None, met: pd.DataFrame | None, geoid: Geoid
) -> WetDelays:
    """As `zenith_wet_delays`, with where each hydrostatic part came from."""
    if "zwd_m" not in delays and "ztd_m" not in delays:
        raise InputError("the delay table needs a column zwd_m or ztd_m")
    total_m, dry_m, wet_m = delays.reindex(columns=["ztd_m", "zhd_m", "zwd_m"]).to_numpy(dtype=float, copy=True).T
    sources = np.where(np.isnan(total_m) & np.isnan(dry_m), ZhdSource.NONE, ZhdSource.PRODUCT)
    wet_m = np.where(np.isnan(wet_m), total_m - dry_m, wet_m)
    ways: list[tuple[ZhdSource, Callable[[pd.DataFrame, pd.DataFrame], np.ndarray]]] = [
        (ZhdSource.BAROMETER, _zhd_from_own_pressure),
        (ZhdSource.BAROMETER, partial(_zhd_from_met, met=met)),
        (ZhdSource.VMF, partial(_zhd_from_vmf, vmf=vmf)),
        (ZhdSource.STANDARD_ATMOSPHERE, partial(_zhd_from_standard_atmosphere, geoid=geoid)),
    ]
    for source, dry_from in ways:
        if (rows := np.flatnonzero(np.isnan(wet_m) & np.isfinite(total_m))).size:
            wet_m[rows] = total_m[rows] - dry_from(delays.iloc[rows], sites)
            sources[rows] = source
    return WetDelays(wet_m, sources)


class DryParts(NamedTuple):
    """ZHDs (times, stations). NaN is unknown."""

    taken_m: np.ndarray  # off the total
    assumed_m: np.ndarray  # what would have been, without the barometers
    barometer_m: np.ndarray
    is_products: np.ndarray  # whether the product itself gave it


def dry_parts(
    delays: pd.DataFrame,
    wet_m: np.ndarray,
    sites: pd.DataFrame,
    times: np.ndarray,
    vmf: pd.DataFrame | None,
    met: pd.DataFrame | None,
    geoid: Geoid,
) -> DryParts:
    """Of `delays` from which `zenith_wet_delays` made `wet_m`, at some times, for each of the `sites`."""
    total_m = delays["ztd_m"].to_numpy(float)
    is_products = delays[["zwd_m", "zhd_m"]].notna().any(axis=1).to_numpy()
    barometer_m = _zhd_from_met(delays, sites, met)
    if delays["pressure_hPa"].notna().any():
        # Beside a product's own ZHD, its pressure is only what that was made from, and often a model's.
        own_m = _zhd_from_own_pressure(delays, sites)
        barometer_m = np.where(is_products | np.isnan(own_m), barometer_m, own_m)
    taken_m = total_m - wet_m
    assumed_m = taken_m.copy()
    if (rows := np.flatnonzero(~is_products & np.isfinite(barometer_m))).size:
        with withheld():  # they are of delays that are not used
            totals = delays.iloc[rows][["station", "time", "ztd_m"]]
            assumed_m[rows] = total_m[rows] - zenith_wet_delays(totals, sites, vmf, None, geoid)
    columns = DryParts(taken_m, assumed_m, barometer_m, is_products)._asdict()
    table = delays[["station", "time"]].assign(**columns)
    series = DryParts(**interpolate_delays(table, list(columns), times, list(sites.index)))
    return series._replace(is_products=series.is_products > 0.5)


def _zhd_from_own_pressure(delays: pd.DataFrame, sites: pd.DataFrame) -> np.ndarray:
    latitude, height_m = sites.loc[delays["station"], ["latitude", "height_m"]].to_numpy().T
    return saastamoinen(np.asarray(delays.get("pressure_hPa", np.nan), dtype=float), latitude, height_m)


def _zhd_from_met(delays: pd.DataFrame, sites: pd.DataFrame, met: pd.DataFrame | None) -> np.ndarray:
    """From the pressure at each row's station, moved to the antenna; NaN where it has no barometer."""
    dry_m, unreduced = np.full(len(delays), np.nan), []
    if met is None:
        return dry_m
    met = named_as(met, sites.index).reindex(columns=["station", "time", "pressure_hPa", "temperature_K", "height_m"])
    met = met.dropna(subset="pressure_hPa").sort_values("time")
    times, rows_of, readings_of = as_times(delays["time"]), *(t.groupby("station").indices for t in (delays, met))
    for name, met_name in match_names(rows_of, readings_of).items():
        readings, rows = met.iloc[readings_of[met_name]], rows_of[name]
        latitude, height_m = sites.loc[name, ["latitude", "height_m"]]
        temperature_k = readings["temperature_K"].fillna(
            STANDARD_TEMPERATURE_K - STANDARD_LAPSE_RATE_K_PER_M * height_m
        )
        pressure_hpa = pressure_above(
            readings["pressure_hPa"], temperature_k, (height_m - readings["height_m"]).fillna(0)
        )
        at_rows_hpa = interpolate_series(as_times(readings["time"]), pressure_hpa, times[rows])
        dry_m[rows] = saastamoinen(at_rows_hpa, latitude, height_m)
        if readings["height_m"].isna().any() and np.isfinite(at_rows_hpa).any():
            unreduced.append(name)
    if unreduced:
        message = f"{len(unreduced)} barometers have no height, so were taken to be at the antenna: "
        warn(message + ", ".join(unreduced))
    return dry_m


def _zhd_from_standard_atmosphere(delays: pd.DataFrame, sites: pd.DataFrame, geoid: Geoid) -> np.ndarray:
    latitude, longitude, height_m = sites.loc[delays["station"], ["latitude", "longitude", "height_m"]].to_numpy().T
    geoid_m = geoid_heights_m(geoid, latitude, longitude)
    message = (
        f"{len(delays)} total delays have no hydrostatic part, so a standard atmosphere gave it; "
        "each 10 hPa of weather puts their wet delay 23 mm out, unless real pressures correct it"
    )
    if unknown := np.isnan(geoid_m).sum():
        message += f". For {unknown} of them the geoid is unknown, which adds 3 mm for each 10 m of it"
    warn(message)
    return _standard_zhd(latitude, height_m - np.nan_to_num(geoid_m))


def _zhd_from_vmf(delays: pd.DataFrame, sites: pd.DataFrame, vmf: pd.DataFrame | None) -> np.ndarray:
    """The grid's ZHD at each row's time and station height; NaN where the grid has none."""
    if vmf is None:
        return np.full(len(delays), np.nan)
    require_columns(vmf, ["zhd_m"], "VMF")
    time_index, times = pd.factorize(as_times(delays["time"]))
    site_index, names = pd.factorize(delays["station"].to_numpy())
    latitudes, longitudes, heights_m = sites.loc[names, ["latitude", "longitude", "height_m"]].to_numpy().T

    def at_rows(grids: pd.DataFrame, column: str) -> np.ndarray:
        return interpolate_vmf(grids, column, times, latitudes, longitudes)[time_index, site_index]

    latitude, height_m = latitudes[site_index], heights_m[site_index]
    if "height_m" in vmf:  # each node is moved by itself, since pressure is not linear in height
        over_standard = vmf["zhd_m"] / _standard_zhd(vmf["latitude"].to_numpy(), vmf["height_m"].to_numpy())
        return at_rows(vmf.assign(zhd_m=over_standard), "zhd_m") * _standard_zhd(latitude, height_m)

    dry_m, wet_m, total_m = at_rows(vmf, "zhd_m"), at_rows(vmf, "zwd_m"), delays["ztd_m"].to_numpy(dtype=float)
    covered, grid_height_m = np.isfinite(dry_m), np.full(len(delays), np.nan)
    for site in np.unique(site_index[covered]):
        rows = covered & (site_index == site)
        means_m = dry_m[rows].mean(), wet_m[rows].mean(), total_m[rows].mean()
        grid_height_m[rows] = _fit_grid_height(latitudes[site], heights_m[site], *means_m)
    if covered.any():
        warn(
            f"{covered.sum()} total delays took their ZHD from a VMF grid that has no height_m, so its heights "
            "were fitted: each station's mean wet delay follows the weather model. Add the grid's orography file"
        )
    return dry_m * _standard_zhd(latitude, height_m) / _standard_zhd(latitude, grid_height_m)


def _fit_grid_height(latitude: float, height_m: float, dry_m: float, wet_m: float, total_m: float) -> float:
    """The height from which the grid's dry and wet delays, moved to the station, add up to its total delay."""
    trials_m = _TRIAL_GRID_HEIGHTS_M
    moved_dry_m = dry_m * _standard_zhd(latitude, height_m) / _standard_zhd(latitude, trials_m)
    moved_wet_m = wet_m * np.exp((trials_m - height_m) / WET_SCALE_HEIGHT_M)
    return float(np.interp(total_m, moved_dry_m + moved_wet_m, trials_m, left=np.nan, right=np.nan))


def _standard_zhd(latitude: np.ndarray | float, height_m: np.ndarray | float) -> np.ndarray:
    return saastamoinen(standard_pressure(height_m), latitude, height_m)
