"""A weather model at the epochs of a batch, at its own resolution."""

from typing import NamedTuple

import numpy as np

from gnss_tomo_gpu.compute.arrays import Array, to_host
from gnss_tomo_gpu.inversion.rays import PPM, Rays
from gnss_tomo_gpu.physics.constants import WET_SCALE_HEIGHT_M
from gnss_tomo_gpu.physics.projection import MapProjection, longitude_near
from gnss_tomo_gpu.physics.weather_model import WeatherModel

SMOOTHINGS_M = 0.0, 25e3, 50e3, 100e3, 200e3
DISPLACEMENT_M = 75e3
STATIONS_AN_OPINION = 4  # neighbours misfit alike
PROFILE_BOTTOM_M = -1000.0

_COLUMN_STEPS = 400
_NEIGHBOURS = 8
_NOISE_M = 0.001
_METRES_PER_DEGREE = 111_195.0


class PlacedModel(NamedTuple):
    """The part of a model that a run needs, and the run's map."""

    model: WeatherModel
    projection: MapProjection

    @property
    def spacing_m(self) -> float:
        """From south to north."""
        return float(np.diff(self.model.latitudes).min(initial=90.0)) * _METRES_PER_DEGREE

    def reaches(self, times: np.ndarray) -> np.ndarray:
        """A mask of the times at which it has a field."""
        return np.array([bool(self.model.time_weights(time)) for time in times])


class _Blend(NamedTuple):
    """Each epoch's field, as a sum of some of a stack of fields."""

    stack: Array  # (fields, heights, columns), float32
    numbers: np.ndarray  # (parts, epochs)
    shares: Array  # (parts, epochs)

    def of(self, values: Array) -> Array:
        """(fields, a, b), found from the stack, to (epochs, a, b)."""
        total = self.shares[0][:, None, None] * values[self.numbers[0]]
        for part in range(1, len(self.numbers)):
            total += self.shares[part][:, None, None] * values[self.numbers[part]]
        return total


class ModelFields:
    """Linear in time and space, with its edges continued outwards. It is zero at epochs that it does not reach.

    A model whose features are in the wrong place is better smoothed. So its refractivity is a mean of several
    smoothings, each weighted by how well it fits the pattern of the epoch's zenith delays.
    """

    def __init__(self, placed: PlacedModel, times: np.ndarray, rays: Rays, top_m: float) -> None:
        self._run, self.placed, model, run = rays.run, placed, placed.model, rays.run
        self.reached = placed.reaches(times)
        numbers, shares = np.zeros((2, len(times)), np.int64), np.zeros((2, len(times)))
        for epoch, time in enumerate(times):
            for side, (number, share) in enumerate(model.time_weights(time).items()):
                numbers[side:, epoch], shares[side, epoch] = number, share
        needed = np.unique(numbers[:, self.reached])
        numbers = np.minimum(needed.searchsorted(numbers), len(needed) - 1)
        ppm, kelvin = (run.put(field[needed], np.float32) for field in model.fields)
        self._kelvin = _Blend(kelvin.reshape(*kelvin.shape[:2], -1), numbers, run.put(shares))

        smoothed = [self._kelvin._replace(stack=self._smoothed(ppm, length_m)) for length_m in SMOOTHINGS_M]
        weights = _trust(rays, [self._zenith_delays_m(blend, rays.stations.positions, top_m) for blend in smoothed])
        self.smoothing_m = (weights * np.array(SMOOTHINGS_M)[:, None]).sum(axis=0)
        """(epochs,): the mean length."""
        self._ppm = _Blend(
            run.xp.concatenate([blend.stack for blend in smoothed]),
            np.concatenate([numbers + place * len(needed) for place in range(len(smoothed))]),
            run.put((weights[:, None] * shares).reshape(-1, len(times))),
        )
        self._as_given = smoothed[0]

    def refractivity(self, points: np.ndarray, heights: np.ndarray) -> Array:
        """(epochs, heights, points) in ppm, above (p, 2) map points."""
        return self._on_grid(self._ppm, points, self._refractivity_weights(heights))

    def temperature_k(self, points: np.ndarray, heights: np.ndarray) -> Array:
        """The same in K."""
        return self._on_grid(self._kelvin, points, self._linear_weights(heights))

    def refractivity_at(self, points: np.ndarray, heights: np.ndarray, levels: np.ndarray) -> Array:
        """(epochs, p), at each epoch's own points (epochs, p, 2), which are at ``heights[levels]``."""
        run, (corners, weights) = self._run, self._corners(points)
        planes = self._ppm.of(run.put(self._refractivity_weights(heights), np.float32) @ self._ppm.stack)
        epochs = np.arange(len(points))[:, None, None]
        at_corners = planes[epochs, levels[..., None], corners]
        return (at_corners * run.put(weights)).sum(axis=2)

    def zenith_delays_m(self, origins: np.ndarray, top_m: float) -> np.ndarray:
        """(epochs, s) on the host, from (s, 3) origins up to a top."""
        return self._zenith_delays_m(self._ppm, origins, top_m)

    def displacement_covariance(self, points: np.ndarray, heights: np.ndarray) -> np.ndarray:
        """(epochs, heights, heights), on the host: of the errors of a misplaced model, round some points."""
        weights = self._refractivity_weights(heights)
        steps = 0.5 * DISPLACEMENT_M * np.eye(2)[:, None]
        after, before = (
            self._on_grid(self._as_given, (points + way).reshape(-1, 2), weights) for way in (steps, -steps)
        )
        differences = after - before
        return to_host(differences @ differences.swapaxes(1, 2)) / differences.shape[2]

    def _smoothed(self, fields: Array, length_m: float) -> Array:
        """(fields, heights, rows, columns) to (fields, heights, rows × columns)."""
        if length_m:
            model = self.placed.model
            north_m = _METRES_PER_DEGREE * model.latitudes
            east_m = _METRES_PER_DEGREE * np.cos(np.radians(model.latitudes.mean())) * model.longitudes
            north, east = (self._run.put(_gaussian_means(axis, length_m), np.float32) for axis in (north_m, east_m))
            fields = north @ fields @ east.T
        return fields.reshape(*fields.shape[:2], -1)

    def _zenith_delays_m(self, blend: _Blend, origins: np.ndarray, top_m: float) -> np.ndarray:
        edges_m = np.linspace(PROFILE_BOTTOM_M, top_m, _COLUMN_STEPS + 1)
        depths_m = np.diff(np.maximum(edges_m[:, None], origins[:, 2]), axis=0)
        middles = self._refractivity_weights(0.5 * (edges_m[1:] + edges_m[:-1]))
        weights = self._run.put(np.einsum("mh,ms->hs", middles, depths_m) / PPM)
        of_fields = (weights * self._columns(blend.stack, origins[:, :2])).sum(axis=1, keepdims=True)
        return to_host(blend.of(of_fields))[:, 0]

    def _on_grid(self, blend: _Blend, points: np.ndarray, vertical: np.ndarray) -> Array:
        return blend.of(self._columns(self._run.put(vertical, np.float32) @ blend.stack, points))

    def _columns(self, stack: Array, points: np.ndarray) -> Array:
        """(fields, heights, points)."""
        run, (corners, weights) = self._run, self._corners(points)
        corners, weights = run.put(corners.T, np.int64), run.put(weights.T, np.float32)
        columns = stack.take(corners[0], axis=2) * weights[0]
        for corner in range(1, len(corners)):
            columns += stack.take(corners[corner], axis=2) * weights[corner]
        return columns

    def _corners(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The four columns round each map point (..., 4), and their weights."""
        model = self.placed.model
        latitude, longitude = self.placed.projection.to_degrees(points.reshape(-1, 2))
        rows, northward = _between(model.latitudes, latitude)
        columns, eastward = _between(model.longitudes, longitude_near(longitude, model.longitudes.mean()))
        corners = rows[:, :, None] * len(model.longitudes) + columns[:, None]
        weights = northward[:, :, None] * eastward[:, None]
        return corners.reshape(*points.shape[:-1], 4), weights.reshape(*points.shape[:-1], 4)

    def _linear_weights(self, heights: np.ndarray) -> np.ndarray:
        own = np.arange(len(self.placed.model.heights_m))
        return np.maximum(1 - abs(np.interp(heights, self.placed.model.heights_m, own)[:, None] - own), 0.0)

    def _refractivity_weights(self, heights: np.ndarray) -> np.ndarray:
        beyond_m = heights - np.clip(heights, *self.placed.model.heights_m[[0, -1]])
        return self._linear_weights(heights) * np.exp(-beyond_m / WET_SCALE_HEIGHT_M)[:, None]


def _trust(rays: Rays, candidates_m: list[np.ndarray]) -> np.ndarray:
    """Weights (candidates, epochs), from each candidate's zenith delays (epochs, stations).

    A broad misfit is left to the increment. What counts is how a station's differs from those round it.
    """
    near, present = rays.stations.fellows(_NEIGHBOURS), rays.stations.present
    counts = present.sum(axis=1)
    is_neighbour = np.arange(_NEIGHBOURS) < counts[:, None, None]
    roughness_m = []
    for candidate_m in candidates_m:
        ratios = rays.zenith_m / np.maximum(candidate_m, _NOISE_M)
        usual = (near.values_of(ratios) * is_neighbour).sum(axis=2) / is_neighbour.sum(axis=2)
        misfits_m = abs(rays.zenith_m - usual * candidate_m) * present
        roughness_m.append(np.cumsum(misfits_m, axis=1)[:, -1] / counts + _NOISE_M)
    logarithms = np.log(roughness_m) * (-counts / STATIONS_AN_OPINION)
    logarithms -= np.arange(len(candidates_m))[:, None] * np.log(2)  # each is half as likely
    weights = np.exp(logarithms - logarithms.max(axis=0))
    return weights / weights.sum(axis=0)


def _gaussian_means(axis_m: np.ndarray, length_m: float) -> np.ndarray:
    weights = np.exp(-0.5 * np.minimum((np.subtract.outer(axis_m, axis_m) / length_m) ** 2, 60.0))
    return weights / weights.sum(axis=1, keepdims=True)


def _between(axis: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two nodes (n, 2) of an axis round each value, and their weights."""
    places = np.interp(values, axis, np.arange(len(axis)))
    below = places.astype(np.int64)
    share = places - below
    return np.column_stack([below, np.minimum(below + 1, len(axis) - 1)]), np.column_stack([1 - share, share])
