"""Tropospheric gradients: how producers write them, and whether they agree with the slope of the zenith delays."""

import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from gnss_tomo_gpu.physics.constants import WET_SCALE_HEIGHT_M
from gnss_tomo_gpu.physics.geodesy import ecef_from_geodetic, local_axes

COLUMNS = ["gradient_north_m", "gradient_east_m"]
SLOPE_STATIONS = 16  # a slope is fitted through this many, or all
FEWEST_STATIONS = 6
MOST_SLOPES_AN_HOUR = 100
LEAST_CORRELATION = 0.2
CHANCE_IN_ONE_HOUR = 1.6  # a wrong reading can lead by this much, over the root of the hours seen
USUAL_SIZES = 0.4, 1.4, 3.5  # least, typical and most, over the slope of the delay times the scale height of vapour
KNOWN_FACTORS = np.array([3.427, 29.57, 1000.0])  # delays at 30° and at 10° elevation, and millimetres


@dataclass(frozen=True)
class GradientRule:
    """What turns gradients as they are written into metres to the north and east. The swap comes first."""

    swap: bool = False
    flip_north: bool = False
    flip_east: bool = False
    factor: float = 1.0

    @classmethod
    def parse(cls, text: str) -> "GradientRule":
        """From the checked words of `Settings.gradients`."""
        words = set(text.split(","))
        numbers = [float(word) for word in words if word[0].isdigit()]
        return cls("swap" in words, "flip-north" in words, "flip-east" in words, numbers[0] if numbers else 1.0)

    def __str__(self) -> str:
        chosen = {"swap": self.swap, "flip-north": self.flip_north, "flip-east": self.flip_east}
        words = [word for word, wanted in chosen.items() if wanted]
        if self.factor != 1:
            words.append(f"{self.factor:.4g}")
        return ",".join(words) or "as-written"

    def apply(self, north_east: np.ndarray) -> np.ndarray:
        """To gradients (n, 2)."""
        signs = np.where([self.flip_north, self.flip_east], -1.0, 1.0)
        return (north_east[:, ::-1] if self.swap else north_east) * signs * self.factor

    def after(self, earlier: "GradientRule") -> "GradientRule":
        """The one rule that does what an earlier rule and then this one do."""
        north, east = self.apply(earlier.apply(np.array([[1.0, 2.0]])))[0]
        return GradientRule(bool(abs(north) > abs(east)), bool(north < 0), bool(east < 0), self.factor * earlier.factor)


class Mismatch(NamedTuple):
    """Another reading of the gradients, which fits the zenith delays better."""

    remedy: GradientRule
    correlation: float  # with the slope of the delays, as they are
    remedied_correlation: float


class _Stations(NamedTuple):
    places: np.ndarray  # (s, 3), Earth-fixed, at sea level
    north_east_axes: np.ndarray  # (s, 2, 3)
    height_m: np.ndarray
    delay_m: np.ndarray
    gradients_m: np.ndarray  # (s, 2)


def find_mismatch(hourly: pd.DataFrame) -> Mismatch | None:
    """Compare a network's gradients with the slope of its zenith delays.

    A delay that grows by s per metre to the north, in air with the scale height H, has the north gradient H s
    (Davis et al. 1993). ``hourly`` has a row a station and hour: ``time, latitude, longitude, height_m``, the
    zenith delay less a standard hydrostatic part as ``delay_m``, and the two gradients.
    """
    hourly = hourly.dropna(subset="delay_m")
    latitude, longitude, height_m, delay_m = hourly[["latitude", "longitude", "height_m", "delay_m"]].to_numpy(float).T
    places, axes = ecef_from_geodetic(latitude, longitude, 0.0), local_axes(latitude, longitude)[:, 1::-1]
    stations = _Stations(places, axes, height_m, delay_m, hourly[COLUMNS].to_numpy(float))
    pairs = [
        _implied_and_given(_Stations(*(values[rows] for values in stations)))
        for rows in hourly.groupby("time").indices.values()
        if len(rows) >= FEWEST_STATIONS and np.isfinite(stations.gradients_m[rows]).all(axis=1).any()
    ]
    if not pairs:
        return None
    implied, given = (np.concatenate(side) for side in zip(*pairs, strict=True))
    if not (implied.any() and given.any()):
        return None

    def correlation(rule: GradientRule) -> float:
        return float(np.vdot(rule.apply(given), implied) / np.linalg.norm(given) / np.linalg.norm(implied))

    as_read = GradientRule()
    rules = itertools.starmap(GradientRule, itertools.product([False, True], repeat=3))
    best = max(rules, key=correlation)
    chance = CHANCE_IN_ONE_HOUR / np.sqrt(len(pairs))
    if correlation(best) - correlation(as_read) < chance:
        best = as_read
    if correlation(best) < np.clip(0.8 * chance, LEAST_CORRELATION, 0.95):
        return None

    # Noise on either side draws one of these two regressions towards 1, so the true size lies between them.
    size = np.linalg.norm(given) / np.linalg.norm(implied)
    at_least, at_most = size * correlation(best), size / correlation(best)
    least, typical, most = USUAL_SIZES
    if at_least > most or at_most < least:
        factors = np.append(KNOWN_FACTORS, 1 / KNOWN_FACTORS)
        best = replace(best, factor=float(factors[np.argmin(np.abs(np.log(factors * at_least / typical)))]))
    return None if best == as_read else Mismatch(best, correlation(as_read), correlation(best))


def _implied_and_given(stations: _Stations) -> tuple[np.ndarray, np.ndarray]:
    """The gradients (s, 2) that one hour's delays imply round some stations, and the mean of those given there."""
    places, axes, height_m, delay_m, given = stations
    chosen = np.flatnonzero(np.isfinite(given).all(axis=1))
    chosen = chosen[:: -(-len(chosen) // MOST_SLOPES_AN_HOUR)]

    trend_terms = np.column_stack([np.ones(len(places)), height_m, places - places.mean(axis=0)])
    level_m = delay_m - height_m * np.linalg.lstsq(trend_terms, delay_m, rcond=1e-9)[0][1]

    apart = places - places[chosen, None]
    nearest = np.argsort(np.linalg.norm(apart, axis=2), axis=1)[:, :SLOPE_STATIONS]
    offsets = np.take_along_axis(apart, nearest[..., None], axis=1) @ axes[chosen].swapaxes(1, 2)
    offsets -= offsets.mean(axis=1, keepdims=True)
    slopes = np.linalg.pinv(offsets, rcond=0.05) @ level_m[nearest, None]
    return WET_SCALE_HEIGHT_M * slopes[..., 0], np.nanmean(given[nearest], axis=1)
