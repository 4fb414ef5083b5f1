"""What is known of the air before any delay: the recent soundings, or else a standard profile."""

import numpy as np

from gnss_tomo_gpu.compute.arrays import Array, to_host
from gnss_tomo_gpu.inversion.priors import PROFILE_HEIGHTS_M, Priors, at_heights
from gnss_tomo_gpu.inversion.rays import PPM, Rays
from gnss_tomo_gpu.inversion.sites import Neighbours, Sites
from gnss_tomo_gpu.inversion.stacks import median
from gnss_tomo_gpu.physics.climatology import standard_profile
from gnss_tomo_gpu.physics.constants import SATURATION_PER_KELVIN
from gnss_tomo_gpu.physics.refractivity import running_integral

SOUNDING_REACH_M = 400e3  # how far a sounding's departure from the mean carries
NEAREST_SOUNDINGS = 4


class Background:
    """For each epoch, the mean of its recent soundings, drawn towards each site's latest.

    The mean profiles (epochs, `PROFILE_HEIGHTS_M`) are on the host, and what varies over the map is on the back end.
    """

    def __init__(self, priors: Priors, latitude: float, times: np.ndarray, rays: Rays) -> None:
        self._run = rays.run
        self.recent = priors.known_at(times)
        self.mean_ppm = np.array([recent.mean_ppm for recent in self.recent])
        self.temperature_k = np.array([recent.temperature_k for recent in self.recent])
        unaided = np.array([not len(recent) for recent in self.recent])
        if unaided.any():
            standard_ppm, standard_k = _standard_profiles(latitude, times, rays)
            self.mean_ppm[unaided] = standard_ppm[unaided]
            self.temperature_k[unaided] = standard_k[unaided]

        self._launches: Sites | None = None
        latest = np.unique(np.concatenate([recent.latest for recent in self.recent]))
        self._profiles_ppm = priors.refractivity_ppm[latest]
        if len(latest):
            present = np.zeros((len(times), len(latest)), bool)
            for mask, recent in zip(present, self.recent, strict=True):
                mask[np.searchsorted(latest, recent.latest)] = True
            self._launches = Sites(self._run, priors.positions[latest], present)
            self._freshness = self._run.put(priors.freshness(latest, times[:, None]))

    def on_grid(self, points: np.ndarray, heights: np.ndarray) -> Array:
        """Wet refractivity (epochs, heights, points) in ppm, above (p, 2) map points."""
        field = self._run.put(at_heights(self.mean_ppm, heights))[:, :, None]
        if self._launches is None:
            return field + self._run.xp.zeros(len(points))
        numbers, weights = self._pulls(self._launches, points)
        launched = self._run.put(at_heights(self._profiles_ppm, heights).T)
        field = field * (1 - weights.sum(axis=2))[:, None]
        for slot in range(weights.shape[2]):
            field += launched.take(numbers[:, :, slot], axis=1).swapaxes(0, 1) * weights[:, None, :, slot]
        return field

    def at(self, points: np.ndarray, heights: np.ndarray, levels: np.ndarray) -> Array:
        """Wet refractivity (epochs, p) at each epoch's own points (epochs, p, 2), which are at ``heights[levels]``."""
        return self._blended(
            points, at_heights(self.mean_ppm, heights), at_heights(self._profiles_ppm, heights), levels
        )

    def zenith_delays_m(self, origins: np.ndarray, top_m: float) -> Array:
        """(epochs, s), from (s, 3) origins up to a top."""
        mean, launched = (column_delays_m(ppm, origins[:, 2], top_m) for ppm in (self.mean_ppm, self._profiles_ppm))
        return self._blended(origins[:, :2], mean, launched, np.arange(len(origins))[None])

    def _blended(self, points: np.ndarray, mean: np.ndarray, launched: np.ndarray, columns: np.ndarray) -> Array:
        """Each point takes its own column of a quantity that is known for the means and for the launches."""
        values = self._run.put(mean[np.arange(len(mean))[:, None], columns])
        if self._launches is None:
            return values
        numbers, weights = self._pulls(self._launches, points)
        departures = self._run.put(launched)[numbers, columns[:, :, None]] - values[:, :, None]
        return values + (weights * departures).sum(axis=2)

    def _pulls(self, launches: Sites, points: np.ndarray) -> Neighbours:
        """How far each of the nearest launches draws a point from the mean."""
        run = self._run
        near = launches.nearest(points, min(NEAREST_SOUNDINGS, int(launches.present.sum(axis=1).max())), power=2.0)
        offsets = run.put(launches.positions).take(near.numbers, axis=0) - run.put(points)[..., None, :]
        reach = run.xp.exp(run.xp.hypot(offsets[..., 0], offsets[..., 1]) / -SOUNDING_REACH_M)
        return near._replace(weights=near.weights * reach * near.values_of(self._freshness))


def column_delays_m(profiles_ppm: np.ndarray, feet_m: np.ndarray, top_m: float) -> np.ndarray:
    """The zenith delays (profiles, feet) of profiles on `PROFILE_HEIGHTS_M`, from each foot up to a top."""
    from_bottom = running_integral(profiles_ppm, PROFILE_HEIGHTS_M)
    return (at_heights(from_bottom, np.array([top_m])) - at_heights(from_bottom, feet_m)) / PPM


def _standard_profiles(latitude: float, times: np.ndarray, rays: Rays) -> tuple[np.ndarray, np.ndarray]:
    """Half of the network's excess of vapour is put down to warmer air, and the rest is left to humidity."""
    usual_ppm, _ = standard_profile(latitude, times[:, None], PROFILE_HEIGHTS_M)
    usual_m = column_delays_m(usual_ppm, rays.stations.positions[:, 2], PROFILE_HEIGHTS_M[-1])
    ratio = to_host(median(rays.zenith_m / rays.run.put(usual_m), rays.stations.present))
    freedom = np.interp(abs(latitude), (15, 35), (0.15, 1.0))  # tropical air hardly changes temperature
    warming_k = np.clip(0.5 * freedom * np.log(np.maximum(ratio, 0.02)) / SATURATION_PER_KELVIN, -15, 15)
    return standard_profile(latitude, times[:, None], PROFILE_HEIGHTS_M, warming_k[:, None])
