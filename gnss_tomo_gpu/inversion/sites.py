"""Places of which each epoch has some: the stations of a batch, or the launches of its soundings."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from gnss_tomo_gpu.compute.arrays import Array, array_module
from gnss_tomo_gpu.compute.geometry.cell_index import build_index
from gnss_tomo_gpu.compute.runtime.backend import Backend, Subsets, Types
from gnss_tomo_gpu.inversion.stacks import HOST, distinct


class Neighbours(NamedTuple):
    """(epochs, points, k), nearest first. Where an epoch has fewer than k sites, the rest have no weight."""

    numbers: Array
    weights: Array

    def mean_of(self, values: Array) -> Array:
        """(epochs, sites) to (epochs, points)."""
        return (self.values_of(values) * self.weights).sum(axis=2)

    def values_of(self, values: Array) -> Array:
        """(epochs, sites) to (epochs, points, k)."""
        first_sites = values.shape[1] * np.arange(len(values), dtype=np.int32)
        return values.take(self.numbers + array_module(values).asarray(first_sites[:, None, None]))


class Sites:
    """``positions`` (sites, 2 or 3) on the map, and a mask (epochs, sites) of those ``present``, both on the host."""

    def __init__(self, run: Backend, positions: np.ndarray, present: np.ndarray) -> None:
        self.run = run
        self.positions = positions
        self.present = present
        self._index = build_index(np.ascontiguousarray(positions[:, :2]), np.array([0, len(positions)]))
        examples, self._subset_of = distinct(present)
        self._masks = present[examples]

    @cached_property
    def on_host(self) -> "Sites":
        return self if self.run.xp is np else Sites(HOST, self.positions, self.present)

    def fellows(self, k: int) -> Neighbours:
        """The nearest to each site, itself among them, on the host."""
        return self.on_host.nearest(self.positions[:, :2], k)

    def nearest(self, points: np.ndarray, k: int, power: float = 1.0) -> Neighbours:
        """With inverse-distance weights, for points (p, 2) that all epochs share, or (epochs, p, 2) of their own."""
        if points.ndim == 3:
            return self._search(self.run.put(points), self._subset_of, k, power)
        # Epochs that have the same sites have the same weights.
        copies = np.broadcast_to(points, (len(self._masks), *points.shape))
        found = self._search(self.run.put(copies), np.arange(len(self._masks)), k, power)
        if len(self._masks) == len(self.present):
            return found
        subsets = self.run.put(self._subset_of, np.int64)
        return Neighbours(*(array.take(subsets, axis=0) for array in found))

    def _search(self, points: Array, subsets: np.ndarray, k: int, power: float) -> Neighbours:
        among = Subsets(self._masks, np.repeat(subsets.astype(np.int32), points.shape[1]))
        found = self.run.idw(points.reshape(-1, 2), self._index, k, power, Types(np.dtype(np.float64)), among)
        return Neighbours(*(array.reshape(*points.shape[:2], k) for array in found))
