"""What a result can show: its own fields, those that follow from them, and where each can be trusted."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.mesh.storage import USUAL_FIELDS, VOLUME, stored
from gnss_tomo_gpu.physics.refractivity import saturated_refractivity

WATER, WATER_SIGMA = "precipitable_water", "precipitable_water_sigma"
SIGNED = "departure", "anomaly"
LIFTS_M = 1000, 2000, 4000
_COLUMNS_MIDDLE_M = 2000.0  # above the ground: most of the vapour is lower, and rays have spread by then
_COLDEST_K = 233.15  # colder air holds about 1 ppm at most, so its relative humidity would be all noise
_HORIZONTAL = ["latitude", "longitude"]
_SHORT_NAMES = {WATER: "precipitable water", WATER_SIGMA: "sigma of precipitable water"}
_UNITS = {"g m-3": "g/m³", "percent": "%"}


def quantity(result: xr.Dataset, name: str) -> xr.DataArray:
    """One of a result's fields, or of `_DERIVED`, for one epoch or for many."""
    if name in _DERIVED:
        derive, long_name, units = _DERIVED[name]
        values = derive(result).transpose(..., *VOLUME)
        return values.rename(name).drop_attrs(deep=False).assign_attrs(long_name=long_name, units=units)
    own = [str(name) for name, array in result.data_vars.items() if array.dims[-2:] == tuple(_HORIZONTAL)]
    if name not in own and name in USUAL_FIELDS:
        stored(result, name)
    if name not in own:
        raise InputError(f"variable must be one of {', '.join([*own, *_DERIVED])}; not {name!r}")
    values = result[name].astype(np.float32)
    return values.assign_attrs(long_name=_SHORT_NAMES[name]) if name in _SHORT_NAMES else values


def volume_quantity(result: xr.Dataset, name: str) -> xr.DataArray:
    """The same, for a picture that needs heights."""
    if name in (WATER, WATER_SIGMA):
        raise InputError(
            f"{name} is of the whole column, so it can be drawn as a map or a series, and not as a section"
        )
    return quantity(result, name)


def label_of(values: xr.DataArray) -> str:
    """Its name and unit, for an axis."""
    name, units = values.attrs["long_name"], values.attrs["units"]
    name = name[0].upper() + name[1:]
    return name if units == "1" else f"{name} ({_UNITS.get(units, units)})"


def temperature_k(result: xr.Dataset) -> xr.DataArray:
    """The one that turned refractivity into density."""
    profile = result["air_temperature"]
    return result["model_temperature"].fillna(profile) if "model_temperature" in result else profile


def is_underground(result: xr.Dataset) -> xr.DataArray:
    """(height, latitude, longitude). False where the ground is unknown."""
    return result["height"] < result["surface_height"]


def column_coverage(result: xr.Dataset) -> xr.DataArray:
    """``ray_coverage`` of each column, taken in the middle of its vapour."""
    ground_m = likely_ground_m(result)
    levels = np.searchsorted(result["height"], ground_m + _COLUMNS_MIDDLE_M).clip(max=result.sizes["height"] - 1)
    return result["ray_coverage"].isel(height=xr.DataArray(levels, dims=_HORIZONTAL)).drop_vars("height")


def likely_ground_m(result: xr.Dataset) -> np.ndarray:
    """(latitude, longitude). Where it is unknown, the network's usual height stands in."""
    return result["surface_height"].fillna(usual_ground_m(result)).to_numpy()


def usual_ground_m(result: xr.Dataset) -> float:
    """The median height of the stations; or, in format 1, of the ground that they gave."""
    return float(result.get("station_height", result["surface_height"]).median())


def usual_heights_m(result: xr.Dataset, ground_m: float | None = None) -> list[float]:
    """Round heights at about `LIFTS_M` above a ground, or else above the network, as far as the result goes."""
    base_m = 500 * max((usual_ground_m(result) if ground_m is None else ground_m) // 500, 0)
    bottom_m, top_m = result["height"].to_numpy()[[0, -1]]
    return sorted({float(np.clip(base_m + lift_m, bottom_m, top_m)) for lift_m in LIFTS_M})


def at_height(volume: xr.DataArray, height_m: float) -> xr.DataArray:
    """Linear between the levels."""
    heights = volume["height"].to_numpy()
    if not heights[0] <= height_m <= heights[-1]:
        raise InputError(
            f"height {height_m:g} is outside the result, which runs from {heights[0]:g} to {heights[-1]:g}"
        )
    above = int(np.searchsorted(heights, height_m))
    upper = volume.isel(height=above, drop=True)
    if heights[above] == height_m:
        return upper
    lower = volume.isel(height=above - 1, drop=True)
    share = (height_m - heights[above - 1]) / (heights[above] - heights[above - 1])
    return upper.copy(data=(1 - share) * lower.to_numpy() + share * upper.to_numpy())


def _relative_humidity(result: xr.Dataset) -> xr.DataArray:
    temperature = temperature_k(result)
    temperature = temperature.where(temperature >= _COLDEST_K)
    return (
        100 * stored(result, "wet_refractivity") / temperature.copy(data=saturated_refractivity(temperature.to_numpy()))
    )


def _departure(result: xr.Dataset) -> xr.DataArray:
    return stored(result, "wet_refractivity") - stored(result, "wet_refractivity_first_guess")


def _anomaly(result: xr.Dataset) -> xr.DataArray:
    """The mean is that of the air which rays reached; or, at a height where they reached none, of all of it."""
    field = stored(result, "wet_refractivity")
    air = field.where(~is_underground(result))
    mean = air.where(result["ray_coverage"] == 1).mean(_HORIZONTAL).fillna(air.mean(_HORIZONTAL))
    return field - mean


_DERIVED: dict[str, tuple[Callable[[xr.Dataset], xr.DataArray], str, str]] = {
    "relative_humidity": (_relative_humidity, "relative humidity", "percent"),
    "departure": (_departure, "wet refractivity less its first guess", "ppm"),
    "anomaly": (_anomaly, "wet refractivity less the mean profile", "ppm"),
}
