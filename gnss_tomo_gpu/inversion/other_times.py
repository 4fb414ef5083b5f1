"""The zenith delays that the stations saw shortly before and after the epochs of a batch."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gnss_tomo_gpu.inversion.background import Background
from gnss_tomo_gpu.inversion.rays import Rays, Windows
from gnss_tomo_gpu.inversion.screening import departures
from gnss_tomo_gpu.physics.time import SECOND

MOST_TIMES_A_SIDE = 4
OWN_PARTS = 3  # into which an epoch's own window is cut, so that it can show a wind too
TICKS_A_SPAN = 6  # a delay is dated to the nearest, so that the stations share a few times


class Plan(NamedTuple):
    """The spans of an epoch's assimilation window, counted from it."""

    middles: np.ndarray
    widths: np.ndarray
    is_own: np.ndarray  # whether one is a part of the epoch's own window

    @classmethod
    def of(cls, window: np.timedelta64, reach: np.timedelta64, looks_ahead: bool) -> "Plan":
        """Windows that do not overlap, so that no delay counts twice."""
        spacing = window * -(-reach // (MOST_TIMES_A_SIDE * window))
        count = int(reach // spacing)
        steps = np.array([step for step in range(-count, count * looks_ahead + 1) if step], np.int64)
        part = window // OWN_PARTS
        middles = np.concatenate([steps * spacing, (np.arange(OWN_PARTS) - OWN_PARTS // 2) * part])
        is_own = np.arange(len(middles)) >= len(steps)
        return cls(middles, np.where(is_own, part, window), is_own)

    def epochs_round(self, times: np.ndarray) -> np.ndarray:
        """Those whose windows hold all the spans of some epochs."""
        return np.union1d(times, times[:, None] + self.middles[~self.is_own])


class OtherTimes(NamedTuple):
    """The ZWDs at the times round some epochs, on the host. All but the first two have a row for each."""

    names: np.ndarray  # of the stations
    positions: np.ndarray  # (stations, 3)
    epochs: np.ndarray
    stations: np.ndarray
    seconds: np.ndarray  # after the epoch
    is_own: np.ndarray
    innovations_mm: np.ndarray  # observed less background


def other_times_of(
    times: np.ndarray,
    plan: Plan,
    background: Background,
    windows_of: Callable[[np.ndarray], Windows],
    background_at: Callable[[np.ndarray, Rays], Background],
    top_m: float,
) -> OtherTimes:
    """``windows_of`` takes the first and last instants (n, 2) of some spans.

    A delay that disagrees with its neighbours' at its own time is left out, and so is one that is only held over
    from another span.
    """
    middles = times[:, None] + plan.middles
    edges = np.stack([middles - plan.widths // 2, middles + plan.widths // 2], axis=2).reshape(-1, 2)
    spans, numbers = np.unique(edges.view(np.int64), axis=0, return_inverse=True)
    windows = windows_of(spans.view(edges.dtype))
    is_seen = windows.ray_counts > 0
    rays, numbers = windows.rays(is_seen), numbers.reshape(middles.shape)
    positions, rows = rays.stations.positions, (np.cumsum(is_seen) - 1)[numbers]

    seen = spans[is_seen].view(edges.dtype)
    then = background_at(seen[:, 0] + (seen[:, 1] - seen[:, 0]) // 2, rays)
    then_m = then.zenith_delays_m(positions, top_m)
    is_sound = rays.stations.present & ~departures(rays.stations, rays.zenith_m, then_m).suspect
    late_s = _after_the_middle_s(rays, seen)
    is_sound &= np.isfinite(late_s)
    now_m = background.zenith_delays_m(positions, top_m)

    usable = is_seen[numbers] & (then.of_model[rows] | ~background.of_model[:, None])
    epochs, other_times, stations = np.nonzero(is_sound[rows] & usable[:, :, None])
    at = rows[epochs, other_times], stations
    # A weather model changes with the hour. Any other background stays as the epoch has it.
    expected_m = np.where(background.of_model[epochs], then_m[at], now_m[epochs, stations])
    seconds = plan.middles[other_times] / SECOND + late_s[at]
    innovations_mm = 1000 * (rays.zenith_m[at] - expected_m)
    return OtherTimes(rays.names, positions, epochs, stations, seconds, plan.is_own[other_times], innovations_mm)


def _after_the_middle_s(rays: Rays, spans: np.ndarray) -> np.ndarray:
    """(spans, stations): when a station's rays were seen, on average. NaN if none was measured within the span."""
    assert rays.measured is not None
    firsts, counts = rays.station_epochs.starts[:-1], np.diff(rays.station_epochs.starts)
    begins, ends = np.repeat(spans[rays.present_at[0]], counts, axis=0).T
    is_measured = np.logical_or.reduceat((begins <= rays.measured) & (rays.measured < ends), firsts)
    shares = np.add.reduceat((rays.times - begins) / (ends - begins), firsts) / counts
    ticks = np.round(TICKS_A_SPAN * (shares - 0.5))
    ticks_s = (ends - begins)[firsts] / SECOND / TICKS_A_SPAN
    late_s = np.full(rays.stations.present.shape, np.nan)
    late_s[rays.present_at] = np.where(is_measured, ticks * ticks_s, np.nan)
    return late_s
