"""A weather model at the epochs of a batch, at its own resolution."""

from typing import NamedTuple

import numpy as np

from gnss_tomo_gpu.compute.arrays import Array, to_host
from gnss_tomo_gpu.compute.geometry.node_mesh import grid_points
from gnss_tomo_gpu.compute.runtime.backend import Backend
from gnss_tomo_gpu.inversion.rays import PPM, Rays
from gnss_tomo_gpu.mesh.field import linear_weights, plane_depths
from gnss_tomo_gpu.physics.constants import WET_SCALE_HEIGHT_M
from gnss_tomo_gpu.physics.projection import MapProjection, longitude_near
from gnss_tomo_gpu.physics.weather_model import WeatherModel

SMOOTHINGS_M = 0.0, 25e3, 50e3, 100e3, 200e3
DISPLACEMENT_M = 75e3
USUAL_SHIFT_M, SHIFT_STEP_M = 50e3, 30e3  # an hour of a front's travel, and about the least that a model resolves
STATIONS_AN_OPINION = 4  # neighbours misfit alike
PROFILE_BOTTOM_M = -1000.0

_SHIFTS_M = SHIFT_STEP_M * grid_points(*2 * [np.array([0, -1, 1, -2, 2, -3, 3])])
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


class ModelFields:
    """Linear in time and space, with its edges continued outwards. It is zero at epochs that it does not reach.

    A model's features may be in the wrong place. What is misplaced alike is moved back (Hoffman and Grassotti 1996),
    and the rest is better smoothed. Each shift and smoothing counts by how well it fits the pattern of the ZWDs.
    """

    def __init__(self, placed: PlacedModel, times: np.ndarray, rays: Rays, top_m: float) -> None:
        self._run, self.placed, self.reached = rays.run, placed, placed.reaches(times)
        ppm, kelvin = (_at_times(rays.run, placed.model, field, times) for field in placed.model.fields)
        stations, in_place = rays.stations.positions, np.zeros((len(times), 2))
        in_height = self._column_weights(stations[:, 2], top_m)

        blurred = self._moved(ppm, in_place, SHIFT_STEP_M)
        of_shifts = [self._integrals(blurred, stations[:, :2] - shift_m, in_height) for shift_m in _SHIFTS_M]
        odds = np.exp(-0.5 * (_SHIFTS_M**2).sum(axis=1) / USUAL_SHIFT_M**2)
        odds[0] = odds.sum()  # as likely as not, it is in place
        self.shifts_m = _trust(rays, of_shifts, odds).T @ _SHIFTS_M
        """(epochs, 2): how far it was moved east and north."""

        smoothed = [self._moved(ppm, self.shifts_m, length_m) for length_m in SMOOTHINGS_M]
        of_smoothings = [self._integrals(fields, stations[:, :2], in_height) for fields in smoothed]
        weights = _trust(rays, of_smoothings, odds=0.5 ** np.arange(len(smoothed)))
        self.smoothing_m = (weights * np.array(SMOOTHINGS_M)[:, None]).sum(axis=0)
        """(epochs,): the mean length."""
        shares = rays.run.put(weights[:, :, None, None], np.float32)
        self._ppm = shares[0] * smoothed[0]
        for share, fields in zip(shares[1:], smoothed[1:], strict=True):
            self._ppm += share * fields
        self._sharp_ppm, self._kelvin = smoothed[0], self._moved(kelvin, self.shifts_m, 0.0)

    def refractivity(self, points: np.ndarray, heights: np.ndarray) -> Array:
        """(epochs, heights, points) in ppm, above (p, 2) map points."""
        return self._on_grid(self._ppm, points, self._refractivity_weights(heights))

    def temperature_k(self, points: np.ndarray, heights: np.ndarray) -> Array:
        """The same in K."""
        return self._on_grid(self._kelvin, points, self._linear_weights(heights))

    def refractivity_at(self, points: np.ndarray, heights: np.ndarray, levels: np.ndarray) -> Array:
        """(epochs, p), at each epoch's own points (epochs, p, 2), which are at ``heights[levels]``."""
        run, (corners, weights) = self._run, self._corners(points)
        planes = run.put(self._refractivity_weights(heights), np.float32) @ self._ppm
        epochs = np.arange(len(points))[:, None, None]
        at_corners = planes[epochs, levels[..., None], corners]
        return (at_corners * run.put(weights)).sum(axis=2)

    def zenith_delays_m(self, origins: np.ndarray, top_m: float) -> np.ndarray:
        """(epochs, s) on the host, from (s, 3) origins up to a top."""
        return self._integrals(self._ppm, origins[:, :2], self._column_weights(origins[:, 2], top_m))

    def displacement_covariance(self, points: np.ndarray, heights: np.ndarray) -> np.ndarray:
        """(epochs, heights, heights), on the host: of the errors of a misplaced model, round some points."""
        weights, steps = self._refractivity_weights(heights), 0.5 * DISPLACEMENT_M * np.eye(2)[:, None]
        after, before = (
            self._on_grid(self._sharp_ppm, (points + way).reshape(-1, 2), weights) for way in (steps, -steps)
        )
        differences = after - before
        return to_host(differences @ differences.swapaxes(1, 2)) / differences.shape[2]

    def local_variances(self, points: np.ndarray, heights: np.ndarray) -> np.ndarray:
        """(epochs, points), on the host: the variance round each point in ppm², integrated over the heights in m."""
        offsets_m = 0.5 * DISPLACEMENT_M * grid_points(*2 * [np.arange(-1, 2)])
        around = (points + offsets_m[:, None]).reshape(-1, 2)
        ppm = self._on_grid(self._sharp_ppm, around, self._refractivity_weights(heights))
        variances = ppm.reshape(*ppm.shape[:2], len(offsets_m), -1).var(axis=2)
        return to_host(self._run.put(plane_depths(heights)) @ variances)

    def _moved(self, fields: Array, shifts_m: np.ndarray, smoothing_m: float) -> Array:
        """(epochs, heights, rows, columns) to (epochs, heights, rows × columns)."""
        model = self.placed.model
        east_m = _METRES_PER_DEGREE * np.cos(np.radians(model.latitudes.mean())) * model.longitudes
        east, north = (
            self._run.put(_moving_means(axis_m, shift_m, smoothing_m)[:, None], np.float32)
            for axis_m, shift_m in zip((east_m, _METRES_PER_DEGREE * model.latitudes), shifts_m.T, strict=True)
        )
        return (north @ fields @ east.swapaxes(2, 3)).reshape(*fields.shape[:2], -1)

    def _column_weights(self, feet_m: np.ndarray, top_m: float) -> Array:
        """(the model's heights, feet), which give ZWDs in metres."""
        edges_m = np.linspace(PROFILE_BOTTOM_M, top_m, _COLUMN_STEPS + 1)
        depths_m = np.diff(np.maximum(edges_m[:, None], feet_m), axis=0)
        middles = self._refractivity_weights(0.5 * (edges_m[1:] + edges_m[:-1]))
        return self._run.put(np.einsum("mh,ms->hs", middles, depths_m) / PPM)

    def _integrals(self, fields: Array, points: np.ndarray, weights: Array) -> np.ndarray:
        return to_host((weights * self._columns(fields, points)).sum(axis=1))

    def _on_grid(self, fields: Array, points: np.ndarray, vertical: np.ndarray) -> Array:
        return self._columns(self._run.put(vertical, np.float32) @ fields, points).astype(np.float64)

    def _columns(self, fields: Array, points: np.ndarray) -> Array:
        """(epochs, heights, points)."""
        run, (corners, weights) = self._run, self._corners(points)
        corners, weights = run.put(corners.T, np.int64), run.put(weights.T, np.float32)
        columns = fields.take(corners[0], axis=2) * weights[0]
        for corner in range(1, len(corners)):
            columns += fields.take(corners[corner], axis=2) * weights[corner]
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
        return linear_weights(self.placed.model.heights_m, heights).T

    def _refractivity_weights(self, heights: np.ndarray) -> np.ndarray:
        beyond_m = heights - np.clip(heights, *self.placed.model.heights_m[[0, -1]])
        return self._linear_weights(heights) * np.exp(-beyond_m / WET_SCALE_HEIGHT_M)[:, None]


def _at_times(run: Backend, model: WeatherModel, field: np.ndarray, times: np.ndarray) -> Array:
    """One of the model's fields: (epochs, heights, rows, columns) in float32."""
    fields = np.zeros((len(times), *field.shape[1:]), np.float32)
    for values, time in zip(fields, times, strict=True):
        for number, share in model.time_weights(time).items():
            values += share * field[number]
    return run.put(fields, np.float32)


def _trust(rays: Rays, candidates_m: list[np.ndarray], odds: np.ndarray) -> np.ndarray:
    """Weights (candidates, epochs), from each candidate's ZWDs (epochs, stations) and its odds before they are seen.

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
    logarithms = np.log(roughness_m) * (-counts / STATIONS_AN_OPINION) + np.log(odds)[:, None]
    weights = np.exp(logarithms - logarithms.max(axis=0))
    return weights / weights.sum(axis=0)


def _moving_means(axis_m: np.ndarray, shifts_m: np.ndarray, length_m: float) -> np.ndarray:
    """(epochs, nodes, nodes): the weights that smooth values along an axis by a Gaussian, and then shift them."""
    sources_m = (axis_m - shifts_m[:, None]).ravel()
    shifting = linear_weights(axis_m, sources_m).T.reshape(len(shifts_m), len(axis_m), -1)
    if not length_m:
        return shifting
    weights = np.exp(-0.5 * np.minimum((np.subtract.outer(axis_m, axis_m) / length_m) ** 2, 60.0))
    return shifting @ (weights / weights.sum(axis=1, keepdims=True))


def _between(axis: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two nodes (n, 2) of an axis round each value, and their weights."""
    places = np.interp(values, axis, np.arange(len(axis)))
    below = places.astype(np.int64)
    share = places - below
    return np.column_stack([below, np.minimum(below + 1, len(axis) - 1)]), np.column_stack([1 - share, share])
