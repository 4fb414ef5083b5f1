"""Solved fields: values, and the basis that spreads them through space."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from gnss_tomo_gpu.compute.arrays import Array
from gnss_tomo_gpu.compute.runtime.backend import Backend
from gnss_tomo_gpu.compute.sparse import Csr, Sparse, csr_matrix


class Basis(ABC):
    """A method's interpolation. It is linear: first along each level, then between levels."""

    level_heights: np.ndarray
    depths_m: np.ndarray  # of the column that each unknown stands for
    _remembered: tuple[np.ndarray, tuple[Sparse, np.ndarray]] | None = None

    @abstractmethod
    def _along_levels(self, points: np.ndarray) -> tuple[Sparse, np.ndarray]:
        """See `along_levels`."""

    @abstractmethod
    def between_levels(self, heights: np.ndarray, scale_height_m: np.ndarray | float) -> np.ndarray:
        """Weights (..., heights, levels), for scale heights (...). A row is zero for a height outside the mesh."""

    def along_levels(self, points: np.ndarray) -> tuple[Sparse, np.ndarray]:
        """For (p, 2) map points: a matrix (levels × p, unknowns), and a mask (levels, p) of those inside the mesh.

        Where the levels are alike, the matrix is that of one.
        """
        remembered = self._remembered  # every epoch asks for the result grid again
        if remembered is None or remembered[0] is not points:
            matrix, inside = self._along_levels(points)
            matrix.sum_duplicates()
            self._remembered = remembered = points, (matrix, inside)
        return remembered[1]


@dataclass(frozen=True, eq=False)
class Field:
    """One value for each unknown of a basis. Where interpolation would give less than zero, it gives zero."""

    basis: Basis
    values: np.ndarray
    scale_height_m: float

    def on_grid(self, points: np.ndarray, heights: np.ndarray) -> np.ndarray:
        """Values (heights, points) above (p, 2) map points. NaN outside the mesh."""
        levels, inside = self._levels(points)
        weights = self.basis.between_levels(heights, self.scale_height_m)
        return np.where(np.sign(weights) @ inside > 0, np.maximum(weights @ levels, 0.0), np.nan)

    def at(self, points: np.ndarray, heights: np.ndarray) -> np.ndarray:
        """Values (p,) at (p, 2) map points, each at its own height. NaN outside the mesh."""
        levels, inside = self._levels(points)
        weights = self.basis.between_levels(heights, self.scale_height_m).T
        return np.where((weights * inside).any(axis=0), np.maximum((weights * levels).sum(axis=0), 0.0), np.nan)

    def _levels(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        matrix, inside = self.basis.along_levels(points)
        return (matrix @ self.values.reshape(-1, matrix.shape[1]).T).T.reshape(inside.shape), inside


@dataclass(frozen=True, eq=False)
class Fields:
    """The fields of a batch of epochs, on a back end. Where each has a basis of its own, the values are padded."""

    run: Backend
    bases: Sequence[Basis]  # one for all epochs, or one for each; all with the same levels
    values: Array  # (epochs, unknowns)
    scale_heights_m: np.ndarray | float = np.inf

    def on_grid(self, points: np.ndarray, heights: np.ndarray) -> Array:
        """As `Field.on_grid`, for each epoch: (epochs, heights, points), in float32."""
        run, xp = self.run, self.run.xp
        levels, inside = self.on_levels(points)
        weights = run.put(self.bases[0].between_levels(heights, self.scale_heights_m), np.float32)
        values = weights @ levels
        xp.maximum(values, np.float32(0), out=values)
        if inside.all():
            return values
        return xp.where(weights @ run.put(inside, np.float32) > 0, values, np.float32(np.nan))

    def on_levels(self, points: np.ndarray) -> tuple[Array, np.ndarray]:
        """The values (epochs, levels, points), and a mask of those inside the mesh."""
        run, (epochs, width) = self.run, self.values.shape
        (matrix, *others), masks = zip(*(basis.along_levels(points) for basis in self.bases), strict=True)
        if others:
            parts = [
                scipy.sparse.csr_matrix((m.data, m.indices, m.indptr), (m.shape[0], width)) for m in (matrix, *others)
            ]
            matrix = scipy.sparse.block_diag(parts, "csr")
        values, columns = run.put(matrix.data, self.values.dtype), run.put(matrix.indices, np.int32)
        weights = csr_matrix(Csr(values, columns, run.put(matrix.indptr, np.int32), matrix.shape))
        levels = (weights @ self.values.reshape(-1, matrix.shape[1]).T).T
        return run.put(levels, np.float32).reshape(epochs, *masks[0].shape), np.array(masks)


def exponential_weights(planes: np.ndarray, heights: np.ndarray, scale_height_m: np.ndarray | float) -> np.ndarray:
    """Weights (..., heights, planes), for scale heights (...), that interpolate as the design matrix does."""
    scale_height_m = np.asarray(scale_height_m)[..., None]
    weights = np.zeros((*scale_height_m.shape[:-1], len(heights), len(planes)))
    within = np.flatnonzero((heights >= planes[0]) & (heights <= planes[-1]))
    heights = heights[within]
    below = np.minimum(np.searchsorted(planes, heights, side="right") - 1, len(planes) - 2)
    share = (heights - planes[below]) / (planes[below + 1] - planes[below])
    weights[..., within, below] = (1 - share) * np.exp((planes[below] - heights) / scale_height_m)
    weights[..., within, below + 1] = share * np.exp((planes[below + 1] - heights) / scale_height_m)
    return weights


def plane_depths(planes: np.ndarray) -> np.ndarray:
    """The depth of air that each plane stands for: half of the layer on either side."""
    return np.gradient(np.pad(planes, 1, "edge"))[1:-1]


def weights_above(heights: Sequence[float] | np.ndarray, floors: np.ndarray) -> np.ndarray:
    """Weights (heights, floors) that integrate a piecewise-linear profile from each floor to the top."""
    lower, upper = np.asarray(heights)[:-1, None], np.asarray(heights)[1:, None]
    depth = upper - np.clip(floors, lower, upper)
    from_lower = 0.5 * depth**2 / (upper - lower)
    return np.pad(from_lower, ((0, 1), (0, 0))) + np.pad(depth - from_lower, ((1, 0), (0, 0)))


def linear_weights(levels: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Weights (levels, heights) that interpolate between levels, and hold their ends. NaN gives NaN."""
    numbers = np.arange(len(levels))
    return np.maximum(1 - abs(np.interp(heights, levels, numbers) - numbers[:, None]), 0.0)
