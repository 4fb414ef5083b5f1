"""Simulated atmospheres, known at every point."""

from typing import Protocol

import numpy as np
import pandas as pd

from gnss_tomo_gpu.physics.climatology import standard_profile
from gnss_tomo_gpu.physics.projection import longitude_near

_METRES_PER_DEGREE = 111_195.0


class Scene(Protocol):
    """A true atmosphere. Positions are in degrees and metres above sea level, and broadcast."""

    @property
    def description(self) -> str:
        """For messages."""

    def refractivity(
        self, latitude: np.ndarray, longitude: np.ndarray, height_m: np.ndarray, time: np.datetime64
    ) -> np.ndarray:
        """Wet refractivity in ppm."""

    def temperature(
        self, latitude: np.ndarray, longitude: np.ndarray, height_m: np.ndarray, time: np.datetime64
    ) -> np.ndarray:
        """In K."""


class PlumeScene:
    """A moist plume aloft and a dry patch below it drift east across a network, through layers and weaker waves.

    Sizes follow the network's. The plume is over its centre at ``centre_time``, and returns every eight hours.
    """

    description = "an analytic scene with a moving moist plume"

    def __init__(self, stations: pd.DataFrame, centre_time: np.datetime64, seed: int = 0) -> None:
        longitude = longitude_near(stations["longitude"], stations["longitude"].iloc[0])
        self._centre, self._time = (stations["latitude"].mean(), longitude.mean()), centre_time
        east, north = self._metres_from_centre(stations["latitude"].to_numpy(), longitude)
        self._size_m = max(np.ptp(east), np.ptp(north), 40e3)
        rng = np.random.default_rng(seed)
        wavelengths = rng.uniform(0.5, 3.0, 8) * self._size_m
        bearings, self._phases = rng.uniform(0, 2 * np.pi, (2, 8))
        vertical = rng.choice([-1, 1], 8) / rng.uniform(3e3, 9e3, 8)
        self._waves = 2 * np.pi * np.array([np.sin(bearings) / wavelengths, np.cos(bearings) / wavelengths, vertical])

    def refractivity(
        self, latitude: np.ndarray, longitude: np.ndarray, height_m: np.ndarray, time: np.datetime64
    ) -> np.ndarray:
        east, north = self._metres_from_centre(latitude, longitude)
        size_m = self._size_m
        east = east - size_m * ((time - self._time) / np.timedelta64(2, "h"))
        repeating = (east + 2 * size_m) % (4 * size_m) - 2 * size_m

        def blob(east_m: float, north_m: float, up_m: float, depth_m: float) -> np.ndarray:
            distance = ((repeating - east_m) ** 2 + (north - north_m) ** 2) / (0.2 * size_m) ** 2
            return np.exp(-0.5 * (distance + ((height_m - up_m) / depth_m) ** 2))

        layers = 0.06 * np.exp(-(((height_m - 700) / 600) ** 2)) - 0.15 * np.exp(-(((height_m - 4500) / 1500) ** 2))
        shape = layers + 0.55 * blob(0, 0, 2800, 800) - 0.3 * blob(-0.45 * size_m, -0.15 * size_m, 1300, 500)
        for (kx, ky, kz), phase in zip(self._waves.T, self._phases, strict=True):
            shape = shape + 0.02 * np.cos((kx * east + ky * north + kz * height_m + phase).astype(np.float32))
        return standard_profile(self._centre[0], self._time, height_m)[0] * np.exp(shape)

    def temperature(
        self, latitude: np.ndarray, longitude: np.ndarray, height_m: np.ndarray, time: np.datetime64
    ) -> np.ndarray:
        return standard_profile(self._centre[0], self._time, height_m)[1] + np.zeros(
            np.broadcast(latitude, longitude).shape
        )

    def _metres_from_centre(self, latitude: np.ndarray, longitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        east = (longitude_near(longitude, self._centre[1]) - self._centre[1]) * np.cos(np.radians(self._centre[0]))
        return east * _METRES_PER_DEGREE, (latitude - self._centre[0]) * _METRES_PER_DEGREE


def scene_on_grid(
    scene: Scene, times: np.ndarray, heights: np.ndarray, latitudes: np.ndarray, longitudes: np.ndarray
) -> np.ndarray:
    """Wet refractivity (time, height, latitude, longitude)."""
    return np.array(
        [scene.refractivity(latitudes[:, None], longitudes, heights[:, None, None], time) for time in times]
    )
