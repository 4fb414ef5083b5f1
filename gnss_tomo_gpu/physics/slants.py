"""Slant wet delays mapped from zenith delays, gradients and orbits."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.notices import warn
from gnss_tomo_gpu.physics.columns import require_columns
from gnss_tomo_gpu.physics.convergence import CONVERGED_M, converged_delays
from gnss_tomo_gpu.physics.directed_residuals import Averaging, OwnSights, has_direction, own_sights
from gnss_tomo_gpu.physics.geodesy import angles_from_local, ecef_from_geodetic, local_axes
from gnss_tomo_gpu.physics.geoid import Geoid
from gnss_tomo_gpu.physics.mapping import (
    Coefficients,
    chen_herring_gradient,
    continued_fraction,
    cotangent_gradient,
    gmf_wet_coefficients,
    niell_wet_coefficients,
)
from gnss_tomo_gpu.physics.nominal_sky import NominalSky
from gnss_tomo_gpu.physics.orbits import Orbits
from gnss_tomo_gpu.physics.station_names import match_names
from gnss_tomo_gpu.physics.station_places import POSITION, warn_of_conflicts
from gnss_tomo_gpu.physics.time import SECOND, Times, as_times
from gnss_tomo_gpu.physics.vmf_grid import function_of, wet_coefficients
from gnss_tomo_gpu.physics.wet_delay import zenith_wet_delays
from gnss_tomo_gpu.physics.zenith import interpolate_delays

MAPPINGS = ("niell", "vmf1", "vmf3", "gmf")
GRADIENT_MAPPINGS = ("chen-herring", "cotangent")
RESIDUAL_TOLERANCE = pd.Timedelta(30, "s")  # a residual stamped on a round GPS time still finds its UTC epoch
USUAL_AVERAGING = 300 * SECOND.astype("timedelta64[ns]")  # a satellite moves by 2.5° in it

_GRADIENT_COLUMNS = ["gradient_north_m", "gradient_east_m"]
_SERIES_COLUMNS = ["zwd_m", "ztd_sigma_m", *_GRADIENT_COLUMNS]
_USUAL_SIGMA_M = 0.001
_SIGHTS_PER_BLOCK = 100_000  # keeps the working arrays in the cache


class _Sights(NamedTuple):
    """m rays, by the numbers of their time and station."""

    time: np.ndarray
    site: np.ndarray
    satellite: pd.Categorical
    azimuth_deg: np.ndarray
    elevation_deg: np.ndarray
    residual_m: np.ndarray | None = None  # NaN where the direction is not the residual's own


def slants_from_zenith(
    delays: pd.DataFrame,
    orbits: pd.DataFrame | Orbits | NominalSky | None,
    times: Times,
    *,
    stations: pd.DataFrame | None = None,
    vmf: pd.DataFrame | None = None,
    met: pd.DataFrame | None = None,
    mapping: str = "niell",
    gradient_mapping: str = "chen-herring",
    cutoff_deg: float = 10.0,
    residuals: pd.DataFrame | None = None,
    averaging: Averaging | None = None,
    geoid: Geoid = None,
) -> pd.DataFrame:
    """One slant wet delay for each time, station and satellite at or above `cutoff_deg`.

    swd = m_w(e) ZWD + m_g(e) (G_north cos a + G_east sin a) + residual, at elevation e and azimuth a.

    `delays`, `orbits`, `stations`, `vmf`, `met` and `residuals` are tables as the readers return them. A station that
    is not in `stations` needs its position in `delays`. `times` are UTC; one with no delays or no orbits gives no
    rows. `mapping` is "niell", "vmf1", "vmf3" or "gmf". `gradient_mapping` is "chen-herring" or "cotangent", for the
    delays that have none in a column of that name. `geoid`, in metres or as `physics.geoid.egm96()`, matters only to
    total delays whose hydrostatic part must come from the standard atmosphere.

    Residuals that have a direction give their station's rays, and `orbits` may then be None. They are averaged over
    the shortest step between the times, up to five minutes, unless `averaging` says otherwise.

    Returns `time, station, satellite, latitude, longitude, height_m, azimuth_deg, elevation_deg, swd_m`, sorted by
    the first three, and `sigma_m` (the zenith sigma times m_w) when the delays have `ztd_sigma_m`.
    """
    _check_options(mapping, gradient_mapping, cutoff_deg, vmf)
    require_columns(delays, ["station", "time"], "delay")
    is_directed = np.zeros(0, bool) if residuals is None else has_direction(residuals)
    if orbits is None and not (is_directed.all() and is_directed.any()):
        raise InputError("slants need orbits, or residuals that all have an azimuth_deg and an elevation_deg")
    satellites = orbits if isinstance(orbits, Orbits | NominalSky | None) else Orbits(orbits)
    times = np.unique(as_times(times))
    delays = delays.assign(station=delays["station"].astype(str))
    sites = locate_stations(delays, stations)
    delays = delays[delays["station"].isin(sites.index)]
    delays = delays.assign(zwd_m=zenith_wet_delays(delays, sites, vmf, met, geoid))
    zenith = converged_delays(delays, _SERIES_COLUMNS, times, list(sites.index))
    is_cotangent = _is_cotangent(delays, gradient_mapping, times, sites)

    observed = np.isfinite(zenith["zwd_m"])
    a, b, c = (np.broadcast_to(values, observed.shape) for values in _wet_coefficients(mapping, times, sites, vmf))
    if uncovered := np.count_nonzero(observed & np.isnan(a)):
        warn(f"left out {uncovered} station epochs that the VMF grids do not cover")
    observed &= np.isfinite(a)

    directed = residuals[is_directed] if residuals is not None and is_directed.any() else None
    sights = _all_sights(satellites, directed, times, sites, observed, cutoff_deg, averaging)
    time, site, satellite, azimuth_deg, elevation_deg, _ = sights
    station_epoch = time * len(sites) + site

    def at_rays(values: np.ndarray) -> np.ndarray:
        return values.ravel()[station_epoch]

    wet = continued_fraction(np.sin(np.radians(elevation_deg)), (at_rays(a), at_rays(b), at_rays(c)))
    north_m, east_m = np.nan_to_num(zenith["gradient_north_m"]), np.nan_to_num(zenith["gradient_east_m"])
    tilt_m = at_rays(np.hypot(north_m, east_m)) * np.cos(np.radians(azimuth_deg) - at_rays(np.arctan2(east_m, north_m)))
    gradient = chen_herring_gradient(elevation_deg)
    if is_cotangent.any():
        gradient = np.where(at_rays(is_cotangent), cotangent_gradient(elevation_deg, wet), gradient)

    slants = pd.DataFrame(
        {
            "time": times[time],
            "station": pd.Categorical.from_codes(site, sites.index),
            "satellite": satellite,
            **{name: sites[name].to_numpy()[site] for name in POSITION},
            "azimuth_deg": azimuth_deg,
            "elevation_deg": elevation_deg,
            "swd_m": wet * at_rays(zenith["zwd_m"]) + gradient * tilt_m,
        },
        copy=False,
    )
    if "ztd_sigma_m" in delays and delays["ztd_sigma_m"].notna().any():
        slants["sigma_m"] = wet * at_rays(_fill_sigmas(zenith["ztd_sigma_m"], observed))
    if residuals is not None:
        slants["swd_m"] += _residuals_m(slants, sights, residuals[~is_directed])
    return slants


def _is_cotangent(delays: pd.DataFrame, default: str, times: np.ndarray, sites: pd.DataFrame) -> np.ndarray:
    """(times, stations): whose gradients go with that mapping."""
    if "gradient_mapping" not in delays:
        return np.full((len(times), len(sites)), default == "cotangent")
    flags = delays.assign(flag=delays["gradient_mapping"].astype(object).fillna(default) == "cotangent")
    return interpolate_delays(flags, ["flag"], times, list(sites.index))["flag"] > 0.5


def _averaging_between(times: np.ndarray) -> Averaging:
    width = np.diff(times).min(initial=USUAL_AVERAGING)
    return Averaging(width, window=width)


def _with_own(others: _Sights | None, own: OwnSights, kept: np.ndarray) -> _Sights:
    """In order of time, station and satellite."""
    parts = [_Sights._make(getattr(own, name)[kept] for name in _Sights._fields)]
    if others is not None:
        parts.append(others._replace(residual_m=np.full(len(others.time), np.nan)))
    table = pd.concat([pd.DataFrame(part._asdict()) for part in parts]).astype({"satellite": str})
    table = table.astype({"satellite": "category"}).sort_values(["time", "site", "satellite"])
    return _Sights._make(table[name].array if name == "satellite" else table[name].to_numpy() for name in table)


def _residuals_m(slants: pd.DataFrame, sights: _Sights, undirected: pd.DataFrame) -> np.ndarray:
    """Zero for a slant that has none."""
    found_m = np.full(len(slants), np.nan) if sights.residual_m is None else sights.residual_m.copy()
    if len(undirected):
        found_m = np.where(np.isnan(found_m), _matching_residuals(slants, undirected), found_m)
    if unmatched := np.isnan(found_m).sum():
        warn(f"{unmatched} of {len(slants)} slants have no residual to add")
    return np.nan_to_num(found_m)


def zenith_slants(delays: pd.DataFrame, sites: pd.DataFrame, times: np.ndarray) -> pd.DataFrame:
    """Each station's wet delay at some times, as a slant at 90° with the columns of its two gradients.

    `delays` have `zwd_m`, and `sites` are as `locate_stations` gives them.
    """
    zenith = converged_delays(delays, _SERIES_COLUMNS, times, sites.index.tolist())
    observed = np.isfinite(zenith["zwd_m"])
    time, site = observed.nonzero()
    columns = {
        "time": times[time],
        "station": pd.Categorical.from_codes(site, sites.index),
        **{name: sites[name].to_numpy()[site] for name in POSITION},
        "azimuth_deg": 0.0,
        "elevation_deg": 90.0,
        "swd_m": zenith["zwd_m"][observed],
        **{name: zenith[name][observed] for name in _GRADIENT_COLUMNS},
    }
    if delays["ztd_sigma_m"].notna().any():
        columns["sigma_m"] = _fill_sigmas(zenith["ztd_sigma_m"], observed)[observed]
    return pd.DataFrame(columns)


def with_gradients_marked(slants: pd.DataFrame, delays: pd.DataFrame, times: np.ndarray) -> pd.DataFrame:
    """Slants that were mapped at rising times, with `lacks_gradients` where zeros stood in for unknown ones."""
    if delays[_GRADIENT_COLUMNS].notna().all(axis=None):
        return slants
    stations = slants["station"].cat
    north_m, east_m = interpolate_delays(delays, _GRADIENT_COLUMNS, times, list(stations.categories)).values()
    return slants.assign(lacks_gradients=np.isnan(north_m + east_m)[times.searchsorted(slants["time"]), stations.codes])


def _all_sights(
    satellites: Orbits | NominalSky | None,
    directed: pd.DataFrame | None,
    times: np.ndarray,
    sites: pd.DataFrame,
    observed: np.ndarray,
    cutoff_deg: float,
    averaging: Averaging | None,
) -> _Sights:
    """Those of the residuals that have a direction; and for the other stations, those of the satellites."""
    if directed is None:
        assert satellites is not None
        return _sights(satellites, times, sites, observed, cutoff_deg)
    own = own_sights(directed, times, sites.index, averaging or _averaging_between(times))
    others = None if satellites is None else _sights(satellites, times, sites, observed & ~own.has_own, cutoff_deg)
    return _with_own(others, own, observed[own.time, own.site] & (own.elevation_deg >= cutoff_deg))


def _check_options(mapping: str, gradient_mapping: str, cutoff_deg: float, vmf: pd.DataFrame | None) -> None:
    if mapping not in MAPPINGS:
        raise InputError(f"mapping must be one of {', '.join(MAPPINGS)}, not {mapping!r}")
    if gradient_mapping not in GRADIENT_MAPPINGS:
        raise InputError(f"gradient_mapping must be one of {', '.join(GRADIENT_MAPPINGS)}, not {gradient_mapping!r}")
    if mapping.startswith("vmf") and vmf is None:
        raise InputError(
            f"the {mapping} mapping needs {mapping.upper()} grids: give them, or use the niell or gmf mapping"
        )
    if mapping.startswith("vmf") and vmf is not None and (theirs := function_of(vmf)) != mapping:
        raise InputError(
            f"the grids are {theirs.upper()}, whose coefficients do not fit {mapping}: use the {theirs} mapping"
        )
    if not 0 < cutoff_deg < 90:
        raise InputError(f"the elevation cut-off must lie between 0 and 90 degrees, not {cutoff_deg}")


def locate_stations(delays: pd.DataFrame, stations: pd.DataFrame | None) -> pd.DataFrame:
    """The positions of the stations with delays, indexed by sorted name: from `stations`, or else from `delays`."""
    names = sorted(delays["station"].unique())
    sites = _last_positions(delays)
    if stations is None and sites.empty:
        raise InputError("the delays hold no station coordinates: give the stations too, or PRIDE's pos or kin files")
    sites = sites.reindex(names)
    if stations is not None:
        require_columns(stations, ["station", *POSITION], "station")
        listed = _last_positions(stations)
        matches = match_names(names, listed.index)
        own = sites.copy()
        sites.loc[list(matches)] = listed.loc[list(matches.values())].to_numpy()
        both = pd.concat([own, sites]).rename_axis("station").reset_index()
        warn_of_conflicts(both, "took the second, which is that of the station list, in place of the delays' own")
    if (unknown := sites.index[sites["latitude"].isna()]).size:
        listing = ", ".join(unknown)
        if unknown.size == len(sites):
            raise InputError(f"none of the stations with delays has coordinates: {listing}")
        warn(f"left out {unknown.size} stations with no coordinates: {listing}")
    return sites.dropna().rename_axis(None)


def _last_positions(table: pd.DataFrame) -> pd.DataFrame:
    placed = table.reindex(columns=["station", *POSITION]).dropna().drop_duplicates("station", keep="last")
    return placed[POSITION].astype(float).set_axis(placed["station"].astype(str))


def _wet_coefficients(mapping: str, times: np.ndarray, sites: pd.DataFrame, vmf: pd.DataFrame | None) -> Coefficients:
    """Coefficients that broadcast to (times, stations): they do not depend on the satellite."""
    latitude, longitude = sites["latitude"].to_numpy(), sites["longitude"].to_numpy()
    if mapping.startswith("vmf"):
        return wet_coefficients(vmf, times, latitude, longitude)
    if mapping == "gmf":
        return gmf_wet_coefficients(latitude, longitude, times[:, None])
    return niell_wet_coefficients(latitude)


def _sights(
    orbits: Orbits | NominalSky, times: np.ndarray, sites: pd.DataFrame, observed: np.ndarray, cutoff_deg: float
) -> _Sights:
    """Those of the visible satellites."""
    latitude, longitude, height_m = sites[POSITION].to_numpy().T
    axes = local_axes(latitude, longitude).swapaxes(0, 1)
    origins_m = np.einsum("isj,sj->is", axes, ecef_from_geodetic(latitude, longitude, height_m))
    satellites_m = orbits.positions(times).swapaxes(1, 2)
    least_slope_squared = np.tan(np.radians(cutoff_deg)) ** 2

    blocks = []
    step = max(1, _SIGHTS_PER_BLOCK // max(1, len(sites) * orbits.satellites.size))
    for start in range(0, max(times.size, 1), step):
        block = slice(start, start + step)
        east, north, up = axes[:, None] @ satellites_m[block] - origins_m[:, None, :, None]
        visible = observed[block, :, None] & (up > 0) & (up**2 >= least_slope_squared * (east**2 + north**2))
        indices = np.array(np.nonzero(visible))
        indices[0] += start
        blocks.append((indices, *angles_from_local(east[visible], north[visible], up[visible])))
    indices, azimuth_deg, elevation_deg = (np.concatenate(parts, axis=-1) for parts in zip(*blocks, strict=True))
    time, site, satellite = indices
    return _Sights(time, site, pd.Categorical.from_codes(satellite, orbits.satellites), azimuth_deg, elevation_deg)


def _fill_sigmas(sigma_m: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """With the median of the other stations at that time, so that the span does not matter; but as converged."""
    missing = observed & np.isnan(sigma_m)
    if not missing.any():
        return sigma_m
    warn(f"{missing.sum()} station epochs have no sigma and took the median")
    medians_m = pd.DataFrame(sigma_m).median(axis=1).fillna(_USUAL_SIGMA_M).clip(upper=CONVERGED_M)
    return np.where(missing, medians_m.to_numpy()[:, None], sigma_m)


def _matching_residuals(slants: pd.DataFrame, residuals: pd.DataFrame) -> np.ndarray:
    """For each slant, the residual of its station and satellite that is nearest in time; NaN if there is none."""
    require_columns(residuals, ["time", "station", "satellite", "residual_m"], "residual")
    pair = ["station", "satellite"]
    residual_names = residuals["station"].astype(str)
    matches = match_names(slants["station"].cat.categories, residual_names.unique())
    residuals = residuals.assign(station=residual_names.map({theirs: ours for ours, theirs in matches.items()}))
    rays = pd.DataFrame({"time": slants["time"], **{name: slants[name].cat.codes.astype(np.int64) for name in pair}})
    candidates = pd.DataFrame(
        {
            "time": as_times(residuals["time"]),
            "residual_m": residuals["residual_m"].to_numpy(dtype=float),
            **{name: slants[name].cat.categories.get_indexer(residuals[name].astype(str)) for name in pair},
        }
    )
    candidates = candidates.dropna().sort_values("time")
    matched = pd.merge_asof(rays, candidates, on="time", by=pair, direction="nearest", tolerance=RESIDUAL_TOLERANCE)
    return matched["residual_m"].to_numpy()
