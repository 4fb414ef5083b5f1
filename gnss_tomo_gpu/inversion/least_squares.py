"""Weighted least squares over groups of equations."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from gnss_tomo_gpu.compute.sparse import Sparse
from gnss_tomo_gpu.inversion.status import Status, UnsolvableError

SMALLEST_RECIPROCAL_CONDITION = 1e-13


@dataclass(frozen=True, eq=False)
class Equations:
    """matrix · x = right_side, with a weight for each row."""

    matrix: Sparse
    right_side: np.ndarray
    weights: np.ndarray

    @cached_property
    def normal(self) -> tuple[np.ndarray, np.ndarray]:
        """AᵀPA, dense, and AᵀPb."""
        weighted = self.matrix.multiply(self.weights[:, None]).T.tocsr()
        return (weighted @ self.matrix).toarray(), weighted @ self.right_side

    def residuals(self, x: np.ndarray) -> np.ndarray:
        """Observed less modelled."""
        return self.right_side - self.matrix @ x

    def rows(self, kept: np.ndarray) -> "Equations":
        """Some of the equations."""
        return replace(self, matrix=self.matrix[kept], right_side=self.right_side[kept], weights=self.weights[kept])


def elevation_weights(directions: np.ndarray) -> np.ndarray:
    """sin² of the elevation of (m, 3) unit directions (Zhao, Yao and Yao 2017, eq. 7)."""
    return directions[:, 2] ** 2


def time_weights(offsets: np.ndarray, window: np.timedelta64) -> np.ndarray:
    """cos(time from the epoch / half the window) (their eq. 8)."""
    return np.cos(offsets / (window / 2))


class NormalEquations:
    """The factorised sum of the groups' normal equations, each times a factor."""

    def __init__(self, groups: Sequence[Equations], factors: np.ndarray | None = None) -> None:
        pairs = list(zip(np.ones(len(groups)) if factors is None else factors, groups, strict=True))
        matrix, vector = (sum(factor * group.normal[part] for factor, group in pairs) for part in (0, 1))
        if not (np.diag(matrix) > 0).all():
            raise UnsolvableError(Status.SINGULAR, "an unknown appears in no equation")
        self._scale = np.diag(matrix) ** -0.5  # a unit diagonal, so that the condition number means something
        self._matrix, self._vector = matrix * self._scale * self._scale[:, None], vector * self._scale

    @cached_property
    def _cholesky(self) -> np.ndarray:
        factor, failed = lapack.dpotrf(self._matrix)
        _require_regular(0.0 if failed else lapack.dpocon(factor, np.abs(self._matrix).sum(axis=0).max())[0])
        return factor

    def solve(self, by: str = "cholesky") -> np.ndarray:
        """The solution, by "cholesky" or "svd". They agree to rounding."""
        if by == "cholesky":
            return self._scale * lapack.dpotrs(self._cholesky, self._vector)[0]
        singular_values, vectors = scipy.linalg.eigh(self._matrix)  # the SVD of a symmetric matrix
        _require_regular(singular_values[0] / singular_values[-1])
        return self._scale * (vectors @ (self._vector @ vectors / singular_values))

    def inverse(self) -> np.ndarray:
        """Of the normal matrix."""
        upper = lapack.dpotri(self._cholesky)[0]
        return (upper + np.triu(upper, 1).T) * self._scale * self._scale[:, None]


def _require_regular(reciprocal_condition: float) -> None:
    if not reciprocal_condition > SMALLEST_RECIPROCAL_CONDITION:
        raise UnsolvableError(Status.SINGULAR, f"the normal matrix has reciprocal condition {reciprocal_condition:.1e}")
