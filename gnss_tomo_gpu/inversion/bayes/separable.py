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
from gnss_tomo_gpu.inversion.bayes.covariance import Covariance
from gnss_tomo_gpu.inversion.bayes.patches import Patches, Tier
from gnss_tomo_gpu.inversion.stacks import distinct, pieces

WIDTH = 3  # of a stencil
SLOPE_REACH_M = 15e3  # about where the low rays, which give a gradient, meet the vapour


class Stencils(NamedTuple):
    """Weights on successive nodes of one axis, on the host."""

    first_nodes: np.ndarray  # (...)
    weights: np.ndarray  # (..., `WIDTH`)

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

    def at(self, key: np.ndarray | slice | tuple[slice, np.ndarray]) -> "Stencils":
        return Stencils(self.first_nodes[key], self.weights[key])

    def dense(self, nodes: int) -> np.ndarray:
        """(..., nodes)."""
        weights = np.zeros((*self.first_nodes.shape, nodes))
        np.put_along_axis(weights, self.first_nodes[..., None] + np.arange(WIDTH), self.weights, axis=-1)
        return weights


@dataclass(frozen=True, eq=False)
class Separable:
    """An `Operator`."""

    run: Backend
    profiles: Array  # (epochs, rows, levels)
    north: Stencils  # (epochs, rows)
    east: Stencils
    shape: tuple[int, int, int]  # of the grid: levels, rows and columns

    @classmethod
    def joined(cls, parts: Sequence["Separable"]) -> "Separable":
        """The rows of all the parts."""

        def along_rows(stencils: list[Stencils]) -> Stencils:
            return Stencils(*(np.concatenate(arrays, axis=1) for arrays in zip(*stencils, strict=True)))

        return replace(
            parts[0],
            profiles=parts[0].run.xp.concatenate([part.profiles for part in parts], axis=1),
            north=along_rows([part.north for part in parts]),
            east=along_rows([part.east for part in parts]),
        )

    def as_patches(self) -> Patches:
        return self._patches

    def of_epochs(self, epochs: slice) -> "Separable":
        return replace(self, profiles=self.profiles[epochs], north=self.north.at(epochs), east=self.east.at(epochs))

    def of_rows(self, rows: np.ndarray) -> "Separable":
        key = slice(None), rows
        return replace(self, profiles=self.profiles[key], north=self.north.at(key), east=self.east.at(key))

    def cropped(self) -> tuple["Separable", slice, slice]:
        (north, rows), (east, columns) = _cropped(self.north), _cropped(self.east)
        shape = self.shape[0], rows.stop - rows.start, columns.stop - columns.start
        return replace(self, north=north, east=east, shape=shape), rows, columns

    def apply(self, fields: Array) -> Array:
        return self._patches.apply(fields)

    def spread(self, weights: Array) -> Array:
        return self._patches.spread(weights)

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
        """The distinct stencils, dense, and each epoch's number among them: most epochs have the same stations."""
        arrays = [array.reshape(len(array), -1) for stencils in (self.north, self.east) for array in stencils]
        examples, layouts = distinct(np.concatenate(arrays, axis=1))
        north, east = self.north.at(examples).dense(self.shape[1]), self.east.at(examples).dense(self.shape[2])
        return self.run.put(north, dtype), self.run.put(east, dtype), layouts

    @cached_property
    def _patches(self) -> Patches:
        """A patch for each row."""
        run, (levels, rows, columns), (epochs, count, _) = self.run, self.shape, self.profiles.shape
        across = (self.north.weights[..., :, None] * self.east.weights[..., None, :]).reshape(epochs, count, 1, -1)
        values = (self.profiles[..., None] * run.put(across)).reshape(epochs, count, 1, -1)
        level, north, east = np.indices((levels, WIDTH, WIDTH)).reshape(3, -1)
        corners = run.put(self.north.first_nodes * columns + self.east.first_nodes, np.int64)
        unknowns = corners[..., None] + run.put((level * rows + north) * columns + east, np.int64)
        return Patches(run, (Tier(values, unknowns),), np.tile(np.arange(count), (epochs, 1)), self.shape)


def _sandwich(rows: Array, covariance: Array) -> Array:
    return rows @ covariance @ rows.swapaxes(1, 2)


def _first_nodes(axis: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
    nearest = np.searchsorted(0.5 * (axis[:-1] + axis[1:]), coordinates)
    return np.clip(nearest - 1, 0, len(axis) - WIDTH)


def _hats(axis: np.ndarray, coordinates: np.ndarray, first_nodes: np.ndarray) -> np.ndarray:
    places = np.interp(coordinates, axis, np.arange(len(axis))) - first_nodes
    return np.maximum(1 - np.abs(places[..., None] - np.arange(WIDTH)), 0.0)


def _cropped(stencils: Stencils) -> tuple[Stencils, slice]:
    nodes = slice(int(stencils.first_nodes.min()), int(stencils.first_nodes.max()) + WIDTH)
    return stencils._replace(first_nodes=stencils.first_nodes - nodes.start), nodes
