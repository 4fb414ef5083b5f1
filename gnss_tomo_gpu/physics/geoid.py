"""The height of the geoid above the ellipsoid."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False)
class GeoidGrid:
    """`heights_m` (rows, columns) runs north and east from a corner, in even steps. NaN marks a hole."""

    south_deg: float
    west_deg: float
    latitude_step_deg: float
    longitude_step_deg: float
    heights_m: np.ndarray

    def sample_m(self, latitude: ArrayLike, longitude: ArrayLike) -> np.ndarray:
        """Bilinear heights at positions in degrees, which broadcast. NaN outside the grid or beside a hole."""
        rows, columns = self.heights_m.shape
        row = (np.asarray(latitude) - self.south_deg) / self.latitude_step_deg
        column = (np.asarray(longitude) - self.west_deg) % 360 / self.longitude_step_deg
        wraps = columns * self.longitude_step_deg > 360 - 1e-6
        last_column = columns if wraps else columns - 1
        inside = (row >= 0) & (row <= rows - 1 + 1e-6) & (column <= last_column + 1e-6)
        south, west = np.clip(row, 0, rows - 2).astype(int), np.clip(column, 0, last_column - 1).astype(int)
        eastward, northward = column - west, row - south
        lower, upper = (
            self.heights_m[at, west] * (1 - eastward) + self.heights_m[at, (west + 1) % columns] * eastward
            for at in (south, south + 1)
        )
        return np.where(inside, lower * (1 - northward) + upper * northward, np.nan)


Geoid = float | GeoidGrid | None
"""One height in metres, a grid of them, or unknown."""


def geoid_heights_m(geoid: Geoid, latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """At positions (n,) in degrees. NaN where it is unknown."""
    if isinstance(geoid, GeoidGrid):
        return geoid.sample_m(latitude, longitude)
    return np.full(np.shape(latitude), np.nan if geoid is None else geoid)


@cache
def egm96() -> GeoidGrid:
    """The geoid of NGA and NASA's EGM96, which is in the public domain: every second node of its 15′ grid, to 0.1 m.

    Against the whole grid it errs by 0.14 m rms, and by 3.9 m at worst.
    """
    with np.load(Path(__file__).with_name("egm96.npz")) as file:
        return GeoidGrid(-90.0, -180.0, 0.5, 0.5, file["decimetres"] / np.float32(10))
