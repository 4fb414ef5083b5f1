"""A gridded atmosphere."""

from dataclasses import dataclass, replace

import numpy as np
import scipy  # its submodules load on first use
from numpy.typing import ArrayLike

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.physics.projection import longitude_near

MODEL_HEIGHTS_M = np.concatenate([np.arange(-500.0, 4000.0, 100.0), np.arange(4000.0, 16001.0, 250.0)])
HELD_FOR = np.timedelta64(1, "h")  # past the ends, and into a gap
LONGEST_GAP = np.timedelta64(6, "h")


@dataclass(frozen=True, eq=False)
class WeatherModel:
    """Fields (time, height, latitude, longitude) on rising axes. Sampling is linear along each."""

    description: str
    times: np.ndarray
    heights_m: np.ndarray
    latitudes: np.ndarray
    longitudes: np.ndarray
    refractivity_ppm: np.ndarray
    temperature_k: np.ndarray
    pressure_hpa: np.ndarray | None = None

    @property
    def fields(self) -> tuple[np.ndarray, np.ndarray]:
        """Refractivity and temperature."""
        return self.refractivity_ppm, self.temperature_k

    def within(self, south: float, north: float, west: float, east: float) -> "WeatherModel":
        """The part that holds a box of degrees, as far as it does."""
        longitudes = longitude_near(self.longitudes, 0.5 * (west + east))  # which joins a global grid at its seam
        rows, columns = nodes_around(self.latitudes, (south, north)), nodes_around(longitudes, (west, east))
        box = np.s_[..., rows[:, None], columns]
        return replace(
            self,
            latitudes=self.latitudes[rows],
            longitudes=longitudes[columns],
            refractivity_ppm=self.refractivity_ppm[box],
            temperature_k=self.temperature_k[box],
            pressure_hpa=None if self.pressure_hpa is None else self.pressure_hpa[box],
        )

    def refractivity(
        self, latitude: np.ndarray, longitude: np.ndarray, height_m: np.ndarray, time: np.datetime64
    ) -> np.ndarray:
        """Wet refractivity in ppm at positions that broadcast. Raises InputError outside the model."""
        return self._sample(self.refractivity_ppm, latitude, longitude, height_m, time)

    def temperature(
        self, latitude: np.ndarray, longitude: np.ndarray, height_m: np.ndarray, time: np.datetime64
    ) -> np.ndarray:
        """In K."""
        return self._sample(self.temperature_k, latitude, longitude, height_m, time)

    def pressure(
        self, latitude: np.ndarray, longitude: np.ndarray, height_m: np.ndarray, time: np.datetime64
    ) -> np.ndarray:
        """In hPa. It changes so slowly over the map that the model's edges are continued outwards."""
        if self.pressure_hpa is None:
            raise InputError(f"{self.description} has no pressures")
        longitude = np.clip(self._on_axis(longitude), *self._meridians[[0, -1]])
        return self._sample(self.pressure_hpa, np.clip(latitude, *self.latitudes[[0, -1]]), longitude, height_m, time)

    def covers(self, latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
        """Which positions are on the grid."""
        longitude, slack = self._on_axis(longitude), 1e-4
        across = (longitude >= self._meridians[0] - slack) & (longitude <= self._meridians[-1] + slack)
        return across & (latitude >= self.latitudes[0] - slack) & (latitude <= self.latitudes[-1] + slack)

    def time_weights(self, time: np.datetime64) -> dict[int, float]:
        """The fields that give a time, with their weights. Empty if the model does not reach it."""
        after = int(np.searchsorted(self.times, time))
        if 0 < after < len(self.times) and (gap := self.times[after] - self.times[after - 1]) <= LONGEST_GAP:
            share = float((time - self.times[after - 1]) / gap)
            return {after - 1: 1 - share, after: share}
        nearest = int(np.argmin(abs(self.times - time)))
        return {nearest: 1.0} if abs(self.times[nearest] - time) <= HELD_FOR else {}

    @property
    def _meridians(self) -> np.ndarray:
        """The longitudes; and, of a grid that goes round the globe, the first again."""
        seam_deg = self.longitudes[0] + 360 - self.longitudes[-1]
        is_global = 0 < seam_deg <= 1.01 * np.diff(self.longitudes).max(initial=0.0)
        return np.append(self.longitudes, self.longitudes[0] + 360) if is_global else self.longitudes

    def _on_axis(self, longitude: np.ndarray) -> np.ndarray:
        return longitude_near(longitude, self._meridians[[0, -1]].mean())

    def _sample(
        self, field: np.ndarray, latitude: np.ndarray, longitude: np.ndarray, height_m: np.ndarray, time: np.datetime64
    ) -> np.ndarray:
        if not (weights := self.time_weights(time)):
            span = " to ".join(np.datetime_as_string(self.times[[0, -1]], "m"))
            raise InputError(
                f"{self.description} has no field near {np.datetime_as_string(time, 'm')}; it spans {span}"
            )
        if not self.covers(latitude, longitude).all():
            area = "{:g} to {:g}° N, {:g} to {:g}° E".format(*self.latitudes[[0, -1]], *self.longitudes[[0, -1]])
            raise InputError(f"{self.description} covers {area}, which does not hold all the points and rays needed")
        place = height_m, latitude, self._on_axis(longitude)
        axes = self.heights_m, self.latitudes, self._meridians
        indices = np.broadcast_arrays(
            *(np.interp(at, axis, np.arange(len(axis))) for at, axis in zip(place, axes, strict=True))
        )
        shape, flat = indices[0].shape, [index.ravel() for index in indices]
        parts = (
            weight * scipy.ndimage.map_coordinates(field[index], flat, float, order=1, mode="grid-wrap")
            for index, weight in weights.items()
        )
        return sum(parts, np.zeros(1)).reshape(shape)


def nodes_around(axis: np.ndarray, limits: ArrayLike | None) -> np.ndarray:
    """The places on an axis, in rising order of value, that hold a (low, high) range between them; or all of them."""
    values, order = np.unique(axis, return_index=True)
    if limits is None:
        return order
    low, high = np.asarray(limits)
    return order[max(int(values.searchsorted(low, "right")) - 1, 0) : values.searchsorted(high) + 1]
