"""The field that every method starts from: the background, scaled to each station's zenith delay."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from gnss_tomo_gpu.compute.arrays import Array
from gnss_tomo_gpu.compute.geometry.node_mesh import GridMesh, NodeMesh, grid_points
from gnss_tomo_gpu.inversion.background import Background, column_delays_m
from gnss_tomo_gpu.inversion.priors import PROFILE_HEIGHTS_M
from gnss_tomo_gpu.inversion.rays import PPM, Rays
from gnss_tomo_gpu.inversion.screening import departures
from gnss_tomo_gpu.inversion.stacks import median
from gnss_tomo_gpu.physics.refractivity import running_integral, saturated_refractivity

SCALING_STATIONS = 8


class FirstGuess:
    """The background times a factor that varies smoothly between the stations and gives each its zenith delay."""

    def __init__(self, background: Background, rays: Rays, top_m: float) -> None:
        self.background = background
        self._rays, stations = rays, rays.stations
        background_m = background.zenith_delays_m(stations.positions, top_m)
        self._factors = rays.run.put(np.maximum(rays.zenith_m / background_m, 0.02))
        self.departures = departures(stations, rays.zenith_m, background_m)
        saturated_m = column_delays_m(saturated_refractivity(background.temperature_k), stations.positions[:, 2], top_m)
        self.column_humidity = median(rays.zenith_m / saturated_m, stations.present)
        """Of each epoch: the median station's wet delay, over that of saturated air."""

    def scale_heights_m(self, surface_ppm: np.ndarray) -> np.ndarray:
        """The column over its value at the foot (Tomasi 1977): as measured, or else in the mean profile.

        ``surface_ppm`` is (epochs, stations), and NaN where nothing was measured.
        """
        rays, mean_ppm = self._rays, self.background.mean_ppm
        ground_m = np.minimum(median(rays.stations.positions[:, 2], rays.stations.present), 6000.0)
        feet = np.arange(len(mean_ppm)), np.searchsorted(PROFILE_HEIGHTS_M, ground_m)
        from_bottom = running_integral(mean_ppm, PROFILE_HEIGHTS_M)
        ratios = (from_bottom[:, -1] - from_bottom[feet]) / mean_ppm[feet]
        measured = np.isfinite(surface_ppm)
        if measured.any():
            at_stations = PPM * rays.zenith_m / np.fmax(surface_ppm, 0.1)
            ratios = np.where(measured.any(axis=1), median(at_stations, measured), ratios)
        return np.clip(ratios, 1000.0, 4000.0)

    def on_grid(self, points: np.ndarray, heights: np.ndarray, dtype: DTypeLike = np.float64) -> Array:
        """Wet refractivity (epochs, heights, points) in ppm, above (p, 2) map points."""
        return self.background.on_grid(points, heights, self._factors_at(points), dtype)

    def on_mesh(self, mesh: GridMesh) -> Array:
        """Wet refractivity (epochs, nodes)."""
        return self.on_grid(grid_points(*mesh.axes), mesh.heights).reshape(-1, mesh.size)

    def on_meshes(self, meshes: Sequence[NodeMesh]) -> Array:
        """The same on a mesh an epoch, all with the same planes. It is zero beyond a mesh's last node."""
        sizes = np.array([mesh.size for mesh in meshes])
        real = np.arange(sizes.max()) < sizes[:, None]
        points, planes = np.zeros((*real.shape, 2)), np.zeros(real.shape, np.int64)
        points[real] = np.concatenate([mesh.positions for mesh in meshes])
        planes[real] = np.searchsorted(meshes[0].heights, np.concatenate([mesh.node_heights for mesh in meshes]))
        values = self.background.at(points, meshes[0].heights, planes) * self._factors_at(points)
        return values * self._rays.run.put(real)

    def _factors_at(self, points: np.ndarray) -> Array:
        return self._rays.stations.nearest(points, SCALING_STATIONS).mean_of(self._factors)
