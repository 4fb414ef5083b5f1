"""B times loads at points, for many epochs. The work is done on lattices, as many epochs at a time as fit."""

from typing import NamedTuple

import numpy as np

from gnss_tomo_gpu.compute.arrays import Array
from gnss_tomo_gpu.compute.kriging import lattice
from gnss_tomo_gpu.compute.kriging.covariance import EAST, NORTH, POINT_COLUMNS, SECONDS, Prior
from gnss_tomo_gpu.compute.runtime.backend import Backend
from gnss_tomo_gpu.compute.solvers.stacking import firsts
from gnss_tomo_gpu.inversion.stacks import pieces


class Placed(NamedTuple):
    """Points on the back end, with the corners (epochs, 2) of their boxes on the host."""

    points: lattice.Points
    lows: np.ndarray
    highs: np.ndarray


class Product(NamedTuple):
    """From some points to others. The lattices take turns in the same memory."""

    run: Backend
    prior: Prior
    lattices: list[lattice.Lattices]
    sources: lattice.Points
    targets: lattice.Points

    def __call__(self, loads: Array, weights: Array, profiles: Array | None = None) -> Array:
        """The fields (targets, levels) that the sources' loads (sources, levels) give, each times its weight.

        With the targets' ``profiles``, their products (targets, 1) with those fields.
        """
        run, prior = self.run, self.prior
        found = run.empty((len(self.targets.table), loads.shape[1] if profiles is None else 1))
        for lattices in self.lattices:
            lattice.spread(run, prior, lattices, self.sources, loads, weights)
            lattice.read(run, prior, lattices, self.targets, loads if profiles is None else profiles, found)
        return found


class PriorProducts:
    """For loads at a table of points on the host, in the order that `lattice.Points` asks for."""

    def __init__(
        self, run: Backend, prior: Prior, lengths_m: np.ndarray, table: np.ndarray, epochs: np.ndarray
    ) -> None:
        self._run, self._prior, self._lengths_m = run, prior, lengths_m
        self._seconds, instants = _instants(table[:, SECONDS], epochs)
        self.sources = self._placed(table, instants, np.bincount(epochs))

    def at_the_epochs(self, table: np.ndarray) -> Placed:
        """Points (epochs, n, `POINT_COLUMNS`), at each epoch's own time."""
        instants = np.repeat((self._seconds == 0).argmax(axis=1), table.shape[1])
        counts = np.full(len(table), table.shape[1])
        return self._placed(table.reshape(-1, POINT_COLUMNS), instants, counts)

    def towards(self, variances: np.ndarray, targets: Placed) -> "Product":
        """Its lattices are laid out once, for any number of loads."""
        run, (epochs, instants), levels = self._run, self._seconds.shape, self._prior.verticals.shape[2]
        lows, highs = np.minimum(self.sources.lows, targets.lows), np.maximum(self.sources.highs, targets.highs)
        largest = lattice.Layout.of_box(self._lengths_m, np.zeros(2), (highs - lows).max(axis=0))
        parts = pieces(run, epochs, 8 * instants * int(largest.first_nodes[-1]) * levels)
        layouts = [lattice.Layout.of_box(self._lengths_m, lows[part].min(0), highs[part].max(0)) for part in parts]
        nodes = max(layout.first_nodes[-1] for layout in layouts)
        values, seconds = run.empty((parts[0].stop * instants * nodes, levels)), run.put(self._seconds)
        shared = run.put(variances)
        lattices = [
            lattice.Lattices(part.start, part.stop - part.start, seconds, shared, layout.on(run), values)
            for part, layout in zip(parts, layouts, strict=True)
        ]
        return Product(run, self._prior, lattices, self.sources.points, targets.points)

    def _placed(self, table: np.ndarray, instants: np.ndarray, counts: np.ndarray) -> Placed:
        run, starts, places = self._run, firsts(counts), table[:, EAST : NORTH + 1]
        points = lattice.Points(run.put(table), run.put(instants, np.int64), run.put(starts, np.int64))
        return Placed(points, np.minimum.reduceat(places, starts[:-1]), np.maximum.reduceat(places, starts[:-1]))


def _instants(seconds: np.ndarray, epochs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each epoch's distinct times (epochs, most), and each point's place among them."""
    times = np.unique(seconds)
    numbers = times.searchsorted(seconds)
    is_used = np.zeros((epochs.max() + 1, len(times)), bool)
    is_used[epochs, numbers] = True
    places = is_used.cumsum(axis=1) - 1
    table = np.full((len(is_used), places.max() + 1), times[0])
    table[is_used.nonzero()[0], places[is_used]] = times[is_used.nonzero()[1]]
    return np.maximum.accumulate(table, axis=1), places[epochs, numbers]
