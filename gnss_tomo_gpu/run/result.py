"""Turn solved epochs into the result dataset."""

import json
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gnss_tomo_gpu.evaluation.stations import COLUMNS as STATION_COLUMNS
from gnss_tomo_gpu.inversion.epoch import Epoch, Failure, Solution, Status
from gnss_tomo_gpu.inversion.first_guess import at_heights
from gnss_tomo_gpu.inversion.screening import SUPERSATURATED, WETTEST_COLUMN
from gnss_tomo_gpu.mesh.domain import Domain
from gnss_tomo_gpu.mesh.field import Field
from gnss_tomo_gpu.mesh.storage import VOLUME
from gnss_tomo_gpu.methods.base import Method
from gnss_tomo_gpu.physics.refractivity import density_from_refractivity, saturated_refractivity
from gnss_tomo_gpu.run.schedule import Timing
from gnss_tomo_gpu.run.variables import AXIS_ATTRIBUTES, VARIABLES, Attributes, file_attributes, variable_attributes


class ResultLayout:
    """What every result of a run shares. It is built once, since xarray is slow to check coordinates."""

    def __init__(self, method: Method, stations: pd.DataFrame) -> None:
        self.domain, self.storage = method.domain, method.storage
        self.variables = VARIABLES | method.variables | self.storage.variables
        self.column_weights = _weights_above(self.domain.result_heights, self.domain.surface_heights)
        self.above_ground = self.domain.result_heights[:, None] >= self.domain.surface_heights
        self.station_numbers = {str(name): number for number, name in enumerate(stations.index)}
        coordinates = {**_coordinates(self.domain, stations), **self.storage.coordinates}
        self._fixed = xr.Dataset(coords=coordinates, attrs=_attributes(method))
        self.epoch_bytes = sum(
            math.prod(self._fixed.sizes[dim] for dim in variable.dims) * np.dtype(variable.dtype).itemsize
            for variable in self.variables.values()
        )

    def empty_arrays(self, count: int) -> dict[str, np.ndarray]:
        """For that many unsolved epochs."""
        sizes = dict(self._fixed.sizes)
        return {
            name: np.full((count, *(sizes[dim] for dim in v.dims)), v.empty, v.dtype)
            for name, v in self.variables.items()
        }

    def dataset(self, times: np.ndarray, arrays: dict[str, np.ndarray]) -> xr.Dataset:
        """The finished result."""
        variables = {"time": xr.Variable("time", times, AXIS_ATTRIBUTES["time"])}
        for name, variable in self.variables.items():
            variables[name] = xr.Variable(("time", *variable.dims), arrays[name], variable_attributes(name, variable))
        return xr.Dataset(variables, self._fixed.coords, dict(self._fixed.attrs))


class ResultBuilder:
    """Holds the arrays of a result while its epochs are filled in, from any thread."""

    def __init__(self, layout: ResultLayout, count: int) -> None:
        self._layout, self._domain, self.arrays = layout, layout.domain, layout.empty_arrays(count)
        self.used_stations: set[str] = set()

    def set(self, position: int, **values: Any) -> None:
        """Store values for one epoch."""
        for name, value in values.items():
            array = self.arrays[name]
            array[position] = np.reshape(value, array.shape[1:]) if array.ndim > 1 else value

    def flag(self, position: int, failure: Failure) -> None:
        """Say what is wrong with an epoch."""
        self.set(position, status=failure.status, status_reason=failure.reason)

    def add(self, position: int, epoch: Epoch, outcome: Solution | Failure) -> None:
        """Store the outcome of one epoch."""
        grid, background = (self._domain.result_points, self._domain.result_heights), epoch.first_guess.background
        temperature_k = at_heights(background.temperature_k, grid[1])
        self.set(position, wet_refractivity_first_guess=epoch.first_guess.on_grid(*grid))
        self.set(position, air_temperature=temperature_k, scale_height=epoch.scale_height_m)
        self.set(position, prior_count=len(background.priors), prior_sites=background.priors.site_names())
        if isinstance(outcome, Solution) and not np.isfinite(outcome.field.values).all():
            outcome = Failure(Status.SINGULAR, "the solution is not finite")
        if isinstance(outcome, Failure):
            self.flag(position, outcome)
            return
        refractivity = outcome.field.on_grid(*grid)
        density = density_from_refractivity(refractivity, temperature_k[:, None])
        column_g_per_m2 = np.where(self._layout.column_weights > 0, self._layout.column_weights * density, 0.0).sum(
            axis=0
        )
        self.set(
            position,
            wet_refractivity=refractivity,
            water_vapor_density=density,
            precipitable_water=column_g_per_m2 / 1000,
            ray_coverage=outcome.crossed.on_grid(*grid) >= 0.5,
            ray_count=len(outcome.residuals_m),
            rays_rejected=len(epoch.rays) - len(outcome.residuals_m),
            residual_rms=np.sqrt(np.mean(outcome.residuals_m**2)),
            first_guess_residual_rms=np.sqrt(np.mean(outcome.first_guess_residuals_m**2)),
            backend=outcome.backend,
            **self._layout.storage.pack(outcome.field),
            **{
                name: value.on_grid(*grid) if isinstance(value, Field) else value
                for name, value in outcome.extras.items()
            },
        )
        self._judge_humidity(position, epoch, refractivity / saturated_refractivity(temperature_k)[:, None])
        self._add_stations(position, epoch, outcome)

    def _judge_humidity(self, position: int, epoch: Epoch, humidity: np.ndarray) -> None:
        humidity = np.where(self._layout.above_ground & np.isfinite(humidity), humidity, 0.0)
        self.set(position, status=Status.SOLVED, supersaturated=humidity > SUPERSATURATED)
        self.set(position, peak_humidity=100 * humidity.max())
        if (column := epoch.first_guess.column_humidity) > WETTEST_COLUMN:
            reason = f"the wet delays are {column:.1f} times those of saturated air; check the dry delay and the prior"
            self.flag(position, Failure(Status.SUPERSATURATED, reason))

    def _add_stations(self, position: int, epoch: Epoch, solution: Solution) -> None:
        rays, departures = epoch.rays, epoch.first_guess.departures
        first, station = rays.by_station()
        used = slice(None) if solution.used is None else solution.used
        zenith_m, station = solution.residuals_m / rays.mapping[used], station[used]
        counts = np.bincount(station, minlength=len(first)).astype(float)
        counts[counts == 0] = np.nan
        values = {
            "station_residual": np.bincount(station, zenith_m, len(first)) / counts,
            "station_residual_rms": np.sqrt(np.bincount(station, zenith_m**2, len(first)) / counts),
            "station_departure": departures.metres,
        }
        names = np.asarray(rays.stations[first]).astype(str)
        self.used_stations.update(names.tolist())
        self.set(position, suspect_stations=", ".join(sorted({*names[departures.suspect], *solution.suspects})))

        numbers = np.array([self._layout.station_numbers.get(name, -1) for name in names])
        listed = numbers >= 0
        for name, column in values.items():
            self.arrays[name][position, numbers[listed]] = column[listed]
        if not listed.all():
            # The axis cannot grow, or the files of a run would no longer join.
            origins = rays.origins[first]
            columns = *self._domain.projection.to_degrees(origins), origins[:, 2], *values.values()
            later = pd.DataFrame(dict(zip(STATION_COLUMNS, columns, strict=True)), names)[~listed]
            self.set(position, later_stations=later.to_json(orient="index", double_precision=6))


Coordinates = dict[str, tuple[str | tuple[str, ...], np.ndarray, Attributes]]


def _coordinates(domain: Domain, stations: pd.DataFrame) -> Coordinates:
    surface_m = domain.surface_heights.reshape(len(domain.latitudes), -1).astype(np.float32)
    latitude, longitude, height_m = stations[["latitude", "longitude", "height_m"]].to_numpy(float).T
    above_sea_m = domain.above_sea_level(latitude, longitude, height_m)
    return {
        "height": ("height", domain.result_heights, AXIS_ATTRIBUTES["height"]),
        "latitude": ("latitude", domain.latitudes, AXIS_ATTRIBUTES["latitude"]),
        "longitude": ("longitude", domain.longitudes, AXIS_ATTRIBUTES["longitude"]),
        "surface_height": (VOLUME[1:], surface_m, {"long_name": "ground, interpolated from stations", "units": "m"}),
        "station_name": ("station", np.array(stations.index, object), {"long_name": "station"}),
        "station_latitude": ("station", latitude, AXIS_ATTRIBUTES["latitude"]),
        "station_longitude": ("station", longitude, AXIS_ATTRIBUTES["longitude"]),
        "station_height": ("station", above_sea_m, {"long_name": "antenna's height above sea level", "units": "m"}),
    }


def _attributes(method: Method) -> dict[str, Any]:
    domain, settings = method.domain, method.settings
    resolved = replace(
        settings, region=domain.region, spacing_km=domain.spacing_m / 1000, heights=tuple(domain.heights)
    )
    return {
        **file_attributes("Water vapour from GNSS tomography", "Solved"),
        "method": settings.method,
        "settings": json.dumps(Timing.of(settings).filled_into(resolved).as_mapping()),
        "map_centre": np.array(domain.projection.centre),
        **method.storage.attributes,
    }


def epoch_table(result: xr.Dataset) -> pd.DataFrame:
    """The variables that have one value an epoch, indexed by time."""
    columns = {name: variable.data for name, variable in result.variables.items() if variable.dims == ("time",)}
    return pd.DataFrame(columns).set_index("time")


def split_names(text: str) -> list[str]:
    """The names in one of a result's lists."""
    return text.split(", ") if text else []


def _weights_above(heights: Sequence[float] | np.ndarray, floors: np.ndarray) -> np.ndarray:
    """Weights (heights, floors) that integrate a piecewise-linear profile from each floor to the top."""
    lower, upper = np.asarray(heights)[:-1, None], np.asarray(heights)[1:, None]
    depth = upper - np.clip(floors, lower, upper)
    from_lower = 0.5 * depth**2 / (upper - lower)
    return np.pad(from_lower, ((0, 1), (0, 0))) + np.pad(depth - from_lower, ((1, 0), (0, 0)))
