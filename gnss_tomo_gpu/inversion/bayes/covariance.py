"""The prior covariance B: a sum of Kronecker products, which is applied and never formed."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from gnss_tomo_gpu.compute.arrays import Array, array_module
from gnss_tomo_gpu.compute.backend import Backend

_NEGLIGIBLE = 1e-12  # smaller correlations would make denormal numbers, which slow every product


class Correlation(NamedTuple):
    """Between the nodes of one horizontal axis."""

    matrix: Array
    root: Array  # (nodes, modes), whose product with its transpose is the matrix
    length_m: float

    @classmethod
    def gaussian(cls, axis: np.ndarray, length_m: float) -> "Correlation":
        """exp(−d² / 2L²). Along two axes it gives the same in every direction."""
        matrix = np.exp(-0.5 * (np.subtract.outer(axis, axis) / length_m) ** 2)
        matrix[matrix < _NEGLIGIBLE] = 0.0
        values, vectors = np.linalg.eigh(matrix)
        modes = values > _NEGLIGIBLE * values[-1]
        return cls(matrix, vectors[:, modes] * np.sqrt(values[modes]), length_m)

    def on(self, run: Backend, dtype: DTypeLike = np.float64) -> "Correlation":
        return Correlation(run.put(self.matrix, dtype), run.put(self.root, dtype), self.length_m)

    def part(self, nodes: slice) -> "Correlation":
        return Correlation(self.matrix[nodes, nodes], self.root[nodes], self.length_m)

    @property
    def is_smooth(self) -> bool:
        """Whether going through its modes is quicker than the matrix."""
        return 2 * self.root.shape[1] < len(self.root)


class Term(NamedTuple):
    """One product. Its horizontal factors are the same at every epoch."""

    vertical: Array  # (epochs, levels, levels)
    north: Correlation
    east: Correlation

    @property
    def length_m(self) -> float:
        return self.north.length_m

    def apply(self, fields: Array) -> Array:
        """The product times each column of ``fields`` (epochs, unknowns, count)."""
        north, east = self.north, self.east
        epochs, levels, _ = self.vertical.shape
        grids = fields.reshape(epochs, levels, len(north.matrix), len(east.matrix), -1)
        if north.is_smooth and east.is_smooth:
            modes = _eastward(east.root.T, _northward(north.root.T, grids))
            return kronecker(self.vertical, north.root, east.root, modes)
        return kronecker(self.vertical, north.matrix, east.matrix, grids)


@dataclass(frozen=True)
class Covariance:
    """For each epoch of a batch."""

    terms: tuple[Term, ...]

    def __getitem__(self, epochs: np.ndarray | slice) -> "Covariance":
        return Covariance(tuple(term._replace(vertical=term.vertical[epochs]) for term in self.terms))

    def apply(self, fields: Array) -> Array:
        """B times each column of ``fields`` (epochs, unknowns, count)."""
        product = self.terms[0].apply(fields)
        for term in self.terms[1:]:
            product += term.apply(fields)
        return product

    def variances(self) -> Array:
        """The diagonal, (epochs, levels, 1): it is the same all over a plane."""
        verticals = array_module(self.terms[0].vertical).stack([term.vertical for term in self.terms])
        return verticals.diagonal(axis1=2, axis2=3).sum(axis=0)[:, :, None]

    def separately(self) -> list["Covariance"]:
        """Each term by itself."""
        return [Covariance((term,)) for term in self.terms]

    def scaled(self, factors: Array) -> "Covariance":
        """With each term's variance times a factor, (epochs, terms)."""
        terms = enumerate(self.terms)
        return Covariance(tuple(term._replace(vertical=factors[:, i, None, None] * term.vertical) for i, term in terms))

    def on(self, run: Backend, dtype: DTypeLike = np.float64) -> "Covariance":
        """On a back end, in a precision."""
        return Covariance(
            tuple(
                Term(run.put(term.vertical, dtype), term.north.on(run, dtype), term.east.on(run, dtype))
                for term in self.terms
            )
        )

    def part(self, rows: slice, columns: slice) -> "Covariance":
        """Of a box of the grid."""
        return Covariance(
            tuple(Term(term.vertical, term.north.part(rows), term.east.part(columns)) for term in self.terms)
        )


def kronecker(vertical: Array, north: Array, east: Array, grids: Array) -> Array:
    """The product of three factors, times (epochs, levels, rows, columns, count). Gives (epochs, unknowns, count)."""
    epochs, levels, *_, count = grids.shape
    grids = (vertical @ grids.reshape(epochs, levels, -1)).reshape(grids.shape)
    return _northward(north, _eastward(east, grids)).reshape(epochs, -1, count)


def _northward(factor: Array, grids: Array) -> Array:
    epochs, levels, rows, columns, count = grids.shape
    return (factor @ grids.reshape(epochs, levels, rows, -1)).reshape(epochs, levels, -1, columns, count)


def _eastward(factor: Array, grids: Array) -> Array:
    epochs, levels, rows, columns, count = grids.shape
    if count == 1:  # one product an epoch, and not one a line
        return (grids.reshape(epochs, -1, columns) @ factor.T).reshape(epochs, levels, rows, -1, 1)
    return factor @ grids


def gaussian(squares_m2: Array, length_m: float) -> Array:
    """The correlation of `Correlation.gaussian` at any squared distances. It stops short of denormal numbers."""
    xp = array_module(squares_m2)
    return xp.exp(xp.maximum(squares_m2 * (-0.5 / length_m**2), float(np.log(_NEGLIGIBLE))))


def vertical_covariance(heights: np.ndarray, sigmas: np.ndarray, length_m: float) -> np.ndarray:
    """(..., levels, levels) for sigmas (..., levels), with the correlation exp(−|Δh| / L)."""
    correlation = np.exp(-np.abs(np.subtract.outer(heights, heights)) / length_m)
    return sigmas[..., :, None] * sigmas[..., None, :] * correlation
