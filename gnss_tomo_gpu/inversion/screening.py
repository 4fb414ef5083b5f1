"""Checks that every method shares: stations that disagree with their neighbours, and air that is too wet."""

from typing import NamedTuple

import numpy as np

from gnss_tomo_gpu.compute.geometry.idw import idw_weights
from gnss_tomo_gpu.inversion.sites import Sites
from gnss_tomo_gpu.inversion.stacks import median

NEIGHBOURS = 7  # with the station itself, so that one bad station in three cannot blame the others
ROBUST_SIGMAS = 6.0
LEAST_DEPARTURE_M = 0.02
WEATHER_SHARE, WEATHER_DISTANCE_M = 0.3, 300e3  # a wet delay may differ by this share, at this distance

# Relative humidities that no error in the temperature explains.
WETTEST_COLUMN = 1.25
SUPERSATURATED = 1.5


class HeightLaw(NamedTuple):
    """How a kind of zenith delay falls with height, and how far a station may stray from that."""

    scale_height_m: float
    least_error_m: float
    error_per_distance: float
    share_of_rise: float  # of its height above its neighbours

    def tolerance_m(self, distance_m: np.ndarray, rise_m: np.ndarray) -> np.ndarray:
        """The error in height beyond which a station is doubted."""
        return np.maximum(self.least_error_m + self.error_per_distance * distance_m, self.share_of_rise * abs(rise_m))


TOTAL_DELAY = HeightLaw(7500.0, 250.0, 0.0006, 0.3)
WET_DELAY = HeightLaw(2000.0, 700.0, 0.002, 0.75)


class Departures(NamedTuple):
    """(epochs, stations): of each zenith wet delay from what its neighbours imply. NaN where there is none."""

    metres: np.ndarray
    suspect: np.ndarray


def departures(stations: Sites, zenith_m: np.ndarray, background_m: np.ndarray) -> Departures:
    """The background's own delays allow for the stations' heights."""
    counts, near = stations.present.sum(axis=1), stations.fellows(NEIGHBOURS)
    is_neighbour = np.arange(NEIGHBOURS) < counts[:, None, None]
    east_m, north_m = (axis.take(near.numbers[:, :, 1:]) - axis[:, None] for axis in stations.positions.T[:2])
    distance_m = median(np.sqrt(east_m**2 + north_m**2), is_neighbour[:, :, 1:], empty=0.0)

    expected_m = background_m * median(near.values_of(zenith_m / background_m), is_neighbour)
    departure_m = np.where(stations.present & (counts[:, None] >= 3), zenith_m - expected_m, np.nan)
    weather_m = WEATHER_SHARE * abs(expected_m) * np.sqrt(distance_m / WEATHER_DISTANCE_M)
    scatter_m = 1.4826 * median(abs(departure_m), stations.present)
    tolerance_m = np.maximum(LEAST_DEPARTURE_M + weather_m, ROBUST_SIGMAS * scatter_m[:, None])
    return Departures(departure_m, abs(departure_m) > tolerance_m)


def height_errors_m(positions: np.ndarray, heights_m: np.ndarray, delays_m: np.ndarray, law: HeightLaw) -> np.ndarray:
    """How far each station's height is above the one that its delays (times, s) imply; 0 where that is credible."""
    if len(positions) < 3:
        return np.zeros(len(positions))
    nearest, distance_m = _neighbours(positions)
    sea_level = heights_m + law.scale_height_m * np.log(np.where(delays_m > 0, delays_m, np.nan))
    is_known = np.isfinite(sea_level[:, nearest])
    each_time_m = np.where(is_known.sum(axis=2) >= 3, sea_level - median(sea_level[:, nearest], is_known), np.nan).T
    error_m = median(each_time_m, np.isfinite(each_time_m))
    rise_m = heights_m - np.median(heights_m[nearest], axis=1)
    wrong = np.abs(error_m) > law.tolerance_m(distance_m, rise_m)
    if law is WET_DELAY:  # humidity is too fickle to accuse any but a height that stands out itself
        wrong &= error_m * np.sign(rise_m) > 0
        wrong &= np.abs(rise_m) > law.least_error_m
    return np.where(wrong, error_m, 0.0)


def _neighbours(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nearest stations (s, k) to each, and the median distance to the others among them."""
    nearest = idw_weights(positions, positions, min(NEIGHBOURS, len(positions)), backend="cpu")[0]
    return nearest, np.median(np.linalg.norm(positions[nearest[:, 1:]] - positions[:, None], axis=2), axis=1)
