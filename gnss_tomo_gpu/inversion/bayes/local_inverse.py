"""S⁻¹ as far as the tiles' systems know it. For an epoch of one tile that is exact.

The errors that all rows share, U, are left out of the systems and put back by Woodbury's identity, since the whole
network tells far more of them than any tile does. With S₀ = S − U Uᵀ, and their posterior C = (I + Uᵀ S₀⁻¹ U)⁻¹:

    S⁻¹ = S₀⁻¹ − S₀⁻¹ U C Uᵀ S₀⁻¹
"""

import numpy as np

from gnss_tomo_gpu.compute.kriging.dense import BLOCK, padded
from gnss_tomo_gpu.compute.kriging.systems import SHARED, Problem
from gnss_tomo_gpu.compute.kriging.variances import Whiteners
from gnss_tomo_gpu.compute.kriging.whitening import precondition, whiten
from gnss_tomo_gpu.inversion.bayes.operators import PointOperator
from gnss_tomo_gpu.inversion.bayes.shared_errors import learnt_sizes
from gnss_tomo_gpu.inversion.stacks import changes


class LocalInverse:
    """For the ``problem`` of all the operator's tiles."""

    def __init__(self, operator: PointOperator, problem: Problem) -> None:
        run, tiles, epochs = operator.run, operator.tiles, operator.observations.epochs
        self._run, self._systems, self._sets, self._epochs = run, problem.systems, tiles.systems, epochs
        without_shared = problem.rows._replace(table=run.put(operator.table[:, :SHARED]))
        self._factors = whiten(run, problem._replace(rows=without_shared))
        self._bands = run.put(tiles.bands, np.int64)

        unsized, tile_epochs = operator.table[:, SHARED:].T, self._sets.epochs
        pulls = precondition(run, self._systems, self._factors, self._bands, unsized).astype(np.float64)
        with_data = np.vstack([unsized, operator.observations.innovations])[:, self._sets.members]
        totals = np.add.reduceat(pulls @ with_data.transpose(1, 2, 0), changes(tile_epochs))
        totals[~np.isfinite(totals).all(axis=(1, 2))] = 0.0  # such an epoch fails by itself
        self.sizes = sizes = learnt_sizes(totals[:, :, :-1], totals[:, :, -1])
        """(epochs, n)."""
        self.shared = unsized * sizes[epochs].T
        """Uᵀ."""
        information = totals[:, :, :-1] * sizes[:, None] * sizes[:, :, None] + np.eye(len(unsized))
        self._roots = np.linalg.inv(np.linalg.cholesky(information))
        """Whose product Rᵀ R is C."""
        self._of_bands = (self._roots * sizes[:, None])[tile_epochs] @ pulls
        self._corrections = [self._added_up(column) for column in self._of_bands.swapaxes(0, 1)]

    def __call__(self, residuals: np.ndarray) -> np.ndarray:
        """Its product with (rows,). Each tile is taken to depend on the earlier rows of its own system alone."""
        total = self._added_up(precondition(self._run, self._systems, self._factors, self._bands, residuals[None]))
        for correction in self._corrections:
            total -= correction * np.bincount(self._epochs, correction * residuals)[self._epochs]
        return total

    def whiteners(self) -> Whiteners:
        """Of each whole system."""
        run, (_, counts, epochs), corrections = self._run, self._sets, self._of_bands
        if len(epochs) > len(self._roots):  # or else each band is its whole system
            whole = run.put(np.column_stack([0 * counts, counts]), np.int64)
            corrections = self._roots[epochs] @ precondition(run, self._systems, self._factors, whole, self.shared)
        spare = padded(len(self.shared), BLOCK) - len(self.shared)
        return Whiteners(self._factors, run.put(np.pad(corrections, ((0, 0), (0, spare), (0, 0))), np.float32))

    def _added_up(self, by_system: np.ndarray) -> np.ndarray:
        return np.bincount(self._sets.members.ravel(), by_system.ravel())
