"""Places of which each epoch has some: the stations of a batch, or the launches of its soundings."""

from typing import NamedTuple

import numpy as np

from gnss_tomo_gpu.compute.arrays import Array
from gnss_tomo_gpu.compute.backend import Backend, Subsets, Types
from gnss_tomo_gpu.compute.cell_index import build_index
from gnss_tomo_gpu.inversion.stacks import distinct


class Neighbours(NamedTuple):
    """(epochs, points, k), nearest first. Where an epoch has fewer than k sites, the rest have no weight."""

    numbers: Array
    weights: Array

    def mean_of(self, values: Array) -> Array:
        """(epochs, sites) to (epochs, points)."""
        return (self.values_of(values) * self.weights).sum(axis=2)

    def values_of(self, values: Array) -> Array:
        """(epochs, sites) to (epochs, points, k)."""
        return values[np.arange(len(values))[:, None, None], self.numbers]


class Sites:
    """``positions`` (sites, 2 or 3) on the map, and a mask (epochs, sites) of those ``present``, both on the host."""

    def __init__(self, run: Backend, positions: np.ndarray, present: np.ndarray) -> None:
        self._run = run
        self.positions = positions
        self.present = present
        self._index = build_index(np.ascontiguousarray(positions[:, :2]), np.array([0, len(positions)]))
        examples, self._subset_of = distinct(present)
        self._masks = present[examples]

    def nearest(self, points: np.ndarray, k: int, power: float = 1.0) -> Neighbours:
        """With inverse-distance weights, for points (p, 2) that all epochs share, or (epochs, p, 2) of their own."""
        if points.ndim == 3:
            return self._search(self._run.put(points), self._subset_of, k, power)
        # Epochs that have the same sites have the same weights.
        copies = self._run.put(points) + self._run.xp.zeros((len(self._masks), 1, 1))
        numbers, weights = self._search(copies, np.arange(len(self._masks)), k, power)
        return Neighbours(numbers[self._subset_of], weights[self._subset_of])

    def _search(self, points: Array, subsets: np.ndarray, k: int, power: float) -> Neighbours:
        among = Subsets(self._masks, np.repeat(subsets.astype(np.int32), points.shape[1]))
        found = self._run.idw(points.reshape(-1, 2), self._index, k, power, Types(np.dtype(np.float64)), among)
        return Neighbours(*(array.reshape(*points.shape[:2], k) for array in found))
