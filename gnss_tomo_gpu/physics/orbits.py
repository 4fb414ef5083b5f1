"""Satellite positions at any time, from tabulated orbits."""

import numpy as np
import pandas as pd

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.notices import warn
from gnss_tomo_gpu.physics.columns import require_columns
from gnss_tomo_gpu.physics.time import SECOND, Times, gps_from_utc

WINDOW_SAMPLES = 10
MIN_ARC_SAMPLES = 6  # still good to tens of metres at 15-minute sampling
MAX_STEP_S = 3600.0
GAP_STEP_RATIO = 1.5  # a step this much longer than both of its neighbours is a gap
END_REACH_S = 900.0  # daily files stop one sample, at most 15 minutes, short of midnight
GAP_REACH_S = 60.0  # covers the offset between GPS time and UTC

_POSITION_COLUMNS = ["x_m", "y_m", "z_m"]


class Orbits:
    """Lagrange interpolation of a table with `time` (UTC), `satellite` and ECEF `x_m`, `y_m`, `z_m`.

    Each satellite's samples are split at gaps into arcs, and no polynomial spans two arcs.
    `satellites` holds the sorted names, in the order of the second axis of `positions`.
    """

    def __init__(self, table: pd.DataFrame) -> None:
        require_columns(table, ["time", "satellite", *_POSITION_COLUMNS], "orbit")
        table = table.dropna(subset=["time", "satellite", *_POSITION_COLUMNS])
        if table.empty:
            raise InputError("the orbit table holds no positions")
        satellite, names = pd.factorize(table["satellite"].astype(str), sort=True)
        self.satellites: np.ndarray = np.asarray(names, dtype=str)

        # GPS time runs evenly through a leap second; UTC does not.
        gps_times = gps_from_utc(table["time"])
        self._origin = gps_times.min()
        seconds = (gps_times - self._origin) / SECOND
        order = np.lexsort((seconds, satellite))
        satellite, self._seconds = satellite[order], seconds[order]
        self._samples_m = table[_POSITION_COLUMNS].to_numpy(dtype=float)[order]

        # Laying the satellites end to end on one axis lets a single search serve them all.
        self._stride_s = seconds.max() + 2 * MAX_STEP_S
        self._keys = satellite * self._stride_s + self._seconds
        if (repeated := np.flatnonzero(np.diff(self._keys) == 0)).size:
            raise InputError(f"the orbit table has two positions of {names[satellite[repeated[0]]]} at one time")
        self._satellite_bounds = np.searchsorted(satellite, np.arange(len(names) + 1))
        self._arc_bounds = _arc_bounds(self._keys)

        lengths = np.diff(self._arc_bounds)
        if unusable := lengths[lengths < MIN_ARC_SAMPLES].sum():
            warn(f"left out {unusable} orbit positions in runs of fewer than {MIN_ARC_SAMPLES} samples")

    def positions(self, times: Times) -> np.ndarray:
        """ECEF metres (t, s, 3) at UTC `times` (t,). NaN in a gap, or over 15 minutes past a satellite's ends."""
        seconds = (gps_from_utc(times).ravel() - self._origin) / SECOND
        satellite = np.tile(np.arange(self.satellites.size), seconds.size)
        wanted_s = np.repeat(seconds, self.satellites.size)
        first, count = self._windows(satellite, wanted_s)

        positions_m = np.full((wanted_s.size, 3), np.nan)
        for size in range(MIN_ARC_SAMPLES, WINDOW_SAMPLES + 1):
            if (chosen := np.flatnonzero(count == size)).size:
                window = first[chosen] + np.arange(size)[:, None]
                weights = _lagrange_weights(self._seconds[window] - wanted_s[chosen])
                positions_m[chosen] = np.einsum("kn,kni->ni", weights, self._samples_m[window])
        return positions_m.reshape(seconds.size, self.satellites.size, 3)

    def _windows(self, satellite: np.ndarray, wanted_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first sample and the number of samples to interpolate from; none for a time out of reach."""
        earliest, latest = self._satellite_bounds[satellite], self._satellite_bounds[satellite + 1] - 1
        following = np.searchsorted(self._keys, satellite * self._stride_s + wanted_s)
        before, after = np.clip(following - 1, earliest, latest), np.clip(following, earliest, latest)
        nearest = np.where(wanted_s - self._seconds[before] < self._seconds[after] - wanted_s, before, after)

        arc = np.searchsorted(self._arc_bounds, nearest, side="right") - 1
        start, stop = self._arc_bounds[arc], self._arc_bounds[arc + 1]
        opens_s = self._seconds[start] - np.where(start == earliest, END_REACH_S, GAP_REACH_S)
        closes_s = self._seconds[stop - 1] + np.where(stop - 1 == latest, END_REACH_S, GAP_REACH_S)
        count = np.minimum(stop - start, WINDOW_SAMPLES)
        first = np.clip(after - count // 2, start, stop - count)
        return first, np.where((wanted_s >= opens_s) & (wanted_s <= closes_s), count, 0)


def _arc_bounds(seconds: np.ndarray) -> np.ndarray:
    """The index at which each unbroken run of samples starts, and the sample count last."""
    steps = np.diff(seconds)
    too_long = steps > MAX_STEP_S
    usual = np.pad(np.where(too_long, 0.0, steps), 1)
    gaps = too_long | (steps > GAP_STEP_RATIO * np.maximum(usual[:-2], usual[2:]))
    return np.concatenate([[0], np.flatnonzero(gaps) + 1, [seconds.size]])


def _lagrange_weights(offsets: np.ndarray) -> np.ndarray:
    """The weights (k, n) that evaluate, at zero, polynomials through k samples at `offsets` (k, n)."""
    weights = np.ones_like(offsets)
    for index, offset in enumerate(offsets):
        for other in np.delete(offsets, index, axis=0):
            weights[index] *= other / (other - offset)
    return weights
