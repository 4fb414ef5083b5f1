"""Sweeps and residuals on a CSR matrix as it stands, for work that is too little to repay packing it."""

from typing import NamedTuple

import numpy as np

from gnss_tomo_gpu.compute.cpu.simd import (
    Lanes,
    as_vector,
    borrowed,
    gather,
    lane_sum,
    load,
    multiply_add,
    prefetch,
    scatter,
    store,
    where,
)
from gnss_tomo_gpu.compute.runtime.jit import compiled, helper, inlined

ROWS_AHEAD = 4  # are prefetched: in sweep order, which no hardware prefetcher can guess
_ONE, _LANES = np.uint64(1), np.uint64(4)  # unsigned, so that no index is tested for being negative

Index = np.uint64
Four = tuple[Index, Index, Index, Index]
Limits = tuple[np.ndarray, np.ndarray] | tuple[float, float]  # lower and upper: of each unknown, or of all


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
    held: np.ndarray  # (n,): room for one row's unknowns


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


class _Row(NamedTuple):
    """Its entries are taken four at a time. The tail is its last one to four, and repeats the very last."""

    first: Index
    fours: Index  # before the tail
    tail_values: Lanes
    tail_columns: Four
    tail_once: Lanes  # those values, with zeros for the repeats


@helper
def _row_at(matrix: CsrRows, row: int) -> _Row:
    """It must have an entry."""
    first, end = np.uint64(matrix.row_starts[np.uint64(row)]), np.uint64(matrix.row_starts[np.uint64(row) + _ONE])
    last = end - _ONE
    fours = (last - first) // _LANES
    a, b, c, d = _four_from(first + fours * _LANES)
    values, columns = _entries(matrix, (a, min(b, last), min(c, last), min(d, last)))
    return _Row(
        first, fours, values, columns, where(as_vector((0.0, 1.0, 2.0, 3.0)) <= np.int64(last - a), values, 0.0)
    )


@helper
def _four_from(first: Index) -> Four:
    return first, first + _ONE, first + _ONE + _ONE, first + _LANES - _ONE


@helper
def _entries(matrix: CsrRows, at: Four) -> tuple[Lanes, Four]:
    """Their values and columns."""
    a, b, c, d = matrix.columns[at[0]], matrix.columns[at[1]], matrix.columns[at[2]], matrix.columns[at[3]]
    return gather(matrix.values, at), (np.uint64(a), np.uint64(b), np.uint64(c), np.uint64(d))


@helper
def _scaled(values: Lanes, scale: np.ndarray | None, columns: Four) -> Lanes:
    if scale is None:
        return values
    return values * gather(scale, columns)


@helper
def _bounded(unknowns: Lanes, bounds: Limits | None, columns: Four) -> Lanes:
    if bounds is None:
        return unknowns
    return min(max(unknowns, gather(bounds[0], columns)), gather(bounds[1], columns))


@compiled
def sweep_csr(
    matrix: CsrRows,
    sweep: CsrSweep,
    scale: np.ndarray | None,
    bounds: Limits | None,
    sweeps: tuple[int, int],
    x: np.ndarray,
) -> None:
    """Update the float64 x (n,) in place. ``sweeps`` are those made before the call, and after it."""
    matrix, sweep, x = borrowed((matrix, sweep, x))
    for number in range(sweeps[0], sweeps[1]):
        for place, own in enumerate(sweep.order):
            prefetch_row(matrix, sweep.order, place)
            prefetch(sweep.right_side, sweep.order[np.uint64(min(place + ROWS_AHEAD, len(sweep.order) - 1))])
            if not len(entries_of(matrix, own)):
                continue
            row = _row_at(matrix, own)
            tail_unknowns, scaled = gather(x, row.tail_columns), _scaled(row.tail_once, scale, row.tail_columns)
            products, squares = row.tail_once * tail_unknowns, scaled * scaled
            for four in range(row.fours):
                values, columns = _entries(matrix, _four_from(row.first + four * _LANES))
                unknowns = gather(x, columns)
                store(sweep.held, four * _LANES, unknowns)
                products = multiply_add(values, unknowns, products)
                if number == 0:
                    scaled = _scaled(values, scale, columns)
                    squares = multiply_add(scaled, scaled, squares)
            if number == 0:
                sweep.gains[place] = _gain(sweep.relaxation, lane_sum(squares)[0])

            step = (sweep.right_side[np.uint64(own)] - lane_sum(products)) * sweep.gains[place]
            for four in range(row.fours):
                values, columns = _entries(matrix, _four_from(row.first + four * _LANES))
                _move(x, columns, load(sweep.held, four * _LANES, 4), step, values, scale, bounds)
            _move(x, row.tail_columns, tail_unknowns, step, row.tail_values, scale, bounds)


@helper
def _gain(relaxation: float, squared_norm: float) -> float:
    return relaxation / squared_norm if squared_norm > 0.0 else 0.0


@helper
def _move(
    x: np.ndarray,
    columns: Four,
    unknowns: Lanes,
    step: Lanes,
    values: Lanes,
    scale: np.ndarray | None,
    bounds: Limits | None,
) -> None:
    direction = _scaled(_scaled(values, scale, columns), scale, columns)
    scatter(x, columns, _bounded(multiply_add(direction, step, unknowns), bounds, columns))


@compiled
def subtract_product(matrix: CsrRows, first_row: int, x: np.ndarray, residuals: np.ndarray) -> None:
    """``residuals -= (A @ x)[first_row:]``, in float64, for as many rows as there are residuals."""
    matrix, x, residuals = borrowed((matrix, x, residuals))
    for own in range(len(residuals)):
        if len(entries_of(matrix, first_row + own)):
            row = _row_at(matrix, first_row + own)
            products = row.tail_once * gather(x, row.tail_columns)
            for four in range(row.fours):
                values, columns = _entries(matrix, _four_from(row.first + four * _LANES))
                products = multiply_add(values, gather(x, columns), products)
            residuals[own] -= lane_sum(products)[0]
