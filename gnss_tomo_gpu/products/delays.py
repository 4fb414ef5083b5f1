"""Wet delays along any rays, through a solved field."""

import json
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from gnss_tomo_gpu.compute import checks
from gnss_tomo_gpu.compute.runtime.backend import Backend
from gnss_tomo_gpu.compute.runtime.dispatch import BACKENDS, dispatch
from gnss_tomo_gpu.compute.runtime.work import Work
from gnss_tomo_gpu.compute.shared.integrals import INTEGRAL, IS_CONTINUED, SIGMA, Volume
from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.inversion.rays import PPM
from gnss_tomo_gpu.inversion.stacks import pieces
from gnss_tomo_gpu.inversion.status import WITH_FIELD
from gnss_tomo_gpu.io.files import Paths
from gnss_tomo_gpu.io.results.stored_run import HeldRun, Run, StoredRun
from gnss_tomo_gpu.io.tables.place_table import check_rays
from gnss_tomo_gpu.notices import warn
from gnss_tomo_gpu.physics.geoid import geoid_heights_m
from gnss_tomo_gpu.physics.time import format_time
from gnss_tomo_gpu.physics.weather_model import LONGEST_GAP
from gnss_tomo_gpu.products.places import geoid_of, is_in_region
from gnss_tomo_gpu.products.sampling import is_truth, whole_result
from gnss_tomo_gpu.products.volumes import FIELD, Volumes
from gnss_tomo_gpu.settings import duration

_CPU_S_A_RAY = 4e-7
_BYTES_A_RAY = 200


class Sights(NamedTuple):
    """Arrays (m,) of rays."""

    latitude: np.ndarray
    longitude: np.ndarray
    ground_m: np.ndarray  # of the foot, above sea level
    times: np.ndarray
    azimuth_deg: np.ndarray
    elevation_deg: np.ndarray

    @classmethod
    def of(cls, table: pd.DataFrame, ground_m: np.ndarray) -> "Sights":
        """A table with no direction looks at the zenith."""
        azimuth_deg, elevation_deg = (
            np.broadcast_to(table.get(name, default), len(table))
            for name, default in (("azimuth_deg", 0.0), ("elevation_deg", 90.0))
        )
        latitude, longitude = table["latitude"].to_numpy(), table["longitude"].to_numpy()
        return cls(latitude, longitude, ground_m, table["time"].to_numpy("datetime64[ns]"), azimuth_deg, elevation_deg)


class Delays(NamedTuple):
    """Of some `Sights`."""

    columns: dict[str, np.ndarray]  # swd_m, and sigma_m if the result has errors
    counts: dict[str, int]  # of the rays that have no delay, by cause; and of those that were continued


class _Blend(NamedTuple):
    """Each ray is between two epochs."""

    earlier: np.ndarray  # the position of the first; -1 if the result does not have the ray's time
    share: np.ndarray  # of the second


def predict_delays(result: xr.Dataset | Paths, rays: pd.DataFrame, *, backend: str = "auto") -> pd.DataFrame:
    """The wet delay along each of some rays: 10⁻⁶ ∫ N ds, from its foot to the top of the field.

    Parameters
    ----------
    result : Dataset or paths
        Of any method; or the truth of `simulate`. Files are read a part at a time.
    rays : DataFrame
        ``latitude``, ``longitude``, ellipsoidal ``height_m`` and ``time``, as in a slant table. Without
        ``azimuth_deg`` and ``elevation_deg``, of the satellite as seen from the ground, the rays are vertical.
    backend : "auto", "cpu" or "cuda"

    Returns
    -------
    DataFrame
        That table with ``swd_m``, and ``sigma_m`` if the result has errors; they replace any that it had. Delays are
        linear in time between epochs. One is NaN if its ray has no epoch, starts outside the region, or meets air
        that has no solution. Beyond the mesh, the field's edge is continued. A warning counts all of these, and so
        does ``attrs``: ``rays_without_epoch``, ``rays_outside``, ``rays_without_solution`` and ``rays_continued``.
    """
    run, table = run_of(result), check_rays(rays)
    if (geoid := geoid_of(run.outline)) is None:
        warn("the result's geoid is unknown, so the heights are taken as above sea level")
    geoid_m = geoid_heights_m(geoid or 0.0, table["latitude"].to_numpy(), table["longitude"].to_numpy())
    delays = delays_along(run, Sights.of(table, table["height_m"].to_numpy() - geoid_m), backend)
    warn_of_losses(run.outline, delays.counts, len(table))
    predicted = rays.drop(columns="sigma_m", errors="ignore").assign(**delays.columns)
    predicted.attrs = rays.attrs | delays.counts
    return predicted


def run_of(result: xr.Dataset | Paths) -> Run:
    """A result in memory or in files, or a simulation's truth."""
    if isinstance(result, pd.DataFrame):
        raise InputError("the result comes first: it is what solve or open_result gives, or its files; not a table")
    if not isinstance(result, xr.Dataset):
        return StoredRun(result)
    if is_truth(result):
        result = result if "time" in result.dims else result.expand_dims("time")
        result = result.assign(status=("time", np.full(result.sizes["time"], WITH_FIELD[0])))
    return HeldRun(whole_result(result))


def delays_along(run: Run, sights: Sights, backend: str, variable: str = FIELD) -> Delays:
    """One epoch's field is in memory at a time."""
    checks.choice("backend", backend, BACKENDS)
    epochs, blend = run.outline["time"].to_numpy(), _blend(run.outline, sights.times)
    is_inside = is_in_region(run.outline, sights.latitude, sights.longitude)
    is_inside &= sights.ground_m < float(run.outline["height"][-1])
    is_followed = is_inside & (blend.earlier >= 0)
    order = np.flatnonzero(is_followed)[blend.earlier[is_followed].argsort(kind="stable")]
    groups = np.split(order, blend.earlier[order].searchsorted(np.arange(1, len(epochs))))
    is_needed = np.zeros(len(epochs), bool)
    is_needed[blend.earlier[is_followed]] = is_needed[blend.earlier[is_followed & (blend.share > 0)] + 1] = True

    found, volumes = np.tile(np.where(is_followed, 0.0, np.nan), (3, 1)), None
    for part in run.parts(epochs[is_needed] if len(order) else epochs[:1]):
        volumes = volumes or Volumes(part, variable, sights.elevation_deg.min(initial=90.0))
        for within, position in enumerate(epochs.searchsorted(part["time"]) if len(order) else ()):
            after, before = groups[position], groups[position - 1] if position else order[:0]
            before = before[blend.share[before] > 0]
            rows, weights = np.append(after, before), np.append(1 - blend.share[after], blend.share[before])
            follow = partial(_integrals, volumes, volumes.of(part.isel(time=within)), sights, rows)
            found[:, rows] += weights * dispatch(backend, (), Work(_CPU_S_A_RAY * len(rows), "ray_integrals"), follow)

    is_known = np.isfinite(found[INTEGRAL])
    masks = {
        "rays_without_epoch": blend.earlier < 0,
        "rays_outside": ~is_inside & (blend.earlier >= 0),
        "rays_without_solution": is_followed & ~is_known,
        "rays_continued": is_known & (found[IS_CONTINUED] > 0),
    }
    sigmas = {"sigma_m": found[SIGMA] / PPM} if volumes and volumes.has_sigmas else {}
    return Delays({"swd_m": found[INTEGRAL] / PPM} | sigmas, {name: int(mask.sum()) for name, mask in masks.items()})


def warn_of_losses(outline: xr.Dataset, counts: dict[str, int], total: int) -> None:
    """For the `Delays.counts` of so many rays."""
    first, last = (format_time(time) for time in outline["time"].to_numpy()[[0, -1]])
    faults = {
        "rays_without_epoch": f"have no delay: no solved epoch is near their time; the result spans {first} to {last}",
        "rays_outside": "have no delay: they start outside the result's region, or at an unknown height",
        "rays_without_solution": "have no delay: they meet air for which the method has no solution",
        "rays_continued": "pass the side or the bottom of the field, whose edge is continued there",
    }
    for name, count in counts.items():
        if count:
            warn(f"{count:,} of {total:,} rays {faults[name]}")


def _integrals(volumes: Volumes, volume: Volume, sights: Sights, rows: np.ndarray, run: Backend) -> np.ndarray:
    held = volume.on(run.put)

    def follow(piece: slice) -> np.ndarray:
        own = rows[piece]
        places = np.array([sights.latitude[own], sights.longitude[own], sights.ground_m[own]])
        return run.integrate(volumes.rays(places, sights.azimuth_deg[own], sights.elevation_deg[own]), held)

    return np.hstack(run.map(follow, pieces(run, len(rows), _BYTES_A_RAY)))


def _blend(outline: xr.Dataset, times: np.ndarray) -> _Blend:
    """Past the ends, and in a long gap or beside a failed epoch, an epoch stands for its own window."""
    epochs, has_field = outline["time"].to_numpy(), np.isin(outline["status"], WITH_FIELD)
    settings = json.loads(outline.attrs.get("settings", "{}"))
    step, window = (np.timedelta64(duration(name, settings.get(name) or "1h")) for name in ("step", "window"))
    following = epochs.searchsorted(times, side="right")
    earlier, later = np.maximum(following - 1, 0), np.minimum(following, len(epochs) - 1)
    elapsed, gap = times - epochs[earlier], epochs[later] - epochs[earlier]
    is_between = has_field[earlier] & has_field[later] & (earlier < later) & (gap <= max(step, LONGEST_GAP))
    takes_later = has_field[later] & (~has_field[earlier] | (2 * elapsed > gap))
    nearest = np.where(takes_later, later, earlier)
    is_held = has_field[nearest] & (abs(times - epochs[nearest]) <= window // 2)
    share = np.divide(elapsed, gap, out=np.zeros(len(times)), where=is_between)
    return _Blend(np.where(is_between, earlier, np.where(is_held, nearest, -1)), share)
