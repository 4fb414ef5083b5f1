"""The shape of a result: its coordinates, variables and attributes."""

import json
from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.io.results.interchange import GRID_MAPPING, grid_mapping
from gnss_tomo_gpu.mesh.domain import Domain, QualityFlag
from gnss_tomo_gpu.mesh.field import linear_weights, weights_above
from gnss_tomo_gpu.mesh.storage import VOLUME, Variable
from gnss_tomo_gpu.methods.base import Method
from gnss_tomo_gpu.run.inputs.ground import Ground
from gnss_tomo_gpu.run.inputs.schedule import Timing
from gnss_tomo_gpu.run.results.variables import (
    AXIS_ATTRIBUTES,
    MODEL_VARIABLES,
    ON_MAP,
    VARIABLES,
    Attributes,
    file_attributes,
    variable_attributes,
)
from gnss_tomo_gpu.settings import merged_settings


class ResultLayout:
    """What every result of a run shares. It is built once, since xarray is slow to check coordinates."""

    def __init__(self, method: Method, stations: pd.DataFrame, ground: Ground) -> None:
        self._method = method
        self.domain, self.storage = method.domain, method.storage
        self.variables = VARIABLES | method.variables | self.storage.variables | MODEL_VARIABLES
        self._dropped = _fields_not_kept(self.variables, method.settings.fields)
        ground_m = ground.heights_m.ravel()
        self.column_weights = (weights_above(self.domain.result_heights, ground_m) / 1000).astype(np.float32)
        """(heights, points), in km; NaN where the ground is unknown."""
        self.to_ground = linear_weights(self.domain.heights, ground_m).astype(np.float32)
        """(planes, points), by which a value on the planes is taken at the ground."""
        self.above_ground = self.domain.result_heights[:, None] >= ground_m
        self.station_numbers = {str(name): number for number, name in enumerate(stations.index.tolist())}
        coordinates = {
            **_coordinates(self.domain, stations, ground),
            **self.storage.coordinates,
            GRID_MAPPING: grid_mapping(),
        }
        self._fixed = xr.Dataset(
            coords=coordinates, attrs=_attributes(method, self.settings_text(Timing.of(method.settings)))
        )
        self._shapes = {name: [self._fixed.sizes[dim] for dim in v.dims] for name, v in self.variables.items()}
        self.epoch_bytes = sum(array.nbytes for array in self.unset_arrays(1, with_model=False).values())

    def unset_arrays(self, count: int, with_model: bool) -> dict[str, np.ndarray]:
        """For that many epochs."""
        names = [name for name in self.variables if with_model or name not in MODEL_VARIABLES]
        return {name: np.empty((count, *self._shapes[name]), self.variables[name].dtype) for name in names}

    def settings_text(self, timing: Timing) -> str:
        """As JSON, with the defaults filled in."""
        domain, settings = self.domain, timing.filled_into(self._method.settings)
        grid = {"region": domain.region, "spacing_km": domain.spacing_m / 1000, "heights": tuple(domain.heights)}
        return json.dumps(merged_settings(settings, grid).as_mapping())

    def dataset(self, times: np.ndarray, arrays: dict[str, np.ndarray], attributes: Attributes) -> xr.Dataset:
        """The finished result. Coordinates that come with their indexes are not merged, which is xarray's slow step."""
        time_index = xr.indexes.PandasIndex(pd.DatetimeIndex(times), "time")
        time = time_index.create_variables({"time": xr.Variable("time", times, AXIS_ATTRIBUTES["time"])})
        variables = {
            name: xr.Variable(
                ("time", *variable.dims), arrays[name], variable_attributes(name, variable), fastpath=True
            )
            for name, variable in self.variables.items()
            if name in arrays and name not in self._dropped
        }
        indexes = {"time": time_index, **self._fixed.xindexes}
        everything = xr.Coordinates({**variables, **time, **self._fixed.variables}, indexes)
        result = everything.to_dataset().reset_coords(list(variables))
        result.attrs = self._fixed.attrs | attributes
        return result


Coordinates = dict[str, tuple[str | tuple[str, ...], np.ndarray, Attributes]]


def _fields_not_kept(variables: dict[str, Variable], kept: Sequence[str]) -> set[str]:
    """What has only a value for each epoch, station or height always stays, and so does ``ray_coverage``."""
    fields = {name for name, variable in variables.items() if len(variable.dims) > 1}
    if unknown := sorted(set(kept) - fields):
        raise InputError(f"this method has no field {', '.join(unknown)}; its fields are {', '.join(sorted(fields))}")
    needed_to_sample = {"node_east", "node_north"} if "node_refractivity" in kept else set()
    needed_to_sample |= {"node_water_sigma"} if "precipitable_water_sigma" in kept else set()
    return fields - {*kept, *needed_to_sample, "ray_coverage"} if kept else set()


def _coordinates(domain: Domain, stations: pd.DataFrame, ground: Ground) -> Coordinates:
    below_ground = (domain.result_heights[:, None, None] < ground.heights_m).astype(np.int8)
    flags = np.array([str(doubt) for doubt in stations.get("doubt", [QualityFlag.NONE] * len(stations))], object)
    latitude, longitude, height_m = stations[["latitude", "longitude", "height_m"]].to_numpy(float).T
    above_sea_m = domain.above_sea_level(latitude, longitude, height_m)
    return {
        "height": ("height", domain.result_heights, AXIS_ATTRIBUTES["height"]),
        "latitude": ("latitude", domain.latitudes, AXIS_ATTRIBUTES["latitude"]),
        "longitude": ("longitude", domain.longitudes, AXIS_ATTRIBUTES["longitude"]),
        "surface_height": (
            VOLUME[1:],
            ground.heights_m,
            {**AXIS_ATTRIBUTES["surface_height"], "source": ground.source},
        ),
        "below_ground": (
            VOLUME,
            below_ground,
            {"long_name": "1 where a point is below surface_height", "units": "1", **ON_MAP},
        ),
        "station_name": ("station", np.array(stations.index, object), {"long_name": "station"}),
        "station_latitude": ("station", latitude, AXIS_ATTRIBUTES["latitude"]),
        "station_longitude": ("station", longitude, AXIS_ATTRIBUTES["longitude"]),
        "station_height": ("station", above_sea_m, {"long_name": "antenna's height above sea level", "units": "m"}),
        "station_doubt": ("station", flags, {"long_name": "its position or height, if that is doubted"}),
    }


def _attributes(method: Method, settings_text: str) -> Attributes:
    return {
        **file_attributes("Water vapour from GNSS tomography", "Solved"),
        "method": method.settings.method,
        "settings": settings_text,
        "geoid": geoid_text(method.settings.geoid),
        "map_centre": np.array(method.domain.projection.centre),
        **method.storage.attributes,
    }


def geoid_text(setting: float | str | PathLike[str] | None) -> str:
    """The attribute ``geoid``."""
    if setting is None:
        return "EGM96 on a 0.5 degree grid, good to about 1 m"
    return f"{setting:g} m" if isinstance(setting, float) else Path(setting).name


def epoch_columns(result: xr.Dataset) -> dict[str, np.ndarray]:
    """The variables that have one value an epoch, and the times."""
    return {str(name): variable.data for name, variable in result.variables.items() if variable.dims == ("time",)}


def epoch_table(result: xr.Dataset) -> pd.DataFrame:
    """The same, indexed by time."""
    return pd.DataFrame(epoch_columns(result)).set_index("time")


def split_names(text: str) -> list[str]:
    """The names in one of a result's lists."""
    return text.split(", ") if text else []
