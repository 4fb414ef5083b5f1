"""The map on which the kernels work."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from pyproj import Proj


class MapProjection:
    """An oblique stereographic map about a centre. It keeps angles; its scale errs by 0.2% at 570 km."""

    def __init__(self, latitude: float, longitude: float) -> None:
        self.centre = latitude, longitude
        self._proj = Proj(proj="stere", lat_0=latitude, lon_0=longitude, ellps="WGS84")

    def to_map(self, latitude: ArrayLike, longitude: ArrayLike) -> np.ndarray:
        """East and north in metres, (..., 2), of positions in degrees."""
        return np.stack(by_proj(self._proj, longitude, latitude), axis=-1)

    def to_degrees(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Latitude and longitude of (..., 2) map points. Longitudes run on through the date line."""
        longitude, latitude = by_proj(partial(self._proj, inverse=True), points[..., 0], points[..., 1])
        return np.asarray(latitude), longitude_near(longitude, self.centre[1])

    def north_bearing_deg(self, latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
        """The direction of true north on the map, clockwise from the map's north."""
        ahead, behind = (self.to_map(np.clip(latitude + step, -90, 90), longitude) for step in (1e-4, -1e-4))
        return np.degrees(np.arctan2(*np.moveaxis(ahead - behind, -1, 0)))


def longitude_near(longitude: ArrayLike, reference: float) -> np.ndarray:
    """The same meridians, numbered within 180° of a reference."""
    degrees = np.asarray(longitude, float)
    return degrees - 360.0 * np.round((degrees - reference) / 360.0)


def by_proj(transform: Callable[..., object], *coordinates: ArrayLike) -> list[np.ndarray]:
    """A transform by pyproj, of coordinates that broadcast.

    pyproj takes an array of one point for a number, which NumPy warns of, so such a point is given as numbers.
    """
    arrays = np.array(np.broadcast_arrays(*coordinates), float)
    points = arrays.ravel().tolist() if arrays[0].size == 1 else arrays
    return list(np.asarray(transform(*points)).reshape(arrays.shape))
