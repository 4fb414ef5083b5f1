"""The field that every method starts from: a profile, scaled to each station's zenith delay."""

import numpy as np

from gnss_tomo_gpu.compute.idw import idw_weights
from gnss_tomo_gpu.compute.node_mesh import NodeMesh
from gnss_tomo_gpu.inversion.priors import PROFILE_HEIGHTS_M, Priors
from gnss_tomo_gpu.inversion.rays import PPM, Rays
from gnss_tomo_gpu.inversion.screening import departures
from gnss_tomo_gpu.physics.climatology import standard_profile
from gnss_tomo_gpu.physics.constants import SATURATION_PER_KELVIN
from gnss_tomo_gpu.physics.refractivity import running_integral, saturated_refractivity

# How far a sounding's departure from the mean carries: the usual scales of mid-latitude weather.
PERSISTENCE = np.timedelta64(24, "h")
SOUNDING_REACH_M = 400e3
SCALING_STATIONS = 8


class Background:
    """The mean of the recent soundings, drawn towards each site's latest; or else a standard profile."""

    def __init__(self, priors: Priors, latitude: float, time: np.datetime64, rays: Rays) -> None:
        self.priors = recent = priors.known_at(time)
        if not len(recent):
            self.mean_ppm, self.temperature_k = standard_profile(latitude, time, PROFILE_HEIGHTS_M)
            # Half of the network's excess of vapour is put down to warmer air, and the rest is left to humidity.
            origins, delays_m = rays.zenith_delays()
            excess = np.log(max(np.median(delays_m / self.zenith_delays_m(origins, PROFILE_HEIGHTS_M[-1])), 0.02))
            freedom = np.interp(abs(latitude), (15, 35), (0.15, 1.0))  # tropical air hardly changes temperature
            warming_k = float(np.clip(0.5 * freedom * excess / SATURATION_PER_KELVIN, -15, 15))
            self.mean_ppm, self.temperature_k = standard_profile(latitude, time, PROFILE_HEIGHTS_M, warming_k)
            return
        freshness = np.exp((recent.times - time) / PERSISTENCE)
        self.mean_ppm = recent.refractivity_ppm.mean(axis=0)
        self.temperature_k = np.average(recent.temperature_k, axis=0, weights=freshness)
        latest = len(recent) - 1 - np.unique(recent.sites[::-1], return_index=True)[1]
        self._sites = recent.positions[latest]
        self._departures = freshness[latest, None] * (recent.refractivity_ppm[latest] - self.mean_ppm)

    def on_grid(self, points: np.ndarray, heights: np.ndarray) -> np.ndarray:
        """Wet refractivity (heights, points) in ppm."""
        mean = at_heights(self.mean_ppm, heights)[:, None]
        if not len(self.priors):
            return mean + np.zeros(len(points))
        nearest, weights = idw_weights(points, self._sites, min(4, len(self._sites)), power=2.0, backend="cpu")
        weights *= np.exp(-np.linalg.norm(points[:, None] - self._sites[nearest], axis=2) / SOUNDING_REACH_M)
        return mean + np.einsum("hpk,pk->hp", at_heights(self._departures, heights).T[:, nearest], weights)

    def zenith_delays_m(self, origins: np.ndarray, top_m: float) -> np.ndarray:
        """From (s, 3) origins up to a top."""
        return _column_delays_m(self.on_grid(origins[:, :2], PROFILE_HEIGHTS_M).T, origins[:, 2], top_m)


class FirstGuess:
    """The background times a factor that varies smoothly between the stations and gives each its zenith delay."""

    def __init__(self, background: Background, rays: Rays, top_m: float) -> None:
        self.background = background
        origins, zenith_delays_m = rays.zenith_delays()
        self._stations = origins[:, :2]
        background_m = background.zenith_delays_m(origins, top_m)
        self._factors = np.maximum(zenith_delays_m / background_m, 0.02)
        self.departures = departures(self._stations, zenith_delays_m, background_m)
        """Of each station, in the order of `Rays.by_station`."""
        saturated_ppm = np.tile(saturated_refractivity(background.temperature_k), (len(origins), 1))
        self.column_humidity = float(np.median(zenith_delays_m / _column_delays_m(saturated_ppm, origins[:, 2], top_m)))
        """The median station's wet delay, over that of saturated air."""
        self._ground_m, self._zenith_delays_m = min(np.median(origins[:, 2]), 6000.0), zenith_delays_m

    def scale_height_m(self, surface: np.ndarray) -> float:
        """The column over its value at the foot (Tomasi 1977): as measured, or else in the mean profile."""
        above, mean_ppm = self._ground_m <= PROFILE_HEIGHTS_M, self.background.mean_ppm
        ratio = np.trapezoid(mean_ppm[above], PROFILE_HEIGHTS_M[above]) / mean_ppm[above][0]
        if len(surface):
            station = idw_weights(surface[:, :2], self._stations, 1, backend="cpu")[0][:, 0]
            ratio = np.median(PPM * self._zenith_delays_m[station] / np.maximum(surface[:, 3], 0.1))
        return float(np.clip(ratio, 1000.0, 4000.0))

    def on_grid(self, points: np.ndarray, heights: np.ndarray) -> np.ndarray:
        """Wet refractivity (heights, points) in ppm, above (p, 2) map points."""
        nearest, weights = idw_weights(
            points, self._stations, min(SCALING_STATIONS, len(self._stations)), backend="cpu"
        )
        return self.background.on_grid(points, heights) * (self._factors[nearest] * weights).sum(axis=1)

    def on_mesh(self, mesh: NodeMesh) -> np.ndarray:
        """Wet refractivity at every node."""
        planes = mesh.nodes
        if all(np.array_equal(nodes, planes[0]) for nodes in planes[1:]):
            return self.on_grid(planes[0], mesh.heights).ravel()
        plane = np.repeat(np.arange(len(planes)), np.diff(mesh.offsets))
        return self.on_grid(mesh.positions, mesh.heights)[plane, np.arange(mesh.size)]


def _brackets(heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    place = np.interp(heights, PROFILE_HEIGHTS_M, np.arange(len(PROFILE_HEIGHTS_M)))
    below = np.minimum(place.astype(int), len(PROFILE_HEIGHTS_M) - 2)
    return below, place - below


def at_heights(profiles: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Profiles (..., `PROFILE_HEIGHTS_M`) interpolated to (..., heights)."""
    below, share = _brackets(heights)
    return profiles[..., below] * (1 - share) + profiles[..., below + 1] * share


def _column_delays_m(profiles: np.ndarray, feet_m: np.ndarray, top_m: float) -> np.ndarray:
    """The zenith delay of each profile (n, `PROFILE_HEIGHTS_M`), from its own foot up to a top."""
    from_bottom = running_integral(profiles, PROFILE_HEIGHTS_M)
    (below, share), rows = _brackets(feet_m), np.arange(len(profiles))
    at_foot = from_bottom[rows, below] * (1 - share) + from_bottom[rows, below + 1] * share
    return (at_heights(from_bottom, np.array([top_m]))[:, 0] - at_foot) / PPM
