"""From a weather model's pressure levels to wet refractivity, temperature and pressure on fixed heights."""

import numpy as np
import xarray as xr

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.io.formats.model_axes import LEAD, ON_HEIGHTS
from gnss_tomo_gpu.physics.constants import EARTH_RADIUS_M, HYDROSTATIC_K_PER_M, STANDARD_GRAVITY, WET_SCALE_HEIGHT_M
from gnss_tomo_gpu.physics.refractivity import (
    mixed_saturation_vapour_pressure,
    refractivity_from_vapour_pressure,
    saturation_vapour_pressure,
)
from gnss_tomo_gpu.physics.weather_model import MODEL_HEIGHTS_M

PRESSURE = "air_pressure"
_HEIGHT_UNITS = {"m", "gpm", "metres", "meters"}
_COUNT_ICE = {"ecmf", "kwbc"}  # the centres whose relative humidity is over ice in cold air: ECMWF and NCEP
_LEAST_SHARE = 1e-8  # of vapour in the air: packing can leave it a little below zero


def spans_the_vapour(levels_hpa: np.ndarray) -> bool:
    """Whether some levels are enough for a profile."""
    return len(levels_hpa) >= 5 and levels_hpa.max() >= 800 and levels_hpa.min() <= 300


def onto_heights(data: xr.Dataset) -> xr.Dataset:
    """The levels are in hPa, lowest first. Refractivity is interpolated in its logarithm."""
    pressure_hpa = data["level"].to_numpy()[:, None, None]
    if not spans_the_vapour(pressure_hpa):
        raise InputError("it needs at least 5 pressure levels, from below 800 hPa to above 300 hPa")
    geopotential, temperature_k = _geopotential(data), data["t"].to_numpy()
    _require_usual_units(data, geopotential)
    gravity = 9.780327 * (1 + 0.0053024 * np.sin(np.radians(data["latitude"].to_numpy()))[:, None] ** 2)
    heights_m = geopotential / (gravity - geopotential / EARTH_RADIUS_M)
    vapour_hpa = _vapour_hpa(data, pressure_hpa)
    log_ppm = np.log(refractivity_from_vapour_pressure(vapour_hpa, temperature_k))
    virtual_k = temperature_k / (1 - 0.378 * vapour_hpa / pressure_hpa)

    fields = np.empty((3, len(heights_m), len(MODEL_HEIGHTS_M), *heights_m.shape[2:]), np.float32)
    for slot, height_m in enumerate(MODEL_HEIGHTS_M):
        below = np.clip((heights_m <= height_m).sum(axis=1, keepdims=True) - 1, 0, len(pressure_hpa) - 2)
        low, high = (
            np.array([np.take_along_axis(v, at, 1)[:, 0] for v in (heights_m, log_ppm, temperature_k, virtual_k)])
            for at in (below, below + 1)
        )
        share = np.clip((height_m - low[0]) / (high[0] - low[0]), 0, 1)
        height_used, log_at, temperature_at, virtual_at = low + share * (high - low)
        fields[0, :, slot] = np.exp(log_at + (height_used - height_m) / WET_SCALE_HEIGHT_M)
        fields[1, :, slot] = temperature_at
        fall = HYDROSTATIC_K_PER_M * (height_m - low[0]) / (0.5 * (low[3] + virtual_at))
        fields[2, :, slot] = pressure_hpa.ravel()[below[:, 0]] * np.exp(-fall)
    dims = "time", "height", "latitude", "longitude"
    coordinates = {axis: MODEL_HEIGHTS_M if axis == "height" else data[axis].variable for axis in (*dims, LEAD)}
    names = *ON_HEIGHTS, PRESSURE
    return xr.Dataset({name: (dims, field) for name, field in zip(names, fields, strict=True)}, coordinates)


def _require_usual_units(data: xr.Dataset, geopotential: np.ndarray) -> None:
    if not 60_000 < geopotential.max() < 1e6:
        raise InputError("z must be geopotential in m²/s², or gh its height in metres")
    if (coldest := float(data["t"].min())) <= 100:
        raise InputError(f"t must be in kelvin, but falls to {coldest:.3g}")
    name, unit, limit = ("q", "kg/kg", 0.1) if "q" in data else ("r", "percent", 200)
    if (wettest := float(data[name].max())) > limit:
        raise InputError(f"{name} must be in {unit}, but reaches {wettest:.3g}")


def _geopotential(data: xr.Dataset) -> np.ndarray:
    """In m²/s²."""
    field = data["z"] if "z" in data else data["gh"]
    is_height = field.name == "gh" or str(field.attrs.get("units", "")).lower() in _HEIGHT_UNITS
    return field.to_numpy() * STANDARD_GRAVITY if is_height else field.to_numpy()


def _vapour_hpa(data: xr.Dataset, pressure_hpa: np.ndarray) -> np.ndarray:
    if "q" in data:
        humidity = np.maximum(data["q"].to_numpy(), _LEAST_SHARE)
        return humidity * pressure_hpa / (0.622 + 0.378 * humidity)
    relative = data["r"]
    is_fraction = relative.attrs.get("units") == "1" or (relative.attrs.get("units") != "%" and relative.max() < 2)
    counts_ice = relative.attrs.get("GRIB_centre") in _COUNT_ICE
    saturation = mixed_saturation_vapour_pressure if counts_ice else saturation_vapour_pressure
    vapour_hpa = relative.to_numpy() / (1 if is_fraction else 100) * saturation(data["t"].to_numpy())
    return np.maximum(vapour_hpa, _LEAST_SHARE * pressure_hpa)
