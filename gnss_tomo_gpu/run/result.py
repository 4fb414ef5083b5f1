"""Turn solved epochs into the result dataset."""

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gnss_tomo_gpu.inversion.epoch import Epoch, Failure, Solution, Status
from gnss_tomo_gpu.inversion.first_guess import at_heights
from gnss_tomo_gpu.io.netcdf import FORMAT_VERSION
from gnss_tomo_gpu.mesh.domain import Domain
from gnss_tomo_gpu.mesh.field import Field
from gnss_tomo_gpu.mesh.storage import VOLUME, Variable
from gnss_tomo_gpu.methods.base import Method
from gnss_tomo_gpu.physics.refractivity import density_from_refractivity
from gnss_tomo_gpu.run.schedule import Timing
from gnss_tomo_gpu.version import __version__


def _count(long_name: str) -> Variable:
    return Variable((), long_name, "1", np.int32, 0)


def _text(long_name: str) -> Variable:
    return Variable((), long_name, None, object, "")


VARIABLES = {
    "wet_refractivity": Variable(VOLUME, "wet refractivity", "ppm"),
    "wet_refractivity_first_guess": Variable(VOLUME, "first guess of wet refractivity", "ppm"),
    "water_vapor_density": Variable(VOLUME, "water vapour density", "g m-3"),
    "ray_coverage": Variable(VOLUME, "1 where rays touch the unknowns around a point", "1", np.int8, 0),
    "precipitable_water": Variable(VOLUME[1:], "precipitable water above surface_height", "mm"),
    "air_temperature": Variable(VOLUME[:1], "temperature used to turn refractivity into density", "K"),
    "scale_height": Variable((), "water vapour scale height", "m", np.float64),
    "status": Variable((), "status of the epoch", None, np.int8, Status.NO_DATA),
    "status_reason": _text("why the epoch has no field"),
    "station_count": _count("stations used"),
    "ray_count": _count("rays used"),
    "rays_below_cutoff": _count("rays left out for their elevation"),
    "rays_outside": _count("rays left out because they start or end outside the mesh"),
    "rays_rejected": _count("rays left out as outliers"),
    "prior_count": _count("prior soundings in the first guess; 0 means the standard profile"),
    "prior_sites": _text("where those soundings are from"),
    "residual_rms": Variable((), "root mean square of observed less modelled slant delay", "m"),
    "first_guess_residual_rms": Variable((), "the same for the first guess", "m"),
    "backend": _text("where the kernels ran"),
}
_CF_ATTRIBUTES: dict[str, dict[str, Any]] = {
    "water_vapor_density": {"standard_name": "mass_concentration_of_water_vapor_in_air"},
    "precipitable_water": {"standard_name": "lwe_thickness_of_atmosphere_mass_content_of_water_vapor"},
    "air_temperature": {"standard_name": "air_temperature"},
    "status": {
        "flag_values": np.array(list(Status), np.int8),
        "flag_meanings": " ".join(status.name.lower() for status in Status),
    },
}


class ResultLayout:
    """What every result of a run shares. It is built once, since xarray is slow to check coordinates."""

    def __init__(self, method: Method) -> None:
        self.domain, self.storage = method.domain, method.storage
        self.variables = VARIABLES | method.variables | self.storage.variables
        self.column_weights = _weights_above(self.domain.result_heights, self.domain.surface_heights)
        self._fixed = xr.Dataset(coords=_coordinates(self.domain) | self.storage.coordinates, attrs=_attributes(method))

    def empty_arrays(self, count: int) -> dict[str, np.ndarray]:
        """For that many unsolved epochs."""
        sizes = dict(self._fixed.sizes)
        return {
            name: np.full((count, *(sizes[dim] for dim in v.dims)), v.empty, v.dtype)
            for name, v in self.variables.items()
        }

    def dataset(self, times: np.ndarray, arrays: dict[str, np.ndarray]) -> xr.Dataset:
        """The finished result."""
        time = xr.Variable("time", times, {"standard_name": "time", "long_name": "time, UTC", "axis": "T"})
        variables = {"time": time}
        for name, variable in self.variables.items():
            attributes = {"long_name": variable.long_name} | ({"units": variable.units} if variable.units else {})
            variables[name] = xr.Variable(
                ("time", *variable.dims), arrays[name], attributes | _CF_ATTRIBUTES.get(name, {})
            )
        return xr.Dataset(variables, self._fixed.coords, dict(self._fixed.attrs))


class ResultBuilder:
    """Holds the arrays of a result while its epochs are filled in, from any thread."""

    def __init__(self, layout: ResultLayout, count: int) -> None:
        self._layout, self._domain, self.arrays = layout, layout.domain, layout.empty_arrays(count)

    def set(self, position: int, **values: Any) -> None:
        """Store values for one epoch."""
        for name, value in values.items():
            array = self.arrays[name]
            array[position] = np.reshape(value, array.shape[1:]) if array.ndim > 1 else value

    def flag(self, position: int, failure: Failure) -> None:
        """Say why an epoch has no field."""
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
            status=Status.SOLVED,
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


def _coordinates(domain: Domain) -> dict[str, Any]:
    surface = domain.surface_heights.reshape(len(domain.latitudes), -1).astype(np.float32)
    above_sea = {"standard_name": "altitude", "long_name": "height above sea level", "positive": "up", "axis": "Z"}
    return {
        "height": ("height", domain.result_heights, {"units": "m", **above_sea}),
        "latitude": ("latitude", domain.latitudes, {"standard_name": "latitude", "units": "degrees_north"}),
        "longitude": ("longitude", domain.longitudes, {"standard_name": "longitude", "units": "degrees_east"}),
        "surface_height": (VOLUME[1:], surface, {"long_name": "ground, interpolated from stations", "units": "m"}),
    }


def _attributes(method: Method) -> dict[str, Any]:
    domain, settings = method.domain, method.settings
    resolved = replace(
        settings, region=domain.region, spacing_km=domain.spacing_m / 1000, heights=tuple(domain.heights)
    )
    return {
        "Conventions": "CF-1.11",
        "title": "Water vapour from GNSS tomography",
        "source": f"gnss-tomo-gpu {__version__}",
        "package_version": __version__,
        "format_version": FORMAT_VERSION,
        "method": settings.method,
        "settings": json.dumps(Timing.of(settings).filled_into(resolved).as_mapping()),
        "map_centre": np.array(domain.projection.centre),
        **method.storage.attributes,
    }


def epoch_table(result: xr.Dataset) -> pd.DataFrame:
    """The variables that have one value an epoch, indexed by time."""
    columns = {name: variable.data for name, variable in result.variables.items() if variable.dims == ("time",)}
    return pd.DataFrame(columns).set_index("time")


def _weights_above(heights: Sequence[float] | np.ndarray, floors: np.ndarray) -> np.ndarray:
    """Weights (heights, floors) that integrate a piecewise-linear profile from each floor to the top."""
    lower, upper = np.asarray(heights)[:-1, None], np.asarray(heights)[1:, None]
    depth = upper - np.clip(floors, lower, upper)
    from_lower = 0.5 * depth**2 / (upper - lower)
    return np.pad(from_lower, ((0, 1), (0, 0))) + np.pad(depth - from_lower, ((1, 0), (0, 0)))
