"""From solved nodes to the result: held below saturation, and with a weather model's detail put back."""

from dataclasses import replace

import numpy as np

from gnss_tomo_gpu.compute.arrays import Array
from gnss_tomo_gpu.compute.node_mesh import grid_points
from gnss_tomo_gpu.inversion.batch import Batch
from gnss_tomo_gpu.inversion.screening import WETTEST_COLUMN
from gnss_tomo_gpu.mesh.bilinear_basis import BilinearBasis
from gnss_tomo_gpu.mesh.domain import Domain
from gnss_tomo_gpu.mesh.field import Fields
from gnss_tomo_gpu.physics.refractivity import saturated_refractivity


class FinalField:
    """Of a batch, whose ``background`` and ``solved`` values are (epochs, unknowns)."""

    def __init__(self, batch: Batch, basis: BilinearBasis, domain: Domain, background: Array, solved: Array) -> None:
        self._batch, self._domain = batch, domain
        self._solved = Fields(batch.run, [basis], solved, batch.scale_heights_m)
        self._background = replace(self._solved, values=background)
        by_plane = solved.reshape(len(batch), len(basis.mesh.heights), -1)
        ceilings = self._ceilings(grid_points(*basis.mesh.axes), basis.mesh.heights)
        self._is_held = bool((by_plane > ceilings).any())
        self.on_nodes = replace(self._solved, values=batch.run.xp.minimum(by_plane, ceilings).reshape(solved.shape))

    def on_result_grid(self, of_nodes: Array) -> tuple[Array, Array]:
        """As `Solutions` has it. ``of_nodes`` is `on_nodes`, on that grid."""
        run, xp, model = self._batch.run, self._batch.run.xp, self._batch.first_guess.background.model
        grid = self._domain.result_points, self._domain.result_heights
        unbounded = self._solved.on_grid(*grid) if self._is_held else of_nodes
        if model is None:
            return of_nodes, unbounded
        of_model = run.put(model.reached, bool)[:, None, None]
        in_detail = xp.maximum(unbounded - self._background.on_grid(*grid) + model.refractivity(*grid), 0.0)
        held = xp.minimum(in_detail, self._ceilings(*grid))
        return (
            xp.where(of_model, held.astype(np.float32), of_nodes),
            xp.where(of_model, in_detail.astype(np.float32), unbounded),
        )

    def _ceilings(self, points: np.ndarray, heights: np.ndarray) -> Array:
        """Saturation, in the warmest air that there may be. An epoch that is flagged as too wet is left as it is."""
        run, guess = self._batch.run, self._batch.first_guess
        warmer_k = run.put(guess.background.temperature_error_k)[:, None, None]
        ceilings = saturated_refractivity(guess.background.temperature_on_grid(points, heights) + warmer_k)
        return run.xp.where((guess.column_humidity > WETTEST_COLUMN)[:, None, None], np.inf, ceilings)
