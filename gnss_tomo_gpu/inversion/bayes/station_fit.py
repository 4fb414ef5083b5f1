"""Reduce each station's rays to a zenith delay and two gradients, and see whether anything is left.

Divided by the mapping function, a station's SWDs are its ZWD and gradients, and a remainder. Slants that were mapped
from zenith delays have no remainder; full SWDs do.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from gnss_tomo_gpu.compute.arrays import Array, array_module
from gnss_tomo_gpu.inversion.rays import Rays
from gnss_tomo_gpu.inversion.stacks import HOST, Runs, changes, median
from gnss_tomo_gpu.physics.mapping import chen_herring_gradient, cotangent_gradient

MAPPED_BELOW_MM = 0.15  # a remainder that small comes from the choice of mapping function
NEVER_ESTIMATED_MM = 0.02  # a network whose gradients are all below it was processed without them
WILD = 8.0  # robust standard deviations of the remainder
_RAYS_TO_JUDGE_BY = 30
_MOST_ROOT_WEIGHT = 3.0
# Where a station's rays are too few to give its gradients, those are held near zero.
_USUAL_GRADIENT_MM, _ROUNDING_MM = 1.0, 1e-4


class ZenithAndGradients(NamedTuple):
    """(epochs, stations, 3), in mm, on the host: the ZWD, then the gradients to the map's north and east."""

    values: np.ndarray
    variances: np.ndarray  # that come of too few rays
    has_gradients: np.ndarray  # (epochs, stations)


class StationFit:
    """Of a batch of rays. ``robust`` rejects single full SWDs that lie far outside the network's scatter."""

    def __init__(self, rays: Rays, gradient_mapping: str, robust: bool) -> None:
        self._rays, xp = rays, rays.run.xp
        self.shapes = _shapes(rays, gradient_mapping)
        """(3, rays): what the ZWD and each gradient add to a ray's delay, over the mapping function."""
        self.zenith_mm = 1000 * rays.delays_m / rays.mapping
        self.root_weights, self.formal_variances = _by_formal_errors(rays)
        """Of each ray, relative to the network's, or 0 if it is rejected; of each ZWD (epochs, stations), in mm²."""
        self.full_slants = np.zeros(rays.stations.present.shape, bool)
        """(epochs, stations)."""
        starts = np.union1d(changes(rays.times), rays.station_epochs.starts)
        self._sights = Runs(rays.run, starts)  # a station's rays at one instant
        self._sights_of_station_epochs = Runs(HOST, np.searchsorted(starts, rays.station_epochs.starts))
        self._sum_up()
        if rays.gradients_m is None:
            numbers_mm = self._find_full_slants()
            if robust and self.full_slants.any():
                self.root_weights = xp.where(self._wild(numbers_mm), 0.0, self.root_weights)
                self._sum_up()
                self._find_full_slants()
        self.normals = self._sights_of_station_epochs.sum(self._sums).transpose(2, 0, 1)
        """(station_epochs, 3, 4), on the host: each one's weighted normal matrix, beside its right-hand side."""
        self.error_factors = np.maximum(
            rays.by_station(self._sights_of_station_epochs.sum(self._counts) / self.normals[:, 0, 0]), 1.0
        )
        """(epochs, stations): a factor of 1 or more on a station's noise variances, from its formal errors."""

    @cached_property
    def zenith_and_gradients(self) -> ZenithAndGradients:
        """For every station, though they are not all that full SWDs hold."""
        rays = self._rays
        values, covariances = _solved(self.normals)
        variances = _ROUNDING_MM**2 * covariances.diagonal(axis1=1, axis2=2)
        known = np.maximum(variances[:, 1], variances[:, 2]) < 0.5 * _USUAL_GRADIENT_MM**2
        if rays.lacks_gradients is not None:
            known &= rays.station_epochs.sum(rays.lacks_gradients) == 0
        if rays.gradients_m is not None:
            given_mm = 1000 * rays.station_epochs.sum(_on_map(rays.gradients_m, rays.azimuth_deg)).T
            known = np.isfinite(given_mm).all(axis=1)
            values[:, 1:] = np.where(known[:, None], given_mm / rays.station_epochs.lengths[:, None], 0.0)
            variances = 0.0 * variances
        largest_mm = rays.by_station(abs(values[:, 1:]).max(axis=1) * known).max(axis=1, keepdims=True)
        known = rays.by_station(known) & (largest_mm > NEVER_ESTIMATED_MM)
        return ZenithAndGradients(rays.by_station(values), rays.by_station(variances), known)

    def modelled_m(self, numbers_mm: np.ndarray) -> Array:
        """The delay of each ray, for ZWDs and gradients (epochs, stations, 3)."""
        rays = self._rays
        return self._mapped(rays.station_epochs, numbers_mm[rays.present_at] / 1000) * rays.mapping

    def _mapped(self, runs: Runs, numbers: np.ndarray) -> Array:
        """Each ray's delay over its mapping function, for ZWDs and gradients (runs, 3)."""
        zenith, north, east = runs.spread(numbers.T)
        return zenith + self.shapes[1] * north + self.shapes[2] * east

    def _sum_up(self) -> None:
        """The normal equations of each sight, with its count of rays and the sum of their squares."""
        xp = self._rays.run.xp
        weighted = [row * self.root_weights for row in (*self.shapes, self.zenith_mm)]
        pairs = np.triu_indices(len(weighted))
        products = [weighted[one] * weighted[other] for one, other in zip(*pairs, strict=True)]
        *sums, self._counts = self._sights.sum(xp.stack([*products, xp.sign(self.root_weights)]))
        table = np.empty((len(weighted), len(weighted), len(self._sights)))
        table[pairs] = table[pairs[::-1]] = sums
        self._sums, self._squares = table[:-1], table[-1, -1]

    def _find_full_slants(self) -> np.ndarray:
        """Returns each sight's ZWD and gradients. It is fitted by itself, as the delay changes in a window."""
        numbers_mm, _ = _solved(self._sums.transpose(2, 0, 1))
        fitted = (self._sums[:, :3] * numbers_mm.T).sum(axis=1)
        squares = self._squares + (numbers_mm.T * (fitted - 2 * self._sums[:, 3])).sum(axis=0)
        freedom = np.maximum(self._counts - 3, 0.0)
        counts, freedom, squares = self._sights_of_station_epochs.sum(
            np.stack([self._counts, freedom, squares * (freedom > 0)])
        )
        self.full_slants[self._rays.present_at] = np.where(
            freedom > 0, squares > MAPPED_BELOW_MM**2 * freedom, counts > 3
        )
        return numbers_mm

    def _wild(self, numbers_mm: np.ndarray) -> Array:
        rays, station_epochs = self._rays, self._rays.station_epochs
        sizes_mm = abs(self.zenith_mm - self._mapped(self._sights, numbers_mm)) * self.root_weights
        mean_mm = rays.by_station(station_epochs.sum(sizes_mm) / station_epochs.lengths)
        scatter_mm = np.maximum(1.2533 * median(mean_mm, self.full_slants, empty=0.0), 1.0)
        epochs, judged = rays.present_at[0], self.full_slants[rays.present_at]
        judged &= np.bincount(epochs, station_epochs.lengths * judged)[epochs] >= _RAYS_TO_JUDGE_BY
        # One wild ray drags its station's fit, so only those near the station's worst are to blame.
        limits_mm = np.maximum(WILD * scatter_mm[epochs], 0.5 * station_epochs.max(sizes_mm))
        judged &= -station_epochs.max(-sizes_mm) <= limits_mm  # a station with nothing else is left to the screening
        return sizes_mm > station_epochs.spread(np.where(judged, limits_mm, np.inf))


def _shapes(rays: Rays, gradient_mapping: str) -> Array:
    xp = rays.run.xp
    if gradient_mapping == "cotangent":
        tilts = cotangent_gradient(rays.elevation_deg, 1.0)
    else:
        tilts = chen_herring_gradient(rays.elevation_deg) / rays.mapping
    azimuth = xp.radians(rays.azimuth_deg)
    return xp.stack([xp.ones(len(tilts)), tilts * xp.cos(azimuth), tilts * xp.sin(azimuth)])


def _by_formal_errors(rays: Rays) -> tuple[Array, np.ndarray]:
    """The rays' root weights, in an epoch that has them all; and the ZWDs' variances, which are 0 without them."""
    xp, station_epochs = rays.run.xp, rays.station_epochs
    if rays.sigmas_m is None:
        return xp.ones(len(rays.times)), np.zeros(rays.stations.present.shape)
    formal_mm = 1000 * rays.sigmas_m / rays.mapping
    means_mm, precisions = (
        station_epochs.sum(xp.stack([formal_mm, 1 / (formal_mm * formal_mm)])) / station_epochs.lengths
    )
    of_stations = rays.by_station(means_mm)
    usual_mm = np.where(np.isfinite(of_stations).all(axis=1), median(of_stations, rays.stations.present), np.nan)
    ratios = station_epochs.spread(usual_mm[rays.present_at[0]]) / formal_mm
    with np.errstate(divide="ignore"):
        variances = np.nan_to_num(rays.by_station(1 / precisions), posinf=0.0)
    return xp.where(xp.isfinite(ratios), xp.minimum(ratios, _MOST_ROOT_WEIGHT), 1.0), variances


def _solved(normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ZWDs and gradients (count, 3) of normal equations (count, 3, 4), and the inverse matrices."""
    ridge = (_ROUNDING_MM / _USUAL_GRADIENT_MM) ** 2
    inverses = np.linalg.inv(normals[:, :, :3] + np.diag([1e-30, ridge, ridge]))
    return (inverses * normals[:, None, :, 3]).sum(axis=2), inverses


def _on_map(gradients: Array, north_bearing_deg: Array) -> Array:
    xp = array_module(gradients)
    north, east = gradients
    turn = xp.radians(north_bearing_deg)
    return xp.stack([north * xp.cos(turn) - east * xp.sin(turn), north * xp.sin(turn) + east * xp.cos(turn)])
