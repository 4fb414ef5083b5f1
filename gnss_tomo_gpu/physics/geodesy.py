"""Positions and directions on the WGS 84 ellipsoid. ECEF is Earth-centred, Earth-fixed."""

from functools import cache, partial

import numpy as np
from numpy.typing import ArrayLike
from pyproj import Geod, Transformer

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.physics.projection import by_proj

_WGS84 = Geod(ellps="WGS84")


def geodetic_from_ecef(xyz: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Latitude and longitude in degrees and ellipsoidal height in metres, each (...), of ECEF metres (..., 3)."""
    x, y, z = np.moveaxis(_as_positions(xyz), -1, 0)
    longitude, latitude, height_m = by_proj(partial(_cartesian_transformer().transform, direction="INVERSE"), x, y, z)
    return latitude, longitude, height_m


def ecef_from_geodetic(latitude: ArrayLike, longitude: ArrayLike, height_m: ArrayLike) -> np.ndarray:
    """ECEF metres (..., 3) of latitudes and longitudes in degrees and ellipsoidal heights in metres."""
    return np.stack(by_proj(_cartesian_transformer().transform, longitude, latitude, height_m), axis=-1)


def local_axes(latitude: ArrayLike, longitude: ArrayLike) -> np.ndarray:
    """The east, north and up unit vectors in ECEF, as the rows of (..., 3, 3), at positions in degrees."""
    phi, lam = np.broadcast_arrays(np.radians(latitude), np.radians(longitude))
    east = np.stack([-np.sin(lam), np.cos(lam), np.zeros_like(lam)], axis=-1)
    up = np.stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)], axis=-1)
    return np.stack([east, np.cross(up, east), up], axis=-2)


def radii_of_curvature_m(latitude: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Those along the meridian and across it, at latitudes in degrees."""
    squeeze = 1 - _WGS84.es * np.sin(np.radians(latitude)) ** 2
    across_m = _WGS84.a / np.sqrt(squeeze)
    return across_m * (1 - _WGS84.es) / squeeze, across_m


def look_angles(
    latitude: ArrayLike, longitude: ArrayLike, height_m: ArrayLike, satellite_ecef_m: ArrayLike
) -> tuple[np.ndarray, np.ndarray]:
    """Azimuth (clockwise from north, 0 to 360) and geometric elevation of satellites, in degrees.

    The station's coordinates (...) broadcast against the leading axes of `satellite_ecef_m` (..., 3).
    """
    sight_m = _as_positions(satellite_ecef_m) - ecef_from_geodetic(latitude, longitude, height_m)
    east, north, up = np.einsum("...ij,...j->i...", local_axes(latitude, longitude), sight_m)
    return angles_from_local(east, north, up)


def angles_from_local(east: np.ndarray, north: np.ndarray, up: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Azimuth and elevation in degrees of vectors of any length, given by their local components."""
    azimuth_deg = np.degrees(np.arctan2(east, north))
    return azimuth_deg + 360.0 * (azimuth_deg < 0), np.degrees(np.arctan2(up, np.sqrt(east**2 + north**2)))


def _as_positions(xyz: ArrayLike) -> np.ndarray:
    positions = np.asarray(xyz, dtype=float)
    if positions.shape[-1:] != (3,):
        raise InputError(f"ECEF positions must have shape (..., 3), not {positions.shape}")
    return positions


@cache
def _cartesian_transformer() -> Transformer:
    return Transformer.from_pipeline("+proj=cart +ellps=WGS84")
