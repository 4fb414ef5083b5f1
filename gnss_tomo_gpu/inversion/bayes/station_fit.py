"""Reduce each station's rays to a zenith delay and two gradients, and see whether anything is left.

Divided by the mapping function, a station's delays are those three numbers and a remainder. Slants that were rebuilt
from zenith delays have no remainder; true slants do.
"""

from typing import NamedTuple

import numpy as np

from gnss_tomo_gpu.compute.arrays import Array, array_module, to_host
from gnss_tomo_gpu.inversion.rays import Rays
from gnss_tomo_gpu.inversion.stacks import Runs, changes, median
from gnss_tomo_gpu.physics.mapping import chen_herring_gradient, cotangent_gradient

REBUILT_BELOW_MM = 0.15  # a remainder that small comes from the choice of mapping function
NEVER_ESTIMATED_MM = 0.02  # a network whose gradients are all below it was processed without them
WILD = 8.0  # robust standard deviations of the remainder
_RAYS_TO_JUDGE_BY = 30
_MOST_ROOT_WEIGHT = 3.0
# Where a station's rays are too few to give its gradients, those are held near zero.
_USUAL_GRADIENT_MM, _ROUNDING_MM = 1.0, 1e-4


class ThreeNumbers(NamedTuple):
    """(epochs, stations, 3), in millimetres: the zenith delay, then the gradients to the map's north and east."""

    values: Array
    variances: Array  # that come of too few rays
    has_gradients: np.ndarray  # (epochs, stations)


class StationFit:
    """Of a batch of rays. ``robust`` rejects single true slants that lie far outside the network's scatter."""

    def __init__(self, rays: Rays, gradient_mapping: str, robust: bool) -> None:
        self._rays, xp = rays, rays.run.xp
        self.shapes = _shapes(rays, gradient_mapping)
        """(3, rays): what each of the three numbers adds to a ray's delay, over the mapping function."""
        self.zenith_mm = 1000 * rays.delays_m / rays.mapping
        self.root_weights = _root_weights(rays)
        """Of each ray, relative to the network's; 0 for a rejected one."""
        self.true_slants = np.zeros(rays.stations.present.shape, bool)
        """(epochs, stations)."""
        self._sum_up()
        if rays.gradients_m is None:
            remainder_mm = self._find_true_slants()
            if robust and self.true_slants.any():
                self.root_weights = xp.where(self._wild(abs(remainder_mm)), 0.0, self.root_weights)
                self._sum_up()
                self._find_true_slants()
        self.normals = self._sights_of_visits.sum(self._sums).transpose(2, 0, 1)
        """(visits, 3, 4): each visit's weighted normal matrix, beside its right-hand side."""

    def doubt(self) -> Array:
        """(visits,): a factor of 1 or more on a station's noise variances, from its formal errors."""
        visits = self._rays.visits
        return self._rays.run.xp.maximum(visits.sum(self.root_weights > 0) / self.normals[:, 0, 0], 1.0)

    def formal_variances(self) -> Array:
        """(visits,), in mm²: of each station's zenith delay, by its rays' formal errors; 0 where they have none."""
        rays, xp = self._rays, self._rays.run.xp
        if rays.sigmas_m is None:
            return xp.zeros(len(rays.visits.lengths))
        variances = rays.run.put(rays.visits.lengths) / rays.visits.sum((rays.mapping / (1000 * rays.sigmas_m)) ** 2)
        return xp.where(xp.isfinite(variances), variances, 0.0)

    def three_numbers(self) -> ThreeNumbers:
        """For every station, though they are not all that true slants hold."""
        rays, xp = self._rays, self._rays.run.xp
        values, covariances = _solved(self.normals)
        variances = _ROUNDING_MM**2 * covariances.diagonal(axis1=1, axis2=2)
        known = xp.maximum(variances[:, 1], variances[:, 2]) < 0.5 * _USUAL_GRADIENT_MM**2
        if rays.lacks_gradients is not None:
            known &= rays.visits.sum(rays.lacks_gradients) == 0
        if rays.gradients_m is not None:
            given_mm = 1000 * rays.visits.sum(_on_map(rays.gradients_m, rays.azimuth_deg)).T
            known = xp.isfinite(given_mm).all(axis=1)
            values[:, 1:] = xp.where(known[:, None], given_mm / rays.run.put(rays.visits.lengths)[:, None], 0.0)
            variances = 0.0 * variances
        largest_mm = rays.by_station(abs(values[:, 1:]).max(axis=1) * known).max(axis=1, keepdims=True)
        known = rays.by_station(known) & (largest_mm > NEVER_ESTIMATED_MM)
        return ThreeNumbers(rays.by_station(values), rays.by_station(variances), to_host(known))

    def modelled_m(self, numbers_mm: Array) -> Array:
        """The delay of each ray, for three numbers (epochs, stations, 3)."""
        rays = self._rays
        return (self.shapes * rays.visits.spread(numbers_mm[rays.visited].T)).sum(axis=0) * rays.mapping / 1000

    def _sum_up(self) -> None:
        """The normal equations of each sight: a station's rays at one instant."""
        rays, run = self._rays, self._rays.run
        starts = np.union1d(changes(rays.times), rays.visits.starts)
        self._sights = Runs(run, starts)
        self._sights_of_visits = Runs(run, np.searchsorted(starts, rays.visits.starts))
        weighted = run.xp.concatenate([self.shapes, self.zenith_mm[None]]) * self.root_weights
        self._sums = self._sights.sum(weighted[:3, None] * weighted)

    def _find_true_slants(self) -> Array:
        """Returns each ray's weighted remainder. Each sight is fitted by itself, as the delay changes in a window."""
        rays, sights, xp = self._rays, self._sights, self._rays.run.xp
        numbers_mm, _ = _solved(self._sums.transpose(2, 0, 1))
        remainder_mm = (self.zenith_mm - (self.shapes * sights.spread(numbers_mm.T)).sum(axis=0)) * self.root_weights
        counts, squares = sights.sum(xp.stack([(self.root_weights > 0).astype(np.float64), remainder_mm**2]))
        freedom = xp.maximum(counts - 3, 0.0)
        counts, freedom, squares = self._sights_of_visits.sum(xp.stack([counts, freedom, squares * (freedom > 0)]))
        is_true = xp.where(freedom > 0, squares > REBUILT_BELOW_MM**2 * freedom, counts > 3)
        self.true_slants[rays.visited] = to_host(is_true)
        return remainder_mm

    def _wild(self, sizes_mm: Array) -> Array:
        rays, visits, xp = self._rays, self._rays.visits, self._rays.run.xp
        mean_mm = rays.by_station(visits.sum(sizes_mm) / rays.run.put(visits.lengths))
        scatter_mm = xp.maximum(1.2533 * median(mean_mm, self.true_slants, empty=0.0), 1.0)
        epochs, judged = rays.visited[0], self.true_slants[rays.visited]
        judged &= np.bincount(epochs, visits.lengths * judged)[epochs] >= _RAYS_TO_JUDGE_BY
        # One wild ray drags its station's fit, so only those near the station's worst are to blame.
        limits_mm = xp.maximum(WILD * scatter_mm[epochs], 0.5 * visits.max(sizes_mm))
        wild = sizes_mm > visits.spread(xp.where(xp.asarray(judged), limits_mm, np.inf))
        return wild & visits.spread(visits.sum(~wild) > 0)  # a station with nothing else is left to the screening


def _shapes(rays: Rays, gradient_mapping: str) -> Array:
    xp = rays.run.xp
    if gradient_mapping == "cotangent":
        tilts = cotangent_gradient(rays.elevation_deg, 1.0)
    else:
        tilts = chen_herring_gradient(rays.elevation_deg) / rays.mapping
    azimuth = xp.radians(rays.azimuth_deg)
    return xp.stack([xp.ones(len(tilts)), tilts * xp.cos(azimuth), tilts * xp.sin(azimuth)])


def _root_weights(rays: Rays) -> Array:
    """By the ratios of the formal errors, in an epoch that has them all."""
    xp = rays.run.xp
    if rays.sigmas_m is None:
        return xp.ones(len(rays.times))
    formal = rays.sigmas_m / rays.mapping
    of_stations = rays.by_station(rays.visits.sum(formal) / rays.run.put(rays.visits.lengths))
    usual = xp.where(xp.isfinite(of_stations).all(axis=1), median(of_stations, rays.stations.present), np.nan)
    ratios = rays.visits.spread(usual[rays.visited[0]]) / formal
    return xp.where(xp.isfinite(ratios), xp.minimum(ratios, _MOST_ROOT_WEIGHT), 1.0)


def _solved(normals: Array) -> tuple[Array, Array]:
    """The three numbers (count, 3) of normal equations (count, 3, 4), and the inverse matrices."""
    xp = array_module(normals)
    ridge = (_ROUNDING_MM / _USUAL_GRADIENT_MM) ** 2
    inverses = xp.linalg.inv(normals[:, :, :3] + xp.asarray(np.diag([1e-30, ridge, ridge])))
    return (inverses * normals[:, None, :, 3]).sum(axis=2), inverses


def _on_map(gradients: Array, north_bearing_deg: Array) -> Array:
    xp = array_module(gradients)
    north, east = gradients
    turn = xp.radians(north_bearing_deg)
    return xp.stack([north * xp.cos(turn) - east * xp.sin(turn), north * xp.sin(turn) + east * xp.cos(turn)])
