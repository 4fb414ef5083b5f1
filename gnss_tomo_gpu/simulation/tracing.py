"""Delays through a scene, by fine integration along bent rays. It shares nothing with the design matrix."""

import numpy as np
import pandas as pd

from gnss_tomo_gpu.simulation.scenes import Scene

TOP_M = 15_000.0
_STEPS = 120  # 25 m at the ground, 220 m at the top
_SEMI_MAJOR_AXIS_M, _ECCENTRICITY_SQUARED = 6_378_137.0, 6.69438e-3
_SEA_LEVEL_REFRACTIVITY, _REFRACTIVITY_SCALE_HEIGHT_M = 315e-6, 7350.0  # the reference atmosphere of ITU-R P.453


def trace_delays(slants: pd.DataFrame, scene: Scene, time: np.datetime64) -> np.ndarray:
    """The wet delay in metres of each row of a slant table, by Snell's law in spherical shells."""
    latitude, longitude, azimuth, elevation = (
        np.radians(slants[name].to_numpy(float))[:, None]
        for name in ("latitude", "longitude", "azimuth_deg", "elevation_deg")
    )
    foot_m = slants["height_m"].to_numpy(float)[:, None]
    fraction = np.linspace(0, 1, _STEPS + 1)
    edges_m = foot_m + (TOP_M - foot_m) * fraction * (0.2 + 0.8 * fraction)
    heights_m, depths_m = 0.5 * (edges_m[:, 1:] + edges_m[:, :-1]), np.diff(edges_m)

    flattening = 1 - _ECCENTRICITY_SQUARED * np.sin(latitude) ** 2
    east_radius_m = _SEMI_MAJOR_AXIS_M / np.sqrt(flattening)
    north_radius_m = east_radius_m * (1 - _ECCENTRICITY_SQUARED) / flattening
    radius_m = 1 / (np.cos(azimuth) ** 2 / north_radius_m + np.sin(azimuth) ** 2 / east_radius_m)

    # The total bending, to second order in cot e, takes the geometric elevation to the apparent one.
    cotangent, at_foot = 1 / np.tan(elevation), _air_refractivity(foot_m)
    bending = at_foot * cotangent / (1 + _REFRACTIVITY_SCALE_HEIGHT_M / radius_m * cotangent**2)
    invariant = (1 + at_foot) * (radius_m + foot_m) * np.cos(elevation + bending)
    cosine = invariant / ((1 + _air_refractivity(heights_m)) * (radius_m + heights_m))
    lengths_m = depths_m / np.sqrt(1 - cosine**2)
    arcs_m = lengths_m * cosine * radius_m / (radius_m + heights_m)
    reach_m = np.cumsum(arcs_m, axis=1) - 0.5 * arcs_m

    east_m, north_m = reach_m * np.sin(azimuth), reach_m * np.cos(azimuth)
    convergence = np.tan(latitude) / east_radius_m
    latitudes = latitude + (north_m - 0.5 * convergence * east_m**2) / north_radius_m
    longitudes = longitude + east_m * (1 + convergence * north_m) / (east_radius_m * np.cos(latitude))
    refractivity = scene.refractivity(np.degrees(latitudes), np.degrees(longitudes), heights_m, time)
    return 1e-6 * (refractivity * lengths_m).sum(axis=1)


def _air_refractivity(height_m: np.ndarray) -> np.ndarray:
    return _SEA_LEVEL_REFRACTIVITY * np.exp(-height_m / _REFRACTIVITY_SCALE_HEIGHT_M)
