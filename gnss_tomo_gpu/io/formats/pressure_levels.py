"""From a weather model's pressure levels to wet refractivity, temperature and pressure on fixed heights."""

from collections.abc import Sequence

import numpy as np

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.io.formats.model_layers import Columns, Layer
from gnss_tomo_gpu.physics.constants import (
    EARTH_RADIUS_M,
    HYDROSTATIC_K_PER_M,
    STANDARD_GRAVITY,
    STANDARD_LAPSE_RATE_K_PER_M,
    STANDARD_PRESSURE_HPA,
    WET_SCALE_HEIGHT_M,
)
from gnss_tomo_gpu.physics.refractivity import (
    mixed_saturation_vapour_pressure,
    refractivity_from_vapour_pressure,
    saturation_vapour_pressure,
    vapour_pressure_from_specific_humidity,
)
from gnss_tomo_gpu.physics.weather_model import MODEL_HEIGHTS_M

_LEAST_SHARE = 1e-8  # of vapour in the air: packing can leave it a little below zero
_TROPOPAUSE_K = 216.65
_USUAL_K = 250.0
_MOST_HUMID = {"q": (0.1, "kg/kg"), "r": (200.0, "percent")}


def onto_heights(times: Sequence[Columns], latitudes: np.ndarray) -> np.ndarray:
    """Refractivity, temperature and pressure (3, times, heights, latitudes, longitudes), of times with like levels.

    Refractivity is interpolated in its logarithm. Beyond a column's ends it follows the usual scale height.
    """
    for columns in times:
        _require_usual_units(columns)
    pressure_hpa = np.array(times[0].levels)[:, None, None]
    geopotential, temperature_k = (np.array([_stacked(columns.fields[name]) for columns in times]) for name in "zt")
    vapour_hpa = np.array([_vapour_hpa(columns) for columns in times])
    gravity = 9.780327 * (1 + 0.0053024 * np.sin(np.radians(latitudes))[:, None] ** 2)
    heights_m = geopotential / (gravity - geopotential / EARTH_RADIUS_M)
    log_ppm = np.log(refractivity_from_vapour_pressure(vapour_hpa, temperature_k))
    virtual_k = temperature_k / (1 - 0.378 * vapour_hpa / pressure_hpa)
    is_blank = ~np.isfinite(heights_m + log_ppm)
    lowest = _lowest_levels(is_blank, np.isnan(temperature_k), times)

    fields = np.empty((3, len(times), len(MODEL_HEIGHTS_M), *heights_m.shape[2:]), np.float32)
    for slot, height_m in enumerate(MODEL_HEIGHTS_M):
        passed = ((heights_m <= height_m) | is_blank).sum(axis=1, keepdims=True)
        below = np.clip(passed - 1, lowest, len(pressure_hpa) - 2)
        low, high = (
            np.array([np.take_along_axis(v, at, 1)[:, 0] for v in (heights_m, log_ppm, temperature_k, virtual_k)])
            for at in (below, below + 1)
        )
        share = np.clip((height_m - low[0]) / (high[0] - low[0]), 0, 1)
        height_used, log_at, temperature_at, virtual_at = low + share * (high - low)
        cooling_k = STANDARD_LAPSE_RATE_K_PER_M * (height_m - height_used)
        cooling_k = np.maximum(np.minimum(cooling_k, temperature_at - _TROPOPAUSE_K), 0)  # only above the top
        fields[0, :, slot] = np.exp(log_at + (height_used - height_m) / WET_SCALE_HEIGHT_M)
        fields[1, :, slot] = temperature_at - cooling_k
        fall = HYDROSTATIC_K_PER_M * (height_m - low[0]) / (0.5 * (low[3] + virtual_at - cooling_k))
        fields[2, :, slot] = pressure_hpa.ravel()[below[:, 0]] * np.exp(-fall)
    return fields


def _stacked(layers: list[Layer]) -> np.ndarray:
    return np.array([layer.values for layer in layers])


def _lowest_levels(is_blank: np.ndarray, lacks_temperature: np.ndarray, times: Sequence[Columns]) -> np.ndarray:
    """The first level with values in each column. Some models leave those under the ground blank, in t too."""
    has_hole = (is_blank[:, 1:] & ~is_blank[:, :-1]).any(axis=1) | is_blank[:, -2]
    has_hole |= (is_blank & ~lacks_temperature).any(axis=1)
    if has_hole.any():
        path = times[int(has_hole.any(axis=(1, 2)).argmax())].first.path
        raise InputError.in_file(path, "it has missing values above the ground, in the area that is needed")
    return is_blank.sum(axis=1, keepdims=True)


def _require_usual_units(columns: Columns) -> None:
    top = columns.fields["z"][-1]
    usual = STANDARD_GRAVITY * _USUAL_K / HYDROSTATIC_K_PER_M * np.log(STANDARD_PRESSURE_HPA / top.level)
    if not 0.5 < np.nanmax(top.values) / usual < 2:
        raise InputError.in_file(top.path, "z must be geopotential in m²/s², or gh its height in metres")
    for layer in columns.fields["t"]:
        if (coldest := np.nanmin(layer.values)) <= 100:
            raise InputError.in_file(layer.path, f"t must be in kelvin, but falls to {coldest:.3g}")
    for layer in _humidity(columns):
        limit, unit = _MOST_HUMID[layer.name]
        if (wettest := np.nanmax(layer.values)) > limit:
            raise InputError.in_file(layer.path, f"{layer.name} must be in {unit}, but reaches {wettest:.3g}")


def _humidity(columns: Columns) -> list[Layer]:
    return columns.fields["q" if "q" in columns.fields else "r"]


def _vapour_hpa(columns: Columns) -> np.ndarray:
    pressure_hpa, layers = np.array(columns.levels)[:, None, None], _humidity(columns)
    if "q" in columns.fields:
        specific = np.maximum(_stacked(layers), _LEAST_SHARE)
        return vapour_pressure_from_specific_humidity(specific, pressure_hpa)
    saturation = mixed_saturation_vapour_pressure if layers[0].saturation.over == "ice" else saturation_vapour_pressure
    vapour_hpa = _stacked(layers) / 100 * saturation(_stacked(columns.fields["t"]))
    return np.maximum(vapour_hpa, _LEAST_SHARE * pressure_hpa)
