"""Linear algebra on one small matrix, by one team. Sizes are multiples of `LANES`."""

import math

from gnss_tomo_gpu.compute.arrays import Array
from gnss_tomo_gpu.compute.kriging.lanes import (
    LANES,
    THREADS,
    Lanes,
    element,
    lane_numbers,
    load,
    multiply_add,
    store,
    sync,
    thread,
    total,
    where,
    zeros,
)
from gnss_tomo_gpu.compute.runtime.jit import helper, routine

BLOCK = 4  # rows that share each load
WIDEST = 32  # the most lanes that any team has


def padded(count: int, multiple: int = WIDEST) -> int:
    """Rounded up."""
    return -(-int(count) // multiple) * multiple


@helper
def products(left: Array, first: int, right: Array, column: int, start: int, end: int) -> tuple[Lanes, ...]:
    """A `BLOCK` of rows of leftᵀ right from ``first``, at the lanes from ``column``; over some rows of both."""
    one = two = three = four = zeros()
    for inner in range(start, end):
        values = load(right, inner, column)
        one = multiply_add(values, element(left, inner, first), one)
        two = multiply_add(values, element(left, inner, first + 1), two)
        three = multiply_add(values, element(left, inner, first + 2), three)
        four = multiply_add(values, element(left, inner, first + 3), four)
    return one, two, three, four


@helper
def combination(weights: Array, row: int, matrix: Array, column: int, count: int) -> Lanes:
    """A row of ``weights`` times the first rows of a matrix, at the lanes from ``column``."""
    even = odd = zeros()  # two sums, so that neither waits for the last step
    for inner in range(count):
        even, odd = odd, multiply_add(load(matrix, inner, column), element(weights, row, inner), even)
    return even + odd


@helper
def dot(left: Array, left_row: int, right: Array, right_row: int, size: int) -> float:
    """Of two rows."""
    sums = zeros()
    for column in range(0, size, LANES):
        sums = multiply_add(load(left, left_row, column), load(right, right_row, column), sums)
    return total(sums)


@helper
def add_row(target: Array, row: int, factor: float, source: Array, source_row: int, start: int, end: int) -> None:
    """Add a multiple of one row to another, in some columns."""
    for column in range(start, end, LANES):
        store(target, row, column, multiply_add(load(source, source_row, column), factor, load(target, row, column)))


@helper
def clear_row(target: Array, row: int, size: int) -> None:
    """Set it to zero."""
    for column in range(0, size, LANES):
        store(target, row, column, zeros())


@helper
def is_at(column: int, wanted: int) -> Lanes:
    """1 in the lane that holds the wanted column, and 0 in the others."""
    offsets = lane_numbers() + (column - wanted)
    return where(offsets * offsets < 0.5, zeros() + 1.0, 0.0)


@helper
def _scale_row(matrix: Array, row: int, factor: float, start: int, end: int) -> None:
    for column in range(start, end, LANES):
        store(matrix, row, column, load(matrix, row, column) * factor)


@routine
def factorise(matrix: Array, whitener: Array, size: int) -> None:
    """Turn the upper triangle of S into its Cholesky factor U, and find the lower triangle W = U⁻ᵀ, so S⁻¹ = Wᵀ W.

    The same eliminations do both. If S is not positive definite they give NaN.
    """
    for first in range(0, size, BLOCK):
        diagonal = first - first % LANES
        for column in range(diagonal, size, LANES):
            sums = products(matrix, first, matrix, column, 0, first)
            for step in range(BLOCK):
                store(matrix, first + step, column, load(matrix, first + step, column) - sums[step])
        for column in range(0, diagonal + LANES, LANES):
            sums = products(matrix, first, whitener, column, column, first)
            for step in range(BLOCK):
                store(whitener, first + step, column, is_at(column, first + step) - sums[step])

        for row in range(first, first + BLOCK):
            sync()
            scale = 1.0 / math.sqrt(matrix[row, row])
            sync()
            _scale_row(matrix, row, scale, diagonal, size)
            _scale_row(whitener, row, scale, 0, diagonal + LANES)
            sync()
            for later in range(row + 1, first + BLOCK):
                factor = -matrix[row, later]
                add_row(matrix, later, factor, matrix, row, diagonal, size)
                add_row(whitener, later, factor, whitener, row, 0, diagonal + LANES)


@routine
def invert(whitener: Array, inverse: Array, size: int) -> None:
    """All of S⁻¹ = Wᵀ W."""
    sync()
    for column in range(0, size, LANES):
        for first in range(column, size, BLOCK):
            sums = products(whitener, first, whitener, column, first, size)
            for step in range(BLOCK):
                store(inverse, first + step, column, sums[step])
    sync()
    for start in range(0, size, LANES):
        for row in range(start):
            for column in range(start + thread(), start + LANES, THREADS):
                inverse[row, column] = element(inverse, column, row)
    sync()
