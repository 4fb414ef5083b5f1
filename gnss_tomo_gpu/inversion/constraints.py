"""Constraint equations. The right-hand side is 0, unless a function says otherwise."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from gnss_tomo_gpu.compute.sparse import Sparse


class Constraints(NamedTuple):
    """Equations for any scale height H: each entry of the matrix is to be multiplied by exp(−drop / H)."""

    matrix: Sparse
    drops_m: np.ndarray

    @classmethod
    def fixed(cls, matrix: Sparse) -> "Constraints":
        return cls(matrix, np.zeros(matrix.nnz))

    @classmethod
    def vertical(cls, heights: np.ndarray, per_level: int, pairs: int) -> "Constraints":
        """The rows of `vertical_constraints` for the lowest pairs of levels."""
        rises_m = np.repeat(np.diff(heights)[:pairs], per_level)
        matrix = vertical_constraints(heights, per_level, np.inf)[: len(rises_m)]
        return cls(matrix, np.column_stack([rises_m, np.zeros(len(rises_m))]).ravel())

    def for_scale_height(self, scale_height_m: float) -> Sparse:
        """The matrix itself."""
        matrix = self.matrix.copy()
        matrix.data *= np.exp(-self.drops_m / scale_height_m)
        return matrix

    def followed_by(self, more: "Constraints") -> "Constraints":
        return Constraints(
            scipy.sparse.vstack([self.matrix, more.matrix], "csr"), np.append(self.drops_m, more.drops_m)
        )


def vertical_constraints(heights: np.ndarray, per_level: int, scale_height_m: float) -> Sparse:
    """N(upper) − exp(−Δh/H)·N(lower) for each pair of unknowns, one above the other (Flores et al. 2000).

    Returns a CSR matrix ((levels − 1) × per_level, levels × per_level).
    """
    decay = np.repeat(np.exp(-np.diff(heights) / scale_height_m), per_level)
    lower = np.arange(len(decay))
    values, columns = np.column_stack([-decay, np.ones_like(decay)]), np.column_stack([lower, lower + per_level])
    arrays = values.ravel(), columns.ravel(), 2 * np.arange(len(decay) + 1)
    return scipy.sparse.csr_matrix(arrays, shape=(len(decay), len(heights) * per_level))


def horizontal_constraints(rows: int, columns: int, levels: int, sigma_cells: float = 1.0) -> Sparse:
    """Each unknown less the Gaussian-weighted mean of the others on its level, out to three sigma (Song 2004).

    Distances are counted in cells. Returns a square CSR matrix, or one with no rows if a level is a single cell.
    """

    def bell(count: int) -> Sparse:
        apart = np.abs(np.subtract.outer(np.arange(count), np.arange(count))) / sigma_cells
        return scipy.sparse.csr_matrix(np.exp(-0.5 * apart**2) * (apart <= max(3, 1 / sigma_cells)))

    if rows * columns == 1:
        return scipy.sparse.csr_matrix((0, levels))
    own = scipy.sparse.identity(rows * columns)
    others = scipy.sparse.kron(bell(rows), bell(columns)) - own
    return scipy.sparse.block_diag([own - others.multiply(1 / others.sum(axis=1))] * levels, "csr")


def top_constraints(levels: int, per_level: int) -> Sparse:
    """Each unknown of the top level. Returns a CSR matrix (per_level, levels × per_level)."""
    return scipy.sparse.eye(per_level, levels * per_level, (levels - 1) * per_level, format="csr")


def sounding_constraints(levels: int, per_level: int, cell: int) -> Sparse:
    """The unknowns above one cell, whose right-hand side is a sounding. Returns a CSR matrix (levels, unknowns)."""
    return scipy.sparse.identity(levels * per_level, format="csr")[cell::per_level]
