"""The epochs of a result, as volumes that rays can be followed through."""

import json
from dataclasses import replace
from functools import cached_property

import numpy as np
import xarray as xr

from gnss_tomo_gpu.compute.geometry.node_mesh import GridMesh
from gnss_tomo_gpu.compute.shared.integrals import GridRays, Volume
from gnss_tomo_gpu.compute.sparse import Sparse
from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.inversion.rays import CURVATURE
from gnss_tomo_gpu.mesh.bilinear_basis import BilinearBasis
from gnss_tomo_gpu.mesh.domain import margin_for
from gnss_tomo_gpu.mesh.field import Basis, linear_weights
from gnss_tomo_gpu.mesh.storage import restore_field, stored
from gnss_tomo_gpu.notices import warn
from gnss_tomo_gpu.physics.bending import ray_directions
from gnss_tomo_gpu.physics.geodesy import radii_of_curvature_m
from gnss_tomo_gpu.physics.projection import longitude_near
from gnss_tomo_gpu.products.sampling import projection_of

FIELD = "wet_refractivity"
_UNEVENNESS = 1e-3  # of a step


class Volumes:
    """Of one variable, for rays down to some elevation. ``sample`` is any part of the result.

    Low rays soon leave the result's region. So its grid is widened, and the method's own unknowns fill that margin.
    """

    def __init__(self, sample: xr.Dataset, variable: str, lowest_deg: float) -> None:
        self._sample, self._variable = sample, variable
        self._heights = sample["height"].to_numpy().astype(float)
        if "level" in sample.coords and sample["level"].max() > self._heights[-1]:
            raise InputError(f"delays need the whole column, and this result was cut at {self._heights[-1]:g} m")
        self._axes = [_even(sample[name]) for name in ("latitude", "longitude")]
        self._steps_deg = np.array([axis[1] - axis[0] for axis in self._axes])
        has_unknowns = variable == FIELD and "level" in sample.coords
        self.has_sigmas = has_unknowns and "node_delay_sigma" in sample
        if variable == FIELD and "wet_refractivity_sigma" in sample and not self.has_sigmas:
            warn("the delays get no sigma: that needs node_delay_sigma, which formats 1 and 2 and --fields leave out")
        self._margins = np.zeros(2, int)
        """In rows and columns, on each side."""
        if has_unknowns and "node_refractivity" in sample:  # a polynomial is not trusted beyond the region
            cutoff_deg = json.loads(sample.attrs["settings"])["cutoff"]
            margin_m = margin_for(self._heights[-1], max(lowest_deg, cutoff_deg))
            cells_a_metre = self._metrics(np.abs(self._axes[0]).max(keepdims=True).clip(max=85))[0, 1::-1]
            self._margins = np.ceil(round(margin_m) * cells_a_metre).astype(int)
        self._basis: Basis | None = None

    def of(self, epoch: xr.Dataset) -> Volume:
        """Refractivity in ppm, and sigmas in ppm·m: those of the zenith delays, or NaN."""
        inner = stored(epoch, self._variable).variable.transpose("latitude", "longitude", "height").to_numpy()
        values = np.pad(inner.astype(np.float32), [*((count, count) for count in self._margins), (0, 0)])
        if self._margins.any():
            field = restore_field(epoch)
            if "mesh_east" in epoch.coords:  # a fixed mesh keeps its weights from epoch to epoch
                self._basis = self._basis or field.basis
                field = replace(field, basis=self._basis)
            values[self._is_margin] = field.on_grid(self._margin_points, self._heights).T
        if not (self.has_sigmas and "node_delay_sigma" in epoch):  # a folder may hold several formats
            return Volume(self._heights, values, np.full_like(values, np.nan))
        on_planes_mm = self._from_nodes @ epoch["node_delay_sigma"].variable.transpose("node", "level").to_numpy()
        sigmas = 1000 * on_planes_mm @ linear_weights(epoch["level"].to_numpy(), self._heights)
        return Volume(self._heights, values, sigmas.astype(np.float32).reshape(values.shape))

    def rays(self, places: np.ndarray, azimuth_deg: np.ndarray, elevation_deg: np.ndarray) -> GridRays:
        """From ``places`` (3, m): latitude, longitude and height above sea level."""
        (latitude, longitude, height_m), (latitudes, longitudes) = places, self._axes
        row = (latitude - latitudes[0]) / self._steps_deg[0] + self._margins[0]
        column = (longitude_near(longitude, longitudes.mean()) - longitudes[0]) / self._steps_deg[1] + self._margins[1]
        origins, directions = np.column_stack([column, row, height_m]), ray_directions(azimuth_deg, elevation_deg)
        return GridRays(origins, directions, self._metrics(latitude), CURVATURE)

    def _metrics(self, latitude: np.ndarray) -> np.ndarray:
        north_radius_m, east_radius_m = radii_of_curvature_m(latitude)
        parallel_m = east_radius_m * np.cos(np.radians(latitude))
        row_step, column_step = np.radians(self._steps_deg)
        convergence = np.sin(np.radians(latitude)) / parallel_m
        return np.column_stack([1 / (column_step * parallel_m), 1 / (row_step * north_radius_m), convergence])

    @cached_property
    def _is_margin(self) -> np.ndarray:
        inner = np.zeros([len(axis) for axis in self._axes], bool)
        return np.pad(inner, [(count, count) for count in self._margins], constant_values=True)

    @cached_property
    def _points(self) -> np.ndarray:
        """(rows, columns, 2) on the map. The grid's corners may pass a fixed mesh, and then take its edge."""
        latitudes, longitudes = (
            axis[0] + step * np.arange(-margin, len(axis) + margin)
            for axis, step, margin in zip(self._axes, self._steps_deg, self._margins, strict=True)
        )
        points = projection_of(self._sample).to_map(latitudes.clip(-90, 90)[:, None], longitudes)
        if "mesh_east" not in self._sample.coords:
            return points
        corners = np.column_stack([self._sample[name].to_numpy()[[0, -1]] for name in ("mesh_east", "mesh_north")])
        return points.clip(*corners)

    @cached_property
    def _margin_points(self) -> np.ndarray:
        return self._points[self._is_margin]

    @cached_property
    def _from_nodes(self) -> Sparse:
        mesh = GridMesh(*(self._sample[name].to_numpy() for name in ("level", "mesh_east", "mesh_north")))
        return BilinearBasis(mesh).on_a_plane(self._points.reshape(-1, 2))


def _even(axis: xr.DataArray) -> np.ndarray:
    steps = np.diff(np.atleast_1d(axis))
    if not len(steps) or not np.ptp(steps) < _UNEVENNESS * steps[0]:
        raise InputError(f"delays need a result with two or more {axis.name}s, which rise in even steps")
    return np.linspace(axis.data[0], axis.data[-1], len(axis))
