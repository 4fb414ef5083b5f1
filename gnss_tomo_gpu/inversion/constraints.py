"""Constraint equations, each of the form (matrix) x = 0."""

from typing import Any

import numpy as np
import scipy.sparse


def vertical_constraints(heights: np.ndarray, per_level: int, scale_height_m: float) -> Any:
    """N(upper) − exp(−Δh/H)·N(lower) for each pair of unknowns, one above the other (Flores et al. 2000).

    Returns a CSR matrix ((levels − 1) × per_level, levels × per_level).
    """
    decay = np.repeat(np.exp(-np.diff(heights) / scale_height_m), per_level)
    lower = np.arange(len(decay))
    values, columns = np.column_stack([-decay, np.ones_like(decay)]), np.column_stack([lower, lower + per_level])
    arrays = values.ravel(), columns.ravel(), 2 * np.arange(len(decay) + 1)
    return scipy.sparse.csr_matrix(arrays, shape=(len(decay), len(heights) * per_level))
