"""Interpolation on grids of latitude and longitude."""

import numpy as np
from numpy.typing import ArrayLike

from gnss_tomo_gpu.physics.projection import longitude_near

_ROUNDING_DEG = 1e-6


def sample_grid(
    values: np.ndarray, latitudes: np.ndarray, longitudes: np.ndarray, latitude: ArrayLike, longitude: ArrayLike
) -> np.ndarray:
    """Bilinear samples (..., positions) of ``values`` (..., latitudes, longitudes), whose axes rise.

    The positions are in degrees, and broadcast. NaN outside the grid, or where a node that counts is NaN.
    """
    latitude, longitude = np.broadcast_arrays(latitude, longitude_near(longitude, longitudes[[0, -1]].mean()))
    south, northward = _cells(latitudes, latitude)
    west, eastward = _cells(longitudes, longitude)
    total = np.zeros((*values.shape[:-2], *latitude.shape))
    for row, row_weight in ((south, 1 - northward), (south + 1, northward)):
        for column, column_weight in ((west, 1 - eastward), (west + 1, eastward)):
            weight = row_weight * column_weight
            total += weight * np.where(weight == 0, 0.0, values[..., row, column])
    return total


def _cells(axis: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The node before each position, and the share of the way to the next; which is NaN outside the axis."""
    before = np.clip(np.searchsorted(axis, positions) - 1, 0, len(axis) - 2)
    share = np.clip((positions - axis[before]) / (axis[before + 1] - axis[before]), 0, 1)
    inside = (positions >= axis[0] - _ROUNDING_DEG) & (positions <= axis[-1] + _ROUNDING_DEG)
    return before, np.where(inside, share, np.nan)
