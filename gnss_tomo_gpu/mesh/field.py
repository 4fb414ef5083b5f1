"""A solved field: values, and the basis that spreads them through space."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np


class Basis(ABC):
    """A method's interpolation. It is linear: first along each level, then between levels."""

    level_heights: np.ndarray
    depths_m: np.ndarray  # of the column that each unknown stands for
    _remembered: tuple[np.ndarray, Any] | None = None

    @abstractmethod
    def _along_levels(self, points: np.ndarray) -> tuple[Any, np.ndarray]:
        """See `along_levels`."""

    @abstractmethod
    def between_levels(self, heights: np.ndarray, scale_height_m: float) -> np.ndarray:
        """Weights (heights, levels). A row is zero for a height outside the mesh."""

    def along_levels(self, points: np.ndarray) -> tuple[Any, np.ndarray]:
        """For (p, 2) map points: a matrix (levels × p, unknowns), and a mask (levels, p) of those inside the mesh."""
        remembered = self._remembered  # every epoch asks for the result grid again
        if remembered is None or remembered[0] is not points:
            self._remembered = remembered = points, self._along_levels(points)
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
        return (matrix @ self.values).reshape(inside.shape), inside


def exponential_weights(planes: np.ndarray, heights: np.ndarray, scale_height_m: float) -> np.ndarray:
    """Weights (heights, planes) of the interpolation that the design matrix integrates."""
    below = np.clip(np.searchsorted(planes, heights, side="right") - 1, 0, len(planes) - 2)
    within = np.flatnonzero((heights >= planes[0]) & (heights <= planes[-1]))
    below, heights, weights = below[within], heights[within], np.zeros((len(heights), len(planes)))
    share = (heights - planes[below]) / (planes[below + 1] - planes[below])
    weights[within, below] = (1 - share) * np.exp((planes[below] - heights) / scale_height_m)
    weights[within, below + 1] = share * np.exp((planes[below + 1] - heights) / scale_height_m)
    return weights


def plane_depths(planes: np.ndarray) -> np.ndarray:
    """The depth of air that each plane stands for: half of the layer on either side."""
    return np.gradient(np.pad(planes, 1, "edge"))[1:-1]
