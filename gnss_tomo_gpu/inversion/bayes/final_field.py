"""From increments to the result: held between dry air and saturation, and with a weather model's detail put back.

Clipping would change a column's delay. So it is moved to the nearest column within the bounds, as measured by the
prior once the stations' delays are known.
"""

from dataclasses import replace

import numpy as np

from gnss_tomo_gpu.compute.arrays import Array, array_module
from gnss_tomo_gpu.compute.geometry.node_mesh import grid_points
from gnss_tomo_gpu.compute.kriging.bounds import Bounds, hold_within
from gnss_tomo_gpu.compute.kriging.dense import WIDEST, padded
from gnss_tomo_gpu.inversion.batch import Batch
from gnss_tomo_gpu.inversion.bayes.columns import column_weights
from gnss_tomo_gpu.inversion.screening import WETTEST_COLUMN
from gnss_tomo_gpu.mesh.domain import Domain
from gnss_tomo_gpu.mesh.field import Fields, exponential_weights
from gnss_tomo_gpu.physics.refractivity import saturated_refractivity

DRIEST_SHARE = 0.05  # of the background. Air that has sunk from the tropopause still has a few percent of humidity
KEPT_COLUMNS = 5  # their feet run from the lowest station to the highest
KEPT_TO_MM = 2.0  # the usual error of a ZWD
_SETTLED_PPM = 1e-3
_OWN_VARIANCE = 0.05  # the share of a result level's variance that is not that of the planes round it


class FinalField:
    """Of a batch, in ppm, at its `points`: the nodes of the ``background``, and then the result's grid."""

    def __init__(self, batch: Batch, domain: Domain, background: Fields) -> None:
        self._batch, self._domain, self._background = batch, domain, background
        nodes, grid = grid_points(*domain.axes()), domain.result_points
        self.points = _padded(np.concatenate([nodes, grid]))
        self._nodes, self._grid = slice(len(nodes)), slice(len(nodes), len(nodes) + len(grid))
        self._before, _ = background.on_levels(self.points)
        self._ceilings = _ceilings(batch, self.points, domain.heights)
        self._increments, self._held = batch.run.xp.empty((2, *self._before.shape), np.float32)
        self._ties = np.empty((len(batch), len(domain.heights), len(domain.heights)))

    def add(self, epochs: np.ndarray, increments: Array, verticals: np.ndarray) -> None:
        """Some epochs' increments (epochs, planes, points), and the prior's covariances (epochs, planes, planes)."""
        run, before = self._batch.run, self._before[epochs]
        self._increments[epochs] = increments = run.put(increments, np.float32)
        self._ties[epochs] = ties = _given_the_delays(verticals, self._domain, self._batch.scale_heights_m[epochs])
        self._held[epochs] = self._within_bounds(before, increments, self._ceilings[epochs], ties)

    def on_nodes(self, epochs: np.ndarray | slice = slice(None)) -> Array:
        """(epochs, unknowns)."""
        held = self._held[epochs, :, self._nodes]
        return held.reshape(len(held), -1)

    def fields(self) -> Fields:
        """The same, with their basis."""
        return replace(self._background, values=self.on_nodes())

    def less_increments(self) -> Array:
        """(epochs, unknowns): the background, and what the bounds did."""
        return self.on_nodes() - self._increments[:, :, self._nodes].reshape(len(self._held), -1)

    def on_grid(self) -> tuple[Array, Array]:
        """(epochs, heights, points) of the result; and the same as it would be without bounds."""
        batch, run, heights, grid = self._batch, self._batch.run, self._domain.result_heights, self._grid
        upward = exponential_weights(self._domain.heights, heights, batch.scale_heights_m)
        to_heights, model = run.put(upward, np.float32), batch.first_guess.background.model
        held = to_heights @ self._held[:, :, grid]
        unbounded = to_heights @ (self._before[:, :, grid] + self._increments[:, :, grid])
        if model is None:
            return held, unbounded

        in_detail = run.put(model.refractivity(self.points, heights), np.float32)
        increments, ties = to_heights @ self._increments, upward @ self._ties @ upward.swapaxes(1, 2)
        ties *= 1 + _OWN_VARIANCE * np.eye(len(heights))
        with_detail = self._within_bounds(in_detail, increments, _ceilings(batch, self.points, heights), ties)
        of_model = run.put(model.reached, bool)[:, None, None]
        return (
            run.xp.where(of_model, with_detail[:, :, grid], held),
            run.xp.where(of_model, (in_detail + increments)[:, :, grid], unbounded),
        )

    def _within_bounds(self, before: Array, increments: Array, ceilings: Array, ties: np.ndarray) -> Array:
        run, values = self._batch.run, before + increments
        floors = np.float32(DRIEST_SHARE) * before
        hold_within(run, values, Bounds(floors, ceilings, run.put(ties, np.float32), _SETTLED_PPM))
        return values


def _padded(points: np.ndarray) -> np.ndarray:
    return points[np.minimum(np.arange(padded(len(points))), len(points) - 1)]


def _given_the_delays(verticals: np.ndarray, domain: Domain, scale_heights_m: np.ndarray) -> np.ndarray:
    """V − V Hᵀ (H V Hᵀ + R)⁻¹ H V, where H gives the ZWDs at some heights."""
    feet_m = np.linspace(domain.station_heights.min(), domain.station_heights.max(), KEPT_COLUMNS)
    integrals, _ = column_weights(feet_m, scale_heights_m, domain.heights)
    with_delays = integrals @ verticals
    of_delays = with_delays @ integrals.swapaxes(1, 2) + KEPT_TO_MM**2 * np.eye(KEPT_COLUMNS)
    return verticals - with_delays.swapaxes(1, 2) @ np.linalg.solve(of_delays, with_delays)


def _ceilings(batch: Batch, points: np.ndarray, heights: np.ndarray) -> Array:
    """Saturation, in the warmest air that there may be. An epoch that is flagged as too wet is left as it is."""
    guess, background = batch.first_guess, batch.first_guess.background
    temperature_k = background.temperature_on_grid(points, heights)
    xp = array_module(temperature_k)
    ceilings = saturated_refractivity(temperature_k + xp.asarray(background.temperature_error_k[:, None, None]))
    exemptions = np.where(guess.column_humidity > WETTEST_COLUMN, np.inf, 0.0)
    width = WIDEST if ceilings.shape[2] == 1 else 1
    return batch.run.put(ceilings + xp.asarray(np.tile(exemptions[:, None, None], width)), np.float32)
