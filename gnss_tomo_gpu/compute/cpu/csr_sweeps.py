"""Sweeps and residuals on a CSR matrix as it stands, for work that is too little to repay packing it."""

from typing import NamedTuple

import numpy as np

from gnss_tomo_gpu.compute.cpu.simd import prefetch
from gnss_tomo_gpu.compute.jit import compiled, inlined

ROWS_AHEAD = 4  # are prefetched: in sweep order, which no hardware prefetcher can guess
_ONE = np.uint64(1)  # unsigned, so that no index is tested for being negative


class CsrRows(NamedTuple):
    """Contiguous host arrays."""

    values: np.ndarray
    columns: np.ndarray  # int32
    row_starts: np.ndarray  # int64


class CsrSweep(NamedTuple):
    """What a sweep needs besides the matrix."""

    order: np.ndarray
    right_side: np.ndarray  # by row
    relaxation: float
    gains: np.ndarray  # by place: relaxation over the row's squared norm. The first sweep finds them


@inlined
def entries_of(matrix: CsrRows, row: int) -> range:
    """The positions of a row's entries."""
    return range(np.uint64(matrix.row_starts[np.uint64(row)]), np.uint64(matrix.row_starts[np.uint64(row) + _ONE]))


@inlined
def prefetch_row(matrix: CsrRows, order: np.ndarray, place: int) -> None:
    """Ask for the entries of a row a few places on, and for the start of a later one."""
    last = len(order) - 1
    prefetch(matrix.row_starts, order[np.uint64(min(place + 3 * ROWS_AHEAD, last))])
    first = matrix.row_starts[np.uint64(order[np.uint64(min(place + ROWS_AHEAD, last))])]
    for entry in range(0, 64, 16):
        prefetch(matrix.values, first + entry)
        prefetch(matrix.values, first + entry + 8)
        prefetch(matrix.columns, first + entry)


@inlined
def _product(matrix: CsrRows, row: int, x: np.ndarray) -> float:
    first = second = third = 0.0  # sums that take turns hide the latency of adding
    for entry in entries_of(matrix, row):
        term = np.float64(matrix.values[entry]) * x[np.uint64(matrix.columns[entry])]
        first, second, third = second, third, first + term
    return first + second + third


@compiled
def sweep_csr(
    matrix: CsrRows,
    sweep: CsrSweep,
    scale: np.ndarray | None,
    bounds: tuple[np.ndarray, np.ndarray] | None,
    sweeps: tuple[int, int],
    x: np.ndarray,
) -> None:
    """Update the float64 x (n,) in place. ``sweeps`` are those made before the call, and after it."""
    values, columns = matrix.values, matrix.columns
    for number in range(sweeps[0], sweeps[1]):
        for place, row in enumerate(sweep.order):
            prefetch_row(matrix, sweep.order, place)
            prefetch(sweep.right_side, sweep.order[np.uint64(min(place + ROWS_AHEAD, len(sweep.order) - 1))])
            if number == 0:
                even = odd = even_norm = odd_norm = 0.0
                for entry in entries_of(matrix, row):
                    value, column = np.float64(values[entry]), np.uint64(columns[entry])
                    even, odd = odd, even + value * x[column]
                    if scale is not None:
                        value *= scale[column]
                    even_norm, odd_norm = odd_norm, even_norm + value * value
                product, norm = even + odd, even_norm + odd_norm
                sweep.gains[place] = sweep.relaxation / norm if norm > 0.0 else 0.0
            else:
                product = _product(matrix, row, x)

            step = (sweep.right_side[np.uint64(row)] - product) * sweep.gains[place]
            for entry in entries_of(matrix, row):
                direction, column = np.float64(values[entry]), np.uint64(columns[entry])
                if scale is not None:
                    direction = direction * scale[column] * scale[column]
                value = x[column] + step * direction
                if bounds is not None:
                    value = min(max(value, bounds[0][column]), bounds[1][column])
                x[column] = value


@compiled
def subtract_product(matrix: CsrRows, first_row: int, x: np.ndarray, residuals: np.ndarray) -> None:
    """``residuals -= (A @ x)[first_row:]``, in float64, for as many rows as there are residuals."""
    for row in range(len(residuals)):
        residuals[row] -= _product(matrix, first_row + row, x)
