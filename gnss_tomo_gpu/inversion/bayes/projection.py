"""G B and G B Gᵀ for a sparse G, a row at a time.

A row touches only a small box of the grid, so B is applied to that box, one factor after another, and the result stays
in the cache. The terms of B fill the lanes of one vector.
"""

from typing import Any

import numpy as np

from gnss_tomo_gpu.compute.cpu.packing import aligned_array
from gnss_tomo_gpu.compute.cpu.simd import filled, lane_sum, load, multiply_add, store
from gnss_tomo_gpu.compute.jit import inlined, kernel
from gnss_tomo_gpu.compute.threads import parallel_map, spans
from gnss_tomo_gpu.inversion.bayes.covariance import MAX_TERMS, Covariance

_LANES = MAX_TERMS


def signal_covariances(matrix: Any, prior: Covariance) -> np.ndarray:
    """G B Gᵀ of each term, (terms, rows, rows)."""
    signals = np.empty((len(prior.terms), matrix.shape[0], matrix.shape[0]))
    _over_rows(_signal_rows, matrix, prior, signals)
    return signals


def cross_covariance(matrix: Any, prior: Covariance) -> np.ndarray:
    """G B, (rows, unknowns)."""
    cross = np.empty(matrix.shape)
    _over_rows(_cross_rows, matrix, prior, cross)
    return cross


def submatrix(factors: tuple[np.ndarray, ...], unknowns: np.ndarray) -> np.ndarray:
    """B between a few unknowns, from `stacked_factors`."""
    block = np.empty((len(unknowns), len(unknowns)))
    _submatrix(factors, np.array(np.unravel_index(unknowns, [len(factor) for factor in factors])), block)
    return block


def stacked_factors(prior: Covariance) -> tuple[np.ndarray, ...]:
    """The vertical, north and east factors, each with the terms along its last axis."""
    factors = tuple(aligned_array((size, size, _LANES), float) for size in prior.shape)
    for lane, term in enumerate(prior.terms):
        for stacked, factor in zip(factors, term, strict=True):
            stacked[:, :, lane] = factor
    return factors


def _over_rows(function: Any, matrix: Any, prior: Covariance, output: np.ndarray) -> None:
    arrays, factors = (
        (matrix.data, matrix.indices.astype(np.uint32), matrix.indptr.astype(np.int64)),
        stacked_factors(prior),
    )

    def run(rows: slice) -> None:
        function(
            arrays,
            factors,
            rows.start,
            rows.stop,
            *aligned_array((2, matrix.shape[1] * _LANES), float, np.empty),
            output,
        )

    parallel_map(run, spans(matrix.shape[0], smallest=32))


@kernel
def _apply_to_row(matrix: Any, factors: Any, row: int, spare: Any, field: Any) -> None:
    """Leave B times one row in ``field``."""
    (values, unknowns, starts), (vertical, north, east) = matrix, factors
    levels, rows, columns = len(vertical), len(north), len(east)
    south, top, west, right = _box(unknowns[starts[row] : starts[row + 1]], rows, columns)
    depth, width = max(top - south, 0), max(right - west, 0)

    _clear(field, 0, depth * width * levels)  # vertically, to (y, x, level) of the box
    for entry in range(starts[row], starts[row + 1]):
        source, y, x = _place(unknowns[entry], rows, columns)
        _add(field, ((y - south) * width + x - west) * levels, vertical, source * levels, levels, values[entry])
    for level in range(levels):  # east–west, to (level, y of the box, x)
        for y in range(depth):
            _combine(
                spare,
                (level * depth + y) * columns,
                columns,
                east,
                west * columns,
                field,
                y * width * levels + level,
                levels,
                width,
            )
    for level in range(levels):  # north–south, to (level, y, x)
        for y in range(rows):
            _combine(
                field,
                (level * rows + y) * columns,
                columns,
                spare,
                level * depth * columns,
                north,
                y * rows + south,
                1,
                depth,
            )


@inlined
def _place(unknown: Any, rows: int, columns: int) -> tuple[Any, Any, Any]:
    line = np.uint32(unknown // np.uint32(columns))  # 32-bit division is several times quicker
    level = np.int64(line // np.uint32(rows))
    return level, np.int64(line) - level * rows, np.int64(unknown) - np.int64(line) * columns


@inlined
def _box(unknowns: Any, rows: int, columns: int) -> tuple[int, int, int, int]:
    south, top, west, right = rows, 0, columns, 0
    for unknown in unknowns:
        _, y, x = _place(unknown, rows, columns)
        south, top, west, right = min(south, y), max(top, y + 1), min(west, x), max(right, x + 1)
    return south, top, west, right


@inlined
def _clear(target: Any, first: int, count: int) -> None:
    for at in range(first, first + count):
        store(target, at * _LANES, filled(load(target, 0, _LANES), 0.0))


@inlined
def _add(target: Any, first: int, source: Any, start: int, count: int, weight: Any) -> None:
    """target[first:][:count] += weight · source[start:][:count], counted in vectors."""
    for step in range(count):
        at = (first + step) * _LANES
        store(target, at, multiply_add(load(source, (start + step) * _LANES, _LANES), weight, load(target, at, _LANES)))


@inlined
def _combine(
    target: Any, first: int, length: int, lines: Any, start: int, weights: Any, at: int, stride: int, count: int
) -> None:
    """Set a line of ``target`` to the weighted sum of ``count`` successive lines."""
    _clear(target, first, length)
    for line in range(count):
        _add(target, first, lines, start + line * length, length, load(weights, (at + line * stride) * _LANES, _LANES))


@kernel
def _signal_rows(matrix: Any, factors: Any, first: int, last: int, spare: Any, field: Any, signals: Any) -> None:
    values, unknowns, starts = matrix
    for row in range(first, last):
        _apply_to_row(matrix, factors, row, spare, field)
        for other in range(row + 1):
            even = odd = filled(load(field, 0, _LANES), 0.0)
            for entry in range(np.uint64(starts[other]), np.uint64(starts[other + 1])):  # two sums hide the latency
                even, odd = odd, multiply_add(load(field, unknowns[entry] * _LANES, _LANES), values[entry], even)
            store(spare, 0, even + odd)
            for term in range(len(signals)):
                signals[term, row, other] = signals[term, other, row] = spare[term]


@kernel
def _cross_rows(matrix: Any, factors: Any, first: int, last: int, spare: Any, field: Any, cross: Any) -> None:
    for row in range(first, last):
        _apply_to_row(matrix, factors, row, spare, field)
        for unknown in range(np.uint64(cross.shape[1])):
            cross[row, unknown] = lane_sum(load(field, unknown * np.uint64(_LANES), _LANES))[0]


@kernel
def _submatrix(factors: Any, places: Any, block: Any) -> None:
    for row in range(len(block)):
        for column in range(len(block)):
            product = filled(load(factors[0], 0, _LANES), 1.0)
            for axis in range(3):
                at = places[axis, row] * len(factors[axis]) + places[axis, column]
                product = product * load(factors[axis], at * _LANES, _LANES)
            block[row, column] = lane_sum(product)[0]
