"""Rows that are a profile of weights times a small stencil along each axis.

B is a sum of Kronecker products, so G B Gᵀ is then a sum of elementwise products of three small matrices.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from gnss_tomo_gpu.compute.arrays import Array
from gnss_tomo_gpu.compute.backend import Backend
from gnss_tomo_gpu.compute.stacking import firsts
from gnss_tomo_gpu.inversion.bayes.covariance import Covariance
from gnss_tomo_gpu.inversion.bayes.patches import Patches, Tier
from gnss_tomo_gpu.inversion.stacks import distinct, pieces

WIDTH = 3  # of a stencil
SLOPE_REACH_M = 15e3  # about where the low rays, which give a gradient, meet the vapour


class Stencils(NamedTuple):
    """Weights on successive nodes of one axis, on the host."""

    first_nodes: np.ndarray  # (n,)
    weights: np.ndarray  # (n, `WIDTH`)

    @classmethod
    def of_values(cls, axis: np.ndarray, coordinates: np.ndarray) -> "Stencils":
        """Linear interpolation."""
        first_nodes = _first_nodes(axis, coordinates)
        return cls(first_nodes, _hats(axis, coordinates, first_nodes))

    @classmethod
    def of_slopes(cls, axis: np.ndarray, coordinates: np.ndarray) -> "Stencils":
        """The slope of that interpolation, per metre, between points a little to either side."""
        first_nodes, reach_m = _first_nodes(axis, coordinates), min(SLOPE_REACH_M, 0.5 * np.diff(axis).min())
        before, after = (np.clip(coordinates + step, axis[0], axis[-1]) for step in (-reach_m, reach_m))
        rise = _hats(axis, after, first_nodes) - _hats(axis, before, first_nodes)
        return cls(first_nodes, rise / (after - before)[..., None])

    def dense(self, nodes: int) -> np.ndarray:
        """(n, nodes)."""
        weights = np.zeros((*self.first_nodes.shape, nodes))
        np.put_along_axis(weights, self.first_nodes[..., None] + np.arange(WIDTH), self.weights, axis=-1)
        return weights


class Footprints(NamedTuple):
    """The horizontal parts of some rows, which are the same at every epoch."""

    north: Array  # (footprints, rows of the grid)
    east: Array  # (footprints, columns)
    windows: Array  # (footprints, `WIDTH`²): the products of the two that are not zero
    corners: np.ndarray  # (footprints, 2): the row and column at which each window starts

    @classmethod
    def of(cls, run: Backend, north: Stencils, east: Stencils, shape: tuple[int, int]) -> "Footprints":
        windows = (north.weights[:, :, None] * east.weights[:, None]).reshape(-1, WIDTH**2)
        corners = np.column_stack([north.first_nodes, east.first_nodes])
        return cls(run.put(north.dense(shape[0])), run.put(east.dense(shape[1])), run.put(windows), corners)


@dataclass(frozen=True, eq=False)
class Separable:
    """An `Operator`."""

    run: Backend
    profiles: Array  # (epochs, rows, levels)
    footprints: Footprints
    places: np.ndarray  # (epochs, rows): each row's footprint

    @classmethod
    def joined(cls, parts: Sequence["Separable"]) -> "Separable":
        """The rows of all the parts."""
        run, offsets = parts[0].run, firsts([len(part.footprints.corners) for part in parts])
        north, east, windows, corners = zip(*(part.footprints for part in parts), strict=True)
        concatenate = run.xp.concatenate
        return cls(
            run,
            concatenate([part.profiles for part in parts], axis=1),
            Footprints(concatenate(north), concatenate(east), concatenate(windows), np.concatenate(corners)),
            np.concatenate([part.places + offset for part, offset in zip(parts, offsets, strict=False)], axis=1),
        )

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.profiles.shape[2], self.footprints.north.shape[1], self.footprints.east.shape[1]

    def as_patches(self) -> Patches:
        return self._patches

    def of_epochs(self, epochs: slice) -> "Separable":
        return replace(self, profiles=self.profiles[epochs], places=self.places[epochs])

    def of_rows(self, rows: np.ndarray) -> "Separable":
        return replace(self, profiles=self.profiles[:, rows], places=self.places[:, rows])

    def cropped(self) -> tuple["Separable", slice, slice]:
        north, east, windows, corners = self.footprints
        used = corners[self.places.ravel()]
        rows, columns = (
            slice(int(first), int(last) + WIDTH) for first, last in zip(used.min(0), used.max(0), strict=True)
        )
        within = Footprints(north[:, rows], east[:, columns], windows, corners - used.min(axis=0))
        return replace(self, footprints=within), rows, columns

    def apply(self, fields: Array) -> Array:
        return self._patches.apply(fields)

    def spread(self, weights: Array) -> Array:
        return self._patches.spread(weights)

    def increments(self, prior: Covariance, weights: Array) -> Array:
        return prior.apply(self.spread(weights))

    def signals(self, priors: Sequence[Covariance]) -> Array:
        epochs, count, _ = self.profiles.shape
        signals = self.run.xp.zeros((epochs, len(priors), count, count))
        for piece in pieces(self.run, epochs, 32 * count**2):
            north, east, layouts = self.of_epochs(piece)._layouts()
            for number, prior in enumerate(priors):
                for term in prior.terms:
                    horizontal = _sandwich(north, term.north.matrix)
                    horizontal *= _sandwich(east, term.east.matrix)
                    product = _sandwich(self.profiles[piece], term.vertical[piece])
                    product *= horizontal if len(horizontal) == 1 else horizontal[layouts]
                    signals[piece, number] += product
        return signals

    def cross_covariance(self, prior: Covariance) -> Array:
        xp, dtype, (epochs, count, _) = self.run.xp, prior.terms[0].vertical.dtype, self.profiles.shape
        north, east, layouts = self._layouts(dtype)
        northward = xp.stack([north @ term.north.matrix for term in prior.terms], axis=2)
        eastward = xp.stack([east @ term.east.matrix for term in prior.terms], axis=2)
        spread = northward[..., None] * eastward[..., None, :]  # (layouts, rows, terms, grid rows, columns)
        horizontal = spread.reshape(len(north), count, len(prior.terms), -1)
        profiles = self.profiles.astype(dtype)
        upward = xp.stack([profiles @ term.vertical for term in prior.terms], axis=3)
        return (upward @ (horizontal if len(north) == 1 else horizontal[layouts])).reshape(epochs, count, -1)

    def _layouts(self, dtype: DTypeLike = np.float64) -> tuple[Array, Array, np.ndarray]:
        """The footprints of each distinct layout of rows, and each epoch's layout: most have the same stations."""
        examples, layouts = distinct(self.places)
        north, east = self.footprints.north[self.places[examples]], self.footprints.east[self.places[examples]]
        return self.run.put(north, dtype), self.run.put(east, dtype), layouts

    @cached_property
    def _patches(self) -> Patches:
        """A patch for each row."""
        run, (levels, rows, columns), (epochs, count) = self.run, self.shape, self.places.shape
        values = self.profiles[..., None] * self.footprints.windows[self.places][:, :, None]
        level, north, east = np.indices((levels, WIDTH, WIDTH)).reshape(3, -1)
        corners = run.put((self.footprints.corners @ [columns, 1])[self.places], np.int64)
        unknowns = corners[..., None] + run.put((level * rows + north) * columns + east, np.int64)
        tier = Tier(values.reshape(epochs, count, 1, -1), unknowns)
        return Patches(run, (tier,), np.tile(np.arange(count), (epochs, 1)), self.shape)


def _sandwich(rows: Array, covariance: Array) -> Array:
    return rows @ covariance @ rows.swapaxes(1, 2)


def _first_nodes(axis: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
    nearest = np.searchsorted(0.5 * (axis[:-1] + axis[1:]), coordinates)
    return np.clip(nearest - 1, 0, len(axis) - WIDTH)


def _hats(axis: np.ndarray, coordinates: np.ndarray, first_nodes: np.ndarray) -> np.ndarray:
    places = np.interp(coordinates, axis, np.arange(len(axis))) - first_nodes
    return np.maximum(1 - np.abs(places[..., None] - np.arange(WIDTH)), 0.0)
