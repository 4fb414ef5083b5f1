"""Plain ART on a system of few rows, in one compiled call, since Python's share would outweigh the sweeps.

The iterates are x = x₀ + Aᵀy. A projection adds a step to one element of y, and subtracts that multiple of one row
of A Aᵀ from the residuals. That row is short and dense, so a step is a few vector operations with no gather and no
sum. The iterates are Kaczmarz's own, to rounding.
"""

import math
from typing import Any

import numpy as np

from gnss_tomo_gpu.compute.cpu.simd import filled, load, multiply_add, store
from gnss_tomo_gpu.compute.jit import compiled, kernel
from gnss_tomo_gpu.compute.ordering import row_order
from gnss_tomo_gpu.compute.system import Outcome, Schedule

MOST_ROWS = 256  # A Aᵀ then fits in half a megabyte
MOST_ENTRIES = 2**17  # rows × columns
FEWEST_SWEEPS = 5  # to repay forming A Aᵀ
_LANES = 8
_SMALLEST, _LARGEST = 1e-70, 1e70  # the general path rescales any other system


def solve_if_small(A: Any, b: Any, x0: Any, order: Any, schedule: Schedule, seed: int) -> Outcome | None:
    """The outcome; or None for any other kind of system, or a faulty one, which the general path then explains."""
    plain = schedule.block_size == 1 and not schedule.monitored and schedule.sweeps >= FEWEST_SWEEPS
    if not (plain and isinstance(order, str) and getattr(A, "format", None) == "csr" and A.ndim == 2):
        return None
    rows, columns = A.shape
    if not 0 < rows <= MOST_ROWS or rows * columns > MOST_ENTRIES:
        return None
    x = np.zeros(columns) if x0 is None else x0.copy() if _is_vector(x0, np.float64, columns) else None
    if x is None or not (_is_vector(b, np.float64, rows) and _is_vector(A.data, np.float64, len(A.indices))):
        return None
    if not (_is_vector(A.indices, np.int32, len(A.data)) and _is_vector(A.indptr, np.int32, rows + 1)):
        return None
    norm = _solve(A.data, A.indices, A.indptr, b, row_order(order, b, seed), schedule.sweeps, schedule.relaxation, x)
    return Outcome(x[:, None], schedule.sweeps, np.array([norm]), "sweeps") if math.isfinite(norm) else None


def _is_vector(array: Any, dtype: Any, length: int) -> bool:
    return type(array) is np.ndarray and array.dtype == dtype and array.shape == (length,) and array.flags.carray


@compiled
def _zeros(size: int) -> Any:
    """On a cache line."""
    raw = np.zeros(size + _LANES)
    return raw[(_LANES - np.int64(raw.ctypes.data) // 8 % _LANES) % _LANES :]


@compiled
def _residual(values: Any, columns: Any, starts: Any, b: Any, x: Any, row: int) -> float:
    total = b[row]
    for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
        total -= values[entry] * x[np.uint64(columns[entry])]
    return total


@kernel
def _fill_gram(values: Any, columns: Any, starts: Any, order: Any, transposed: Any, width: int, gram: Any) -> None:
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


@kernel
def _sweep(gram: Any, gains: Any, rows: int, sweeps: int, residuals: Any, y: Any) -> None:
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
def _solve(values: Any, columns: Any, starts: Any, b: Any, order: Any, sweeps: int, relaxation: float, x: Any) -> float:
    """Update x and return the residual norm, which is not finite if anything in the input is amiss."""
    rows, sound = len(b), starts[0] == 0 and starts[-1] == len(values)
    for row in range(rows):
        sound &= starts[row] <= starts[row + 1]
    for column in columns:
        sound &= 0 <= column < len(x)
    for value in x:
        sound &= math.isfinite(value)
    for value in values:
        sound &= (value == 0) | ((abs(value) > _SMALLEST) & (abs(value) < _LARGEST))
    if not (sound and _SMALLEST < np.abs(b).max() < _LARGEST):
        return math.nan

    width = (rows + _LANES - 1) // _LANES * _LANES
    transposed, gram, residuals, y = _zeros(len(x) * width), _zeros(width * width), _zeros(width), _zeros(width)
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
