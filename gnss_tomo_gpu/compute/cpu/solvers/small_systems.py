"""Plain ART on a system of few rows.

The iterates are x = x₀ + Aᵀy. A projection adds a step to one element of y, and subtracts that multiple of one row
of A Aᵀ from the residuals. That row is short and dense, so a step is a few vector operations with no gather and no
sum. The iterates are Kaczmarz's own, to rounding.
"""

import math

import numpy as np

from gnss_tomo_gpu.compute.cpu.simd import aligned_zeros, filled, load, multiply_add, store
from gnss_tomo_gpu.compute.runtime.jit import compiled

MOST_ROWS = 256  # A Aᵀ then fits in half a megabyte
MOST_ENTRIES = 2**17  # rows × columns
FEWEST_SWEEPS = 5  # to repay forming A Aᵀ
_LANES = 8


def suits(rows: int, columns: int, sweeps: int) -> bool:
    """Whether a system is small enough, and is swept often enough."""
    return rows <= MOST_ROWS and rows * columns <= MOST_ENTRIES and sweeps >= FEWEST_SWEEPS


@compiled
def _residual(
    values: np.ndarray, columns: np.ndarray, starts: np.ndarray, b: np.ndarray, x: np.ndarray, row: int
) -> float:
    total = b[row]
    for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
        total -= values[entry] * x[np.uint64(columns[entry])]
    return total


@compiled
def _fill_gram(
    values: np.ndarray,
    columns: np.ndarray,
    starts: np.ndarray,
    order: np.ndarray,
    transposed: np.ndarray,
    width: int,
    gram: np.ndarray,
) -> None:
    """A Aᵀ, with the rows in sweep order. The lower triangle is computed, and mirrored."""
    for at in range(0, width, _LANES):
        for place in range(at, len(order)):
            even = odd = filled(load(gram, 0, _LANES), 0.0)
            for entry in range(np.uint64(starts[order[place]]), np.uint64(starts[order[place] + 1])):
                even, odd = (
                    odd,
                    multiply_add(load(transposed, columns[entry] * width + at, _LANES), values[entry], even),
                )
            store(gram, place * width + at, even + odd)
    for place in range(len(order)):
        for other in range(place):
            gram[np.uint64(other * width + place)] = gram[np.uint64(place * width + other)]


@compiled
def _sweep(gram: np.ndarray, gains: np.ndarray, rows: int, sweeps: int, residuals: np.ndarray, y: np.ndarray) -> None:
    """Two projections share a pass over the residuals. The second allows for the first."""
    width = len(gains)
    for _ in range(sweeps):
        for place in range(0, rows, 2):
            first = residuals[place] * gains[place]
            second = (residuals[place + 1] - first * gram[place * width + place + 1]) * gains[place + 1]
            y[place] += first
            y[place + 1] += second
            for at in range(0, width, _LANES):
                left = multiply_add(load(gram, place * width + at, _LANES), -first, load(residuals, at, _LANES))
                store(residuals, at, multiply_add(load(gram, (place + 1) * width + at, _LANES), -second, left))


@compiled
def solve(
    values: np.ndarray,
    columns: np.ndarray,
    starts: np.ndarray,
    b: np.ndarray,
    order: np.ndarray,
    sweeps: int,
    relaxation: float,
    x: np.ndarray,
) -> float:
    """Update x and return the residual norm. ``order`` has every row once."""
    rows = len(b)
    width = (rows + _LANES - 1) // _LANES * _LANES
    transposed, gram = aligned_zeros(len(x) * width), aligned_zeros(width * width)
    residuals, y = aligned_zeros(width), aligned_zeros(width)
    for place, row in enumerate(order):
        residuals[place] = _residual(values, columns, starts, b, x, row)
        for entry in range(starts[row], starts[row + 1]):
            transposed[columns[entry] * width + place] += values[entry]
    _fill_gram(values, columns, starts, order, transposed, width, gram)
    gains = np.zeros(width)
    for place in range(rows):
        gains[place] = relaxation / gram[place * width + place] if gram[place * width + place] > 0 else 0.0
    _sweep(gram, gains, rows, sweeps, residuals, y)

    for place, row in enumerate(order):
        for entry in range(starts[row], starts[row + 1]):
            x[columns[entry]] += y[place] * values[entry]
    squares = 0.0
    for row in range(rows):
        squares += _residual(values, columns, starts, b, x, row) ** 2
    return math.sqrt(squares)
