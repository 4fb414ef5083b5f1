"""The k nearest nodes of a grid, as a point moves over it. Each is a lane of a vector.

Walking along a grid's lines away from a point never brings one nearer to it. So k nodes are the nearest if all are
nearer than their rivals, the other nodes next to them. If not, the nearest rival takes the place of the farthest.
"""

import math
from typing import NamedTuple

import numpy as np

from gnss_tomo_gpu.compute.cpu.simd import (
    Lanes,
    aligned_array,
    as_vector,
    count_true,
    filled,
    first_true,
    inverse_sqrt,
    lane_max,
    lane_min,
    load,
    store,
    where,
)
from gnss_tomo_gpu.compute.runtime.jit import helper, routine
from gnss_tomo_gpu.compute.shared.neighbours import CellIndex, find_nearest

MOST_NEIGHBOURS = 16
_NO_NODE = 2.0**40  # and up: the numbers in the lanes beyond k


class Grid(NamedTuple):
    """With one thread's scratch arrays."""

    east: np.ndarray  # between two infinities, so that every node has four next to it
    north: np.ndarray
    cells: CellIndex
    lanes: tuple[float, ...]  # 0, 1, 2 and so on; a kernel is compiled for their number
    squares: np.ndarray  # (k,)
    numbers: np.ndarray

    @classmethod
    def of(cls, axes: tuple[np.ndarray, ...], index: CellIndex, k: int) -> "Grid":
        east, north = (np.concatenate([[-np.inf], axis, [np.inf]]) for axis in axes)
        lanes = range(max(4, 1 << (k - 1).bit_length()))
        return cls(east, north, index, tuple(map(float, lanes)), np.empty(k), np.empty(k, np.int32))


class Around(NamedTuple):
    """Something of the four nodes that are next to each lane's."""

    west: Lanes
    east: Lanes
    south: Lanes
    north: Lanes


class Nearest(NamedTuple):
    """In no order."""

    numbers: Lanes
    ranks: Lanes  # of the numbers
    east: Lanes
    north: Lanes
    around: Around  # the coordinate in which each differs from the lane's node
    rivals: Around  # the same, but infinite for those that are among the nearest


class Squares(NamedTuple):
    """Squared distances from one point, rounded as in `find_nearest`."""

    own: Lanes  # 0 in the lanes beyond k
    rivals: Around
    least_rival: Lanes  # of each lane's four
    farthest: Lanes  # the most of ``own``, in every lane


class Stencils(NamedTuple):
    """The nearest nodes of each point of a ray, (points, lanes). A node keeps its lane while it is one of them."""

    numbers: np.ndarray
    ranks: np.ndarray
    weights: np.ndarray  # inverse distances, in any proportion

    @classmethod
    def empty(cls, grid: Grid, points: int) -> "Stencils":
        return cls(*aligned_array((3, points, len(grid.lanes)), float))


@helper
def walk(grid: Grid, nearest: Nearest, east: np.ndarray, north: np.ndarray, points: range, stencils: Stencils) -> None:
    """Fill in the stencils of some points, from the nearest nodes of a place before the first."""
    lanes, least, most = len(grid.lanes), filled(nearest.east, 1.0), filled(nearest.east, 1.0)
    for point in points:
        squares, swaps = _squares_from(nearest, east[point], north[point]), 0
        while count_true(squares.least_rival <= squares.farthest) and swaps >= 0:
            if count_true(squares.least_rival < squares.farthest) and swaps < 2 * lanes:
                nearest, swaps = _swapped(grid, nearest, squares), swaps + 1
            else:  # a tie, or a long way
                nearest, swaps = searched(grid, east[point], north[point]), -1
            squares = _squares_from(nearest, east[point], north[point])
        own = where(nearest.numbers < _NO_NODE, squares.own, 1.0)
        least, most = min(least, own), max(most, own)
        store(stencils.numbers, point * lanes, nearest.numbers)
        store(stencils.ranks, point * lanes, nearest.ranks)
        store(stencils.weights, point * lanes, own)
    is_node, is_in_range = nearest.numbers < _NO_NODE, count_true(least < 1e-30) + count_true(most > 1e30) == 0
    for point in points:
        own = load(stencils.weights, point * lanes, grid.lanes)
        weights = inverse_sqrt(own) if is_in_range else _careful_weights(where(is_node, own, math.inf))
        store(stencils.weights, point * lanes, where(is_node, weights, 0.0))


@routine
def searched(grid: Grid, east: float, north: float) -> Nearest:
    """Afresh, through the index."""
    find_nearest(grid.cells, 0, east, north, len(grid.numbers), grid.squares, grid.numbers, (True,))
    lanes = as_vector(grid.lanes)
    zero, far = filled(lanes, 0.0), filled(lanes, math.inf)
    nowhere = Around(far, far, far, far)
    nearest = Nearest(lanes + _NO_NODE, lanes, zero, zero, nowhere, nowhere)
    for lane, number in enumerate(grid.numbers):
        nearest = _with_node(grid, nearest, lane, number)
    return _with_rivals(grid, nearest)


@helper
def _squares_from(nearest: Nearest, east: float, north: float) -> Squares:
    """Of the nearest nodes and their rivals."""
    xx, yy = _square(east - nearest.east), _square(north - nearest.north)
    own = where(nearest.numbers < _NO_NODE, xx + yy, 0.0)
    rivals = Around(
        _square(east - nearest.rivals.west) + yy,
        _square(east - nearest.rivals.east) + yy,
        xx + _square(north - nearest.rivals.south),
        xx + _square(north - nearest.rivals.north),
    )
    least_rival = min(min(rivals.west, rivals.east), min(rivals.south, rivals.north))
    return Squares(own, rivals, least_rival, lane_max(own))


@helper
def _swapped(grid: Grid, nearest: Nearest, squares: Squares) -> Nearest:
    """With the nearest rival in place of the farthest node."""
    rivals, least, numbers, width = squares.rivals, squares.least_rival, nearest.numbers, len(grid.east) - 2
    across = where(rivals.west == least, numbers - 1.0, numbers + 1.0)
    along = where(rivals.south == least, numbers - width, numbers + width)
    of_each_lane = where(min(rivals.west, rivals.east) == least, across, along)
    rival = of_each_lane[first_true(least == lane_min(least))]
    return _with_rivals(grid, _with_node(grid, nearest, first_true(squares.own == squares.farthest), rival))


@helper
def _careful_weights(squares: Lanes) -> Lanes:
    """Beyond the range of `inverse_sqrt`. A point on a node takes that node alone."""
    least = lane_min(squares)
    return _put(squares == least, 1.0, math.sqrt(least / squares))


@helper
def _with_node(grid: Grid, nearest: Nearest, lane: int, number: float) -> Nearest:
    """Its ranks and rivals are out of date."""
    row, column = divmod(np.uint32(number), np.uint32(len(grid.east) - 2))
    is_lane, around = as_vector(grid.lanes) == lane, nearest.around
    return Nearest(
        _put(is_lane, number, nearest.numbers),
        nearest.ranks,
        _put(is_lane, grid.east[column + 1], nearest.east),
        _put(is_lane, grid.north[row + 1], nearest.north),
        Around(
            _put(is_lane, grid.east[column], around.west),
            _put(is_lane, grid.east[column + 2], around.east),
            _put(is_lane, grid.north[row], around.south),
            _put(is_lane, grid.north[row + 2], around.north),
        ),
        nearest.rivals,
    )


@helper
def _with_rivals(grid: Grid, nearest: Nearest) -> Nearest:
    (west, east, south, north), numbers, width = nearest.around, nearest.numbers, len(grid.east) - 2
    ranks = filled(numbers, 0.0)
    for lane in range(len(grid.lanes)):
        step = numbers[lane] - numbers
        west, east = _put(step == -1.0, math.inf, west), _put(step == 1.0, math.inf, east)
        south, north = _put(step == -width, math.inf, south), _put(step == width, math.inf, north)
        ranks = where(step < 0.0, ranks + 1.0, ranks)
    return Nearest(numbers, ranks, nearest.east, nearest.north, nearest.around, Around(west, east, south, north))


@helper
def _put(mask: Lanes, value: float, vector: Lanes) -> Lanes:
    return where(mask, filled(vector, value), vector)


@helper
def _square(offsets: Lanes) -> Lanes:
    return offsets * offsets
