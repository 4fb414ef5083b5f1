"""Pair a result with soundings or a weather model, as a table of samples.

Its columns are ``time, profile, site, height_m, depth_m, crossed``; ``reference``, ``solution``, ``first_guess`` and
``sigma``, with the suffixes ``_ppm`` and ``_g_m3``; and ``water_sigma_mm``, of the whole column. Those of soundings
have their site's ``latitude`` and ``longitude`` too. Where the result lacks a solution or a sigma, it is NaN.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from scipy.interpolate import RegularGridInterpolator

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.inversion.priors import LONGEST_GAP_M, sounding_refractivity, unbroken_runs
from gnss_tomo_gpu.inversion.status import WITH_FIELD
from gnss_tomo_gpu.mesh.field import plane_depths
from gnss_tomo_gpu.mesh.storage import VOLUME, stored
from gnss_tomo_gpu.notices import warn
from gnss_tomo_gpu.physics.projection import longitude_near
from gnss_tomo_gpu.physics.refractivity import density_from_refractivity
from gnss_tomo_gpu.physics.weather_model import WeatherModel
from gnss_tomo_gpu.products.quantities import WATER_SIGMA, likely_ground_m, temperature_k

LAUNCH_TOLERANCE = np.timedelta64(1, "h")
SOUNDING_STEP_M = 50.0
MOST_MODEL_SAMPLES = 5_000_000
_FIELDS = "wet_refractivity", "wet_refractivity_first_guess", "ray_coverage"


def match_soundings(result: xr.Dataset, soundings: pd.DataFrame) -> pd.DataFrame:
    """Samples every 50 m of each sounding in the region that was launched within an hour of a solved epoch."""
    solved, tables = _solved(result), []
    unmatched = gapped = 0
    times, axes = solved["time"].to_numpy(), [solved[axis].to_numpy() for axis in ("latitude", "longitude", "height")]
    for number, ((site, launch), levels) in enumerate(soundings.groupby(["station", "time"], observed=True)):
        nearest = np.argmin(abs(times - launch.to_datetime64()))
        place = levels["latitude"].iloc[0], float(longitude_near(levels["longitude"].iloc[0], axes[1].mean()))
        on_grid = all(axis[0] <= value <= axis[-1] for axis, value in zip(axes, place, strict=False))
        if not on_grid or abs(times[nearest] - launch.to_datetime64()) > LAUNCH_TOLERANCE:
            unmatched += 1
            continue
        epoch, measured_m = solved.isel(time=nearest), levels["height_m"].to_numpy()
        heights = np.arange(-1000 + SOUNDING_STEP_M / 2, axes[2][-1], SOUNDING_STEP_M)
        runs = [measured_m[run] for run in unbroken_runs(measured_m)]
        gapped += len(runs) > 1
        measured = np.logical_or.reduce([(heights > run[0]) & (heights < run[-1]) for run in runs])
        heights = heights[measured & (heights > axes[2][0])]
        fields = np.stack([field.transpose("latitude", "longitude", "height") for field in _fields(epoch)], axis=-1)
        column = RegularGridInterpolator(axes[:2], fields)([place])[0]
        estimates = [np.interp(heights, axes[2], values) for values in column.T]
        reference = [
            np.interp(heights, measured_m, values)
            for values in (sounding_refractivity(levels), levels["temperature_K"])
        ]
        samples = _samples(epoch, number, str(site), heights, SOUNDING_STEP_M, estimates, reference)
        tables.append(samples.assign(latitude=place[0], longitude=place[1]))
    if gapped:
        message = f"{gapped} soundings have a gap of over {LONGEST_GAP_M:g} m in their humidity"
        warn(f"{message}; nothing is compared inside it")
    if unmatched and tables:
        warn(f"left out {unmatched} soundings outside the region or over 1 h from a solved epoch")
    for name, role in {"prior_sites": "the prior", "profile_sites": "profiles"}.items():
        given = {site for sites in np.asarray(solved.get(name, [])) for site in str(sites).split(", ")}
        if both := ", ".join(sorted(given & set(soundings["station"].astype(str)))):
            warn(f"the score is not independent: {both} also gave {role}")
    return _joined(tables, "no sounding has measured levels in the region and within an hour of a solved epoch")


def sampling_grid(result: xr.Dataset, most_samples: float = MOST_MODEL_SAMPLES) -> xr.Dataset:
    """A result's solved epochs. A long or large one is thinned horizontally."""
    solved = _solved(result)
    stride = int(np.ceil(np.sqrt(stored(solved, "wet_refractivity").size / most_samples)))
    return solved.isel(latitude=slice(None, None, stride), longitude=slice(None, None, stride))


def match_model(result: xr.Dataset, model: WeatherModel, grid: xr.Dataset) -> pd.DataFrame:
    """Samples at the points of a `sampling_grid` that are above its ground."""
    solved, tables = _solved(result), []
    axes = {axis: grid[axis].to_numpy() for axis in VOLUME}
    is_own_grid = all(np.isin(values, solved[axis]).all() for axis, values in axes.items())
    height, latitude, longitude = np.meshgrid(*axes.values(), indexing="ij")
    covered = model.covers(latitude, longitude)
    level, row, column = used = np.nonzero(covered & (height >= likely_ground_m(grid)))
    reached = [position for position, time in enumerate(solved["time"].to_numpy()) if model.time_weights(time)]
    for position in reached:
        epoch = solved.isel(time=position)
        place = latitude[used], longitude[used], height[used]
        moment = pd.Timestamp(epoch["time"].to_numpy()[()]).to_datetime64()
        seconds = moment.astype("datetime64[s]").astype(np.int64)
        profile = (seconds * height.shape[1] + row) * height.shape[2] + column  # the same in every result
        fields = [field.sel(axes) if is_own_grid else field.astype(float).interp(axes) for field in _fields(epoch)]
        estimates, depths = [field.to_numpy()[used] for field in fields], plane_depths(axes["height"])[level]
        reference = [model.refractivity(*place, moment), model.temperature(*place, moment)]
        tables.append(_samples(epoch, profile, "model", height[used], depths, estimates, reference))
    samples = _joined(tables, f"{model.description} does not overlap the solved epochs in place and time")
    if len(reached) < solved.sizes["time"] or not covered.all():
        missing = f"{solved.sizes['time'] - len(reached)} epochs and {(~covered[0]).sum()} grid columns"
        warn(f"left out {missing} that the model does not reach")
    if "polynomial_selection" in solved and (solved["polynomial_selection"] == "reference model").any():
        warn("the score is not independent if this model also chose the polynomials")
    if solved["prior_sites"].str.contains("weather model").any():
        warn("the score is not independent if this model also gave the prior")
    return samples


def _fields(epoch: xr.Dataset) -> list[xr.DataArray]:
    """Those of `_FIELDS`; the temperature that the result's density was found at; and its two sigmas."""
    fields = [stored(epoch, name) for name in _FIELDS]
    sigmas = [epoch.get(name, xr.DataArray(np.nan)) for name in ("wet_refractivity_sigma", WATER_SIGMA)]
    others = [array.variable.set_dims(fields[0].sizes).data for array in (temperature_k(epoch), *sigmas)]
    return [*fields, *(fields[0].copy(deep=False, data=values) for values in others)]


def _solved(result: xr.Dataset) -> xr.Dataset:
    solved = result.isel(time=np.isin(result["status"], WITH_FIELD))
    if not solved.sizes["time"]:
        raise InputError("the result has no solved epoch")
    return solved


def _samples(
    epoch: xr.Dataset,
    profile: object,
    site: str,
    heights: np.ndarray,
    depths: np.ndarray | float,
    estimates: Sequence[np.ndarray],
    reference: Sequence[np.ndarray],
) -> pd.DataFrame:
    table = {
        "time": epoch["time"].to_numpy()[()],
        "profile": profile,
        "site": site,
        "height_m": heights,
        "depth_m": depths,
    }
    solution, first_guess, coverage, own_k, sigma, water_sigma_mm = estimates
    own = {"solution": solution, "first_guess": first_guess, "sigma": sigma}
    sources = {"reference": reference} | {name: (ppm, own_k) for name, ppm in own.items()}
    for name, (ppm, air_k) in sources.items():
        table |= {f"{name}_ppm": ppm, f"{name}_g_m3": density_from_refractivity(ppm, air_k)}
    return pd.DataFrame(table | {"water_sigma_mm": water_sigma_mm, "crossed": coverage >= 0.5})


def _joined(tables: list[pd.DataFrame], why_empty: str) -> pd.DataFrame:
    samples = pd.concat(tables, ignore_index=True) if tables else pd.DataFrame({"solution_ppm": []})
    if samples["solution_ppm"].isna().all():
        raise InputError(f"there is nothing to compare: {why_empty}, where the solution exists")
    return samples
