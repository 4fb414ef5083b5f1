"""What is known of the air before any delay: a weather model, the recent soundings, or else a standard profile."""

from collections.abc import Callable
from enum import IntEnum

import numpy as np
from numpy.typing import DTypeLike

from gnss_tomo_gpu.compute.arrays import Array, array_module, to_host
from gnss_tomo_gpu.compute.runtime.backend import Backend
from gnss_tomo_gpu.inversion.model_fields import ModelFields
from gnss_tomo_gpu.inversion.priors import PROFILE_HEIGHTS_M, Priors, at_heights
from gnss_tomo_gpu.inversion.rays import PPM, Rays
from gnss_tomo_gpu.inversion.sites import Neighbours, Sites
from gnss_tomo_gpu.inversion.stacks import HOST, median
from gnss_tomo_gpu.mesh.domain import Domain
from gnss_tomo_gpu.physics.climatology import standard_profile
from gnss_tomo_gpu.physics.constants import SATURATION_PER_KELVIN
from gnss_tomo_gpu.physics.refractivity import running_integral

SOUNDING_REACH_M = 400e3  # how far a sounding's departure from the mean carries
NEAREST_SOUNDINGS = 4
TEMPERATURE_ERRORS_K = np.array([10.0, 6.0, 2.0])  # by `PriorSource`: about two standard deviations


class PriorSource(IntEnum):
    """What an epoch's background rests on."""

    STANDARD_PROFILE = 0
    SOUNDINGS = 1
    MODEL = 2


class Background:
    """For each epoch, the weather model; or else the mean of the recent soundings, drawn towards each site's latest.

    The mean profiles (epochs, `PROFILE_HEIGHTS_M`) are on the host, and what varies over the map is on the back end.
    """

    def __init__(self, priors: Priors, domain: Domain, times: np.ndarray, rays: Rays) -> None:
        self._run = rays.run
        self.known, self.recent = priors.known_at(times), priors.known_at(times, unobserved=True)
        """A launch that is an observation gives its temperature here, and its humidity only there."""
        self.mean_ppm = np.array([recent.mean_ppm for recent in self.recent])
        self.temperature_k = np.array([known.temperature_k for known in self.known])
        unaided = np.array([not len(recent) for recent in self.recent])
        if unaided.any():
            standard_ppm, standard_k = _standard_profiles(domain.projection.centre[0], times, rays)
            self.mean_ppm[unaided] = standard_ppm[unaided]
            self.temperature_k = np.where(np.isnan(self.temperature_k), standard_k, self.temperature_k)

        self.model: ModelFields | None = None
        self.of_model = np.zeros(len(times), bool) if priors.model is None else priors.model.reaches(times)
        """A mask of the epochs."""
        if priors.model is not None and self.of_model.any():
            self.model = ModelFields(priors.model, times, rays, domain.heights[-1])
            self._take_mean_profiles(self.model, domain)
        self.prior_source = np.where(
            self.of_model, PriorSource.MODEL, np.where(unaided, PriorSource.STANDARD_PROFILE, PriorSource.SOUNDINGS)
        )
        self.temperature_error_k = TEMPERATURE_ERRORS_K[self.prior_source]
        """(epochs,): how much warmer the air may be than it is taken to be."""

        self._launches: Sites | None = None
        latest = np.unique(np.concatenate([recent.latest for recent in self.recent]))
        self._profiles_ppm = priors.refractivity_ppm[latest]
        if len(latest):
            present = np.zeros((len(times), len(latest)), bool)
            for mask, recent in zip(present, self.recent, strict=True):
                mask[np.searchsorted(latest, recent.latest)] = True
            self._launches = Sites(self._run, priors.positions[latest], present)
            self._freshness = priors.freshness(latest, times[:, None])

    def on_grid(
        self, points: np.ndarray, heights: np.ndarray, factors: Array | None = None, dtype: DTypeLike = np.float64
    ) -> Array:
        """Wet refractivity (epochs, heights, points) in ppm, above (p, 2) map points; times factors (epochs, p)."""
        run, (profiles, shares) = self._run, self._mixture(points, heights)
        scale = 1.0 if factors is None else factors[:, None]
        sounded = run.put(profiles, dtype) @ run.put(shares * scale, dtype)
        return self._or_model(sounded, lambda model: run.put(model.refractivity(points, heights) * scale, dtype))

    def temperature_on_grid(self, points: np.ndarray, heights: np.ndarray) -> Array:
        """In K, (epochs, heights, points). Without a model it is on the host, and one point stands for all."""
        profiles = at_heights(self.temperature_k, heights)[:, :, None]
        if self.model is None:
            return profiles
        return self._or_model(self._run.put(profiles), lambda model: model.temperature_k(points, heights))

    def _mixture(self, points: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, Array]:
        """The mean and each epoch's launches (epochs, heights, n), and the share (epochs, n, points) of each."""
        run, xp, mean = self._run, self._run.xp, at_heights(self.mean_ppm, heights)[:, :, None]
        if self._launches is None:
            return mean, run.put(np.ones((len(mean), 1, len(points))))
        present, (numbers, weights) = self._launches.present, self._pulls(self._launches, points)
        own = np.argsort(~present, axis=1, kind="stable")[:, : present.sum(axis=1).max()]
        pulls = (weights[:, None] * (numbers[:, None] == run.put(own[:, :, None, None], numbers.dtype))).sum(axis=3)
        launched = at_heights(self._profiles_ppm, heights)[own].swapaxes(1, 2)
        return np.dstack([mean, launched]), xp.concatenate([1 - weights.sum(axis=2)[:, None], pulls], axis=1)

    def at(self, points: np.ndarray, heights: np.ndarray, levels: np.ndarray) -> Array:
        """Wet refractivity (epochs, p) at each epoch's own points (epochs, p, 2), which are at ``heights[levels]``."""
        mean, launched = at_heights(self.mean_ppm, heights), at_heights(self._profiles_ppm, heights)
        sounded = self._blended(self._run, points, mean, launched, levels)
        return self._or_model(sounded, lambda model: model.refractivity_at(points, heights, levels))

    def zenith_delays_m(self, origins: np.ndarray, top_m: float) -> np.ndarray:
        """(epochs, s) on the host, from (s, 3) origins up to a top."""
        mean, launched = (column_delays_m(ppm, origins[:, 2], top_m) for ppm in (self.mean_ppm, self._profiles_ppm))
        sounded = self._blended(HOST, origins[:, :2], mean, launched, np.arange(len(origins))[None])
        return self._or_model(sounded, lambda model: model.zenith_delays_m(origins, top_m))

    def _or_model(self, values: Array, from_model: Callable[[ModelFields], Array]) -> Array:
        if self.model is None:
            return values
        xp = array_module(values)
        return xp.where(xp.asarray(self.of_model.reshape(-1, *[1] * (values.ndim - 1))), from_model(self.model), values)

    def _take_mean_profiles(self, model: ModelFields, domain: Domain) -> None:
        points, reached = domain.sample_points, self.of_model
        for profiles, on_grid in ((self.mean_ppm, model.refractivity), (self.temperature_k, model.temperature_k)):
            profiles[reached] = to_host(on_grid(points, PROFILE_HEIGHTS_M).sum(axis=2))[reached] / len(points)

    def _blended(
        self, run: Backend, points: np.ndarray, mean: np.ndarray, launched: np.ndarray, columns: np.ndarray
    ) -> Array:
        """Each point takes its own column of a quantity that is known for the means and for the launches."""
        values = run.put(mean[np.arange(len(mean))[:, None], columns])
        if self._launches is None:
            return values
        numbers, weights = self._pulls(self._launches.on_host if run is HOST else self._launches, points)
        departures = run.put(launched)[numbers, columns[:, :, None]] - values[:, :, None]
        return values + (weights * departures).sum(axis=2)

    def _pulls(self, launches: Sites, points: np.ndarray) -> Neighbours:
        """How far each of the nearest launches draws a point from the mean."""
        run = launches.run
        near = launches.nearest(points, min(NEAREST_SOUNDINGS, int(launches.present.sum(axis=1).max())), power=2.0)
        offsets = run.put(launches.positions).take(near.numbers, axis=0) - run.put(points)[..., None, :]
        reach = run.xp.exp(run.xp.sqrt(offsets[..., 0] ** 2 + offsets[..., 1] ** 2) / -SOUNDING_REACH_M)
        return near._replace(weights=near.weights * reach * near.values_of(run.put(self._freshness)))


def column_delays_m(profiles_ppm: np.ndarray, feet_m: np.ndarray, top_m: float) -> np.ndarray:
    """The zenith delays (profiles, feet) of profiles on `PROFILE_HEIGHTS_M`, from each foot up to a top."""
    from_bottom = running_integral(profiles_ppm, PROFILE_HEIGHTS_M)
    return (at_heights(from_bottom, np.array([top_m])) - at_heights(from_bottom, feet_m)) / PPM


def _standard_profiles(latitude: float, times: np.ndarray, rays: Rays) -> tuple[np.ndarray, np.ndarray]:
    """Half of the network's excess of vapour is put down to warmer air, and the rest is left to humidity."""
    usual_ppm, _ = standard_profile(latitude, times[:, None], PROFILE_HEIGHTS_M)
    usual_m = column_delays_m(usual_ppm, rays.stations.positions[:, 2], PROFILE_HEIGHTS_M[-1])
    ratio = median(rays.zenith_m / usual_m, rays.stations.present)
    freedom = np.interp(abs(latitude), (15, 35), (0.15, 1.0))  # tropical air hardly changes temperature
    warming_k = np.clip(0.5 * freedom * np.log(np.maximum(ratio, 0.02)) / SATURATION_PER_KELVIN, -15, 15)
    return standard_profile(latitude, times[:, None], PROFILE_HEIGHTS_M, warming_k[:, None])
