"""The prior covariance: a sum of terms, each the product of a vertical, a north–south and an east–west factor.

It is only ever applied through those factors, so no matrix of unknowns by unknowns exists. The maths is plain
matrix products, which NumPy and CuPy both have.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

MAX_TERMS = 8


class Term(NamedTuple):
    """Square factors, for a grid of (levels, rows, columns)."""

    vertical: Any
    north: Any
    east: Any

    def apply(self, fields: Any) -> Any:
        """The Kronecker product times each row of ``fields`` (count, unknowns)."""
        levels, rows, columns = (len(factor) for factor in self)
        along = (fields.reshape(-1, columns) @ self.east.T).reshape(-1, rows, columns)
        return (self.vertical @ (self.north @ along).reshape(-1, levels, rows * columns)).reshape(fields.shape)

    def square_root(self) -> "Term":
        """A term that turns white noise into fields with this covariance."""
        return Term(*(vectors * np.sqrt(np.maximum(values, 0)) for values, vectors in map(np.linalg.eigh, self)))


@dataclass(frozen=True)
class Covariance:
    """The terms, whose horizontal factors are correlations."""

    terms: tuple[Term, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(factor) for factor in self.terms[0])

    def apply(self, fields: Any) -> Any:
        """B times each row of ``fields``."""
        return sum(term.apply(fields) for term in self.terms)

    def variances(self) -> np.ndarray:
        """The diagonal."""
        return np.repeat(sum(np.diag(term.vertical) for term in self.terms), np.prod(self.shape[1:]))

    def scaled(self, factors: np.ndarray) -> "Covariance":
        """With each term's variance times a factor."""
        return Covariance(
            tuple(
                term._replace(vertical=factor * term.vertical) for term, factor in zip(self.terms, factors, strict=True)
            )
        )

    def mapped(self, function: Callable[[Any], Any]) -> "Covariance":
        """With a function applied to every factor, such as an upload."""
        return Covariance(tuple(Term(*map(function, term)) for term in self.terms))

    def around(self, matrix: Any) -> tuple["Covariance", np.ndarray]:
        """The covariance of the smallest part of the grid that a CSR matrix touches, and that part's unknowns."""
        _, rows, columns = np.unravel_index(matrix.indices, self.shape)
        north, east = slice(rows.min(), rows.max() + 1), slice(columns.min(), columns.max() + 1)
        terms = tuple(Term(term.vertical, term.north[north, north], term.east[east, east]) for term in self.terms)
        return Covariance(terms), np.arange(np.prod(self.shape)).reshape(self.shape)[:, north, east].ravel()


def gaussian_correlation(axis: np.ndarray, length_m: float) -> np.ndarray:
    """exp(−d² / 2L²). Along two axes it gives the same in every direction."""
    correlation = np.exp(-0.5 * (np.subtract.outer(axis, axis) / length_m) ** 2)
    return np.where(correlation > 1e-30, correlation, 0.0)  # denormal numbers would slow every product


def vertical_covariance(heights: np.ndarray, sigmas: np.ndarray, length_m: float) -> np.ndarray:
    """With the correlation exp(−|Δh| / L)."""
    return np.outer(sigmas, sigmas) * np.exp(-np.abs(np.subtract.outer(heights, heights)) / length_m)
