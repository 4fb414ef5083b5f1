"""Profiles and precipitable water above places. They are bilinear on the result's grid."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from gnss_tomo_gpu.compute.geometry.node_mesh import GridMesh
from gnss_tomo_gpu.errors import format_names
from gnss_tomo_gpu.mesh.bilinear_basis import BilinearBasis
from gnss_tomo_gpu.mesh.field import linear_weights, weights_above
from gnss_tomo_gpu.mesh.storage import stored
from gnss_tomo_gpu.notices import warn
from gnss_tomo_gpu.physics.grids import sample_grid
from gnss_tomo_gpu.physics.projection import MapProjection
from gnss_tomo_gpu.physics.refractivity import density_from_refractivity
from gnss_tomo_gpu.products.places import At, Place, find_places
from gnss_tomo_gpu.products.quantities import column_coverage, quantity, temperature_k
from gnss_tomo_gpu.products.sampling import with_time_axis

_PROFILE_COLUMNS = {
    "wet_refractivity": "wet_refractivity_ppm",
    "wet_refractivity_sigma": "sigma_ppm",
    "wet_refractivity_first_guess": "first_guess_ppm",
    "water_vapor_density": "density_g_m3",
    "relative_humidity": "relative_humidity_percent",
}


def profiles_at(result: xr.Dataset, at: At) -> pd.DataFrame:
    """The profile above some places, at every epoch.

    Parameters
    ----------
    at
        A station's name; a ``(latitude, longitude)``; a table with ``latitude``, ``longitude`` and perhaps ``name``
        and ``ground_m`` above sea level or ellipsoidal ``height_m``, or its file; or a list of these.

    Returns
    -------
    DataFrame
        ``time, place, latitude, longitude`` and ``height_m`` above sea level, from the ground up. Then
        ``wet_refractivity_ppm``, its ``sigma_ppm`` if the method gives one, ``first_guess_ppm``, ``density_g_m3`` and
        ``relative_humidity_percent``. ``informed`` is true where rays reached the air, and ``status`` is the epoch's.
    """
    result = with_time_axis(result)
    places = find_places(result, at)
    names = [name for name in _PROFILE_COLUMNS if name in result or name == "relative_humidity"]
    columns = {_PROFILE_COLUMNS[name]: above(quantity(result, name), places) for name in names}
    columns["informed"] = above(result["ray_coverage"], places) >= 0.5
    table = _table(result, places, xr.Dataset(columns), ["time", "place", "height"])
    ground_m = np.tile(grounds_m(result, places).repeat(result.sizes["height"]), result.sizes["time"])
    is_underground = table["height"] < ground_m
    return table[~is_underground].rename(columns={"height": "height_m"}).reset_index(drop=True)


def precipitable_water_at(result: xr.Dataset, at: At) -> pd.DataFrame:
    """Precipitable water above some places, given as for `profiles_at`, at every epoch.

    Returns
    -------
    DataFrame
        ``time, place, latitude, longitude`` and ``ground_m``: the foot of the column, which at a station is its
        antenna. Then ``precipitable_water_mm``, its ``sigma_mm`` if the method gives one, and ``first_guess_mm``.
        ``informed`` is true where rays reached the column, and ``status`` is the epoch's.
    """
    result = with_time_axis(result)
    places = find_places(result, at)
    return _table(result, places, water_above(result, places), ["time", "place"])


def water_above(result: xr.Dataset, places: Sequence[Place]) -> xr.Dataset:
    """The values of `precipitable_water_at`, on (time, place)."""
    ground_m = np.maximum(grounds_m(result, places), float(result["height"][0]))
    if unknown := [place.name for place, height_m in zip(places, ground_m, strict=True) if np.isnan(height_m)]:
        remedy = "solve with --terrain, or give a table of places with ground_m"
        warn(f"the ground is unknown at {format_names(unknown)}, and so is the precipitable water; {remedy}")
    weights = xr.DataArray(weights_above(result["height"].to_numpy(), ground_m) / 1000, dims=["height", "place"])

    def integral_mm(density: xr.DataArray) -> xr.DataArray:
        return (above(density, places) * weights).where(weights != 0, 0.0).sum("height", skipna=False)

    temperature = temperature_k(result)
    density_a_ppm = temperature.copy(data=density_from_refractivity(np.float32(1), temperature.to_numpy()))
    return xr.Dataset(
        {
            "ground_m": ("place", ground_m),
            "precipitable_water_mm": integral_mm(stored(result, "water_vapor_density")),
            **({"sigma_mm": _water_sigma_mm(result, places, ground_m)} if _has_water_sigma(result) else {}),
            "first_guess_mm": integral_mm(stored(result, "wet_refractivity_first_guess") * density_a_ppm),
            "informed": above(column_coverage(result), places) >= 0.5,
        }
    )


def _has_water_sigma(result: xr.Dataset) -> bool:
    return "node_water_sigma" in result and "level" in result.coords  # CDO drops that axis


def _water_sigma_mm(result: xr.Dataset, places: Sequence[Place], ground_m: np.ndarray) -> xr.DataArray:
    """From the nodes, since a place's ground need not be the grid's."""
    planes, (latitude, longitude) = result["level"].to_numpy(), _degrees(places)
    basis = BilinearBasis(GridMesh(planes, result["mesh_east"].to_numpy(), result["mesh_north"].to_numpy()))
    across = basis.on_a_plane(MapProjection(*result.attrs["map_centre"]).to_map(latitude, longitude))
    on_nodes = result["node_water_sigma"].transpose("node", "time", "level").to_numpy()
    on_planes = (across @ on_nodes.reshape(len(on_nodes), -1)).reshape(len(places), -1, len(planes))
    sigmas_mm = np.einsum("ptl,lp->tp", on_planes, linear_weights(planes, ground_m))
    return xr.DataArray(sigmas_mm, {"time": result["time"].variable}, ["time", "place"])


def _degrees(places: Sequence[Place]) -> np.ndarray:
    return np.array([(place.latitude, place.longitude) for place in places]).T


def above(values: xr.DataArray, places: Sequence[Place]) -> xr.DataArray:
    """A field with its latitude and longitude replaced by ``place``."""
    values = values.transpose(..., "latitude", "longitude")
    axes = values["latitude"].to_numpy(), values["longitude"].to_numpy()
    latitude, longitude = _degrees(places)
    kept = values.dims[:-2]
    samples = sample_grid(values.to_numpy(), *axes, latitude, longitude)
    return xr.DataArray(
        samples, {dim: values[dim].variable for dim in kept}, [*kept, "place"], values.name, values.attrs
    )


def grounds_m(result: xr.Dataset, places: Sequence[Place]) -> np.ndarray:
    """Each place's own, or else the result's. NaN is unknown."""
    own_m = np.array([place.ground_m for place in places], float)
    return np.where(np.isnan(own_m), above(result["surface_height"], places), own_m)


def _table(result: xr.Dataset, places: Sequence[Place], columns: xr.Dataset, order: list[str]) -> pd.DataFrame:
    table = columns.assign(status=result["status"].reset_coords(drop=True)).to_dataframe(order).reset_index()
    named = pd.DataFrame(places).iloc[table["place"]].reset_index(drop=True)
    leading = {"time": table["time"], "place": named["name"], **named[["latitude", "longitude"]]}
    return pd.concat([pd.DataFrame(leading), table.drop(columns=["time", "place"])], axis=1)
