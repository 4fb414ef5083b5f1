"""B times loads at any points, in a time that grows only as their number.

A Gaussian of length L is the convolution of two of length L / √2. So each term's loads are spread by one of those onto
a lattice of its own, and the other reads them off (Higdon 2002). The correlations are right to 2 parts in 10⁴.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from gnss_tomo_gpu.compute.arrays import Array
from gnss_tomo_gpu.compute.kriging.covariance import (
    BOOST,
    CURVATURE,
    EAST,
    EAST_SLOPE,
    FADING,
    LOCALNESS,
    NORTH,
    NORTH_SLOPE,
    SLOPE_GAIN,
    Prior,
)
from gnss_tomo_gpu.compute.kriging.dense import WIDEST, add_row, clear_row, combination, dot
from gnss_tomo_gpu.compute.kriging.lanes import (
    LANES,
    Lanes,
    decay,
    element,
    items_of,
    lane_numbers,
    load,
    multiply_add,
    store,
    sync,
    team,
    thread,
    zeros,
)
from gnss_tomo_gpu.compute.runtime.backend import Allocate, Backend, Span
from gnss_tomo_gpu.compute.runtime.jit import compiled, helper, routine

STEP = 0.67  # between nodes, over L
REACH = 4  # nodes on either side of the nearest
_STENCIL = 2 * REACH + 1
_VALUE, _EASTWARD, _NORTHWARD = range(3)
_SLOPES = 2  # the first of those stencils
_NORMALISER = 2 / math.pi * STEP**2


class Points(NamedTuple):
    """By epoch, with neighbours together. Successive points at one place and time share most of the work."""

    table: Array  # (points, POINT_COLUMNS)
    instants: Array  # (points,): each one's place among its epoch's `Lattices.seconds`
    starts: Array  # (epochs + 1,)


class Layout(NamedTuple):
    """Of each term's lattice."""

    corners: Array  # (terms, 2): the first node's steps east and north
    shapes: Array  # (terms, 2): its columns and rows
    first_nodes: Array  # (terms + 1,)

    @classmethod
    def of_box(cls, lengths_m: np.ndarray, low: np.ndarray, high: np.ndarray) -> "Layout":
        """On the host, for the points within it."""
        steps_m = STEP * lengths_m[:, None]
        corners = np.floor(low / steps_m).astype(np.int64) - REACH
        shapes = np.ceil(high / steps_m).astype(np.int64) + REACH + 1 - corners
        return cls(corners, shapes, np.append(0, shapes.prod(axis=1).cumsum()))

    def on(self, run: Backend) -> "Layout":
        """On the back end."""
        return Layout(*(run.put(array, np.int64) for array in self))


class Lattices(NamedTuple):
    """For each of some epochs, at each of its instants. The nodes are whole steps from the map's centre."""

    first_epoch: int
    epoch_count: int
    seconds: Array  # (all epochs, instants), rising; padded by repeating the last
    variances: Array  # (all epochs, terms or more)
    layout: Layout
    values: Array  # (epochs × instants × nodes, levels)


class _Scratch(NamedTuple):
    """For the points at one place."""

    stencils: Array  # the weights along each axis, and then their slopes
    profiles: Array  # one for the value, and one for each slope


def _scratch(lattices: Lattices, allocate: Allocate) -> _Scratch:
    return _Scratch(allocate((4, WIDEST)), allocate((3, lattices.values.shape[1])))


def spread(run: Backend, prior: Prior, lattices: Lattices, points: Points, loads: Array, weights: Array) -> None:
    """Fill the lattices from the points' ``loads`` (points, levels), each times its weight."""
    pairs = lattices.epoch_count * len(prior.terms)
    bands = -(-run.teams // pairs)  # of a lattice's rows, so that no two teams write to one node
    run.launch(
        spreading_kernel, pairs * bands, partial(_scratch, lattices), prior, lattices, bands, points, loads, weights
    )


def read(run: Backend, prior: Prior, lattices: Lattices, points: Points, profiles: Array, found: Array) -> None:
    """The field (points, levels) at the points; or if ``found`` is (points, 1), its products with their profiles."""
    parts = -(-run.teams // lattices.epoch_count)
    items, scratch = lattices.epoch_count * parts, partial(_scratch, lattices)
    run.launch(reading_kernel, items, scratch, prior, lattices, parts, points, profiles, found)


@helper
def _first_step(coordinate: float, steps_per_m: float) -> int:
    return int(math.floor(coordinate * steps_per_m + 0.5)) - REACH  # noqa: RUF046 (CUDA's floor gives a float)


@helper
def _place(table: Array, point: int, prior: Prior, term: int, layout: Layout, stencils: Array) -> tuple[int, int]:
    """Fill in the point's stencils, and return the column and row at which they start."""
    inverse_length = math.sqrt(element(prior.terms, term, CURVATURE))
    steps_per_m, steepness = inverse_length * (1 / STEP), 2 * element(prior.terms, term, SLOPE_GAIN) * inverse_length
    size = 1.0 + element(prior.terms, term, LOCALNESS) * element(table, point, BOOST)
    sync()
    for axis in range(2):
        coordinate = element(table, point, EAST + axis)
        first_offset = STEP * _first_step(coordinate, steps_per_m) - coordinate * inverse_length
        for node in range(0, _STENCIL, LANES):
            offsets = multiply_add(lane_numbers() + node, STEP, first_offset)  # over L
            weights = decay(0.0 - offsets * offsets) * (size if axis == 0 else 1.0)
            store(stencils, axis, node, weights)
            store(stencils, _SLOPES + axis, node, weights * offsets * steepness)
    sync()
    column = _first_step(element(table, point, EAST), steps_per_m) - element(layout.corners, term, 0)
    return column, _first_step(element(table, point, NORTH), steps_per_m) - element(layout.corners, term, 1)


@helper
def _kind(table: Array, point: int) -> int:
    return int(_EASTWARD * element(table, point, EAST_SLOPE) + _NORTHWARD * element(table, point, NORTH_SLOPE))


@helper
def _end_of_place(points: Points, first: int, limit: int) -> tuple[int, bool]:
    """After the successive points that are where and when the first is; and whether any takes a slope."""
    table, end, has_slopes = points.table, first + 1, _kind(points.table, first) != _VALUE
    while (
        end < limit
        and element(table, end, EAST) == element(table, first, EAST)
        and element(table, end, NORTH) == element(table, first, NORTH)
        and points.instants[end] == points.instants[first]
    ):
        has_slopes |= _kind(table, end) != _VALUE
        end += 1
    return end, has_slopes


@helper
def _first_node(lattices: Lattices, epoch: int, instant: int, term: int) -> int:
    sheet = (epoch - lattices.first_epoch) * lattices.seconds.shape[1] + instant
    return sheet * lattices.layout.first_nodes[-1] + lattices.layout.first_nodes[term]


@compiled
def spreading_kernel(
    span: Span,
    scratch: _Scratch,
    prior: Prior,
    lattices: Lattices,
    bands: int,
    points: Points,
    loads: Array,
    weights: Array,
) -> None:
    """See `spread`."""
    terms, values, layout = len(prior.terms), lattices.values, lattices.layout
    for item in items_of(span):
        stencils, sums = scratch.stencils[team()], scratch.profiles[team()]
        band, term = item % bands, item // bands % terms
        epoch, group = lattices.first_epoch + item // (bands * terms), 0
        while prior.first_terms[group + 1] <= term:
            group += 1
        vertical, columns, rows = prior.verticals[epoch, group], layout.shapes[term, 0], layout.shapes[term, 1]
        south, north = band * rows // bands, (band + 1) * rows // bands
        for instant in range(lattices.seconds.shape[1]):
            for node in range(south * columns, north * columns):
                clear_row(values, _first_node(lattices, epoch, instant, term) + node, values.shape[1])

        steps_per_m = math.sqrt(element(prior.terms, term, CURVATURE)) * (1 / STEP)
        end, size = points.starts[epoch], _NORMALISER * lattices.variances[epoch, term]
        while end < points.starts[epoch + 1] and south < north:
            first = end
            end, has_slopes = _end_of_place(points, first, points.starts[epoch + 1])
            row = _first_step(element(points.table, first, NORTH), steps_per_m) - layout.corners[term, 1]
            if row >= north or row + _STENCIL <= south:
                continue
            sync()
            for kind in range(len(sums)):
                clear_row(sums, kind, sums.shape[1])
            for point in range(first, end):
                add_row(sums, _kind(points.table, point), size * weights[point], loads, point, 0, sums.shape[1])
            column, row = _place(points.table, first, prior, term, layout, stencils)
            corner = _first_node(lattices, epoch, points.instants[first], term) + row * columns + column
            for level in range(0, prior.level_count, LANES):
                value = combination(sums, _VALUE, vertical, level, prior.level_count)
                eastward = combination(sums, _EASTWARD, vertical, level, prior.level_count * has_slopes)
                northward = combination(sums, _NORTHWARD, vertical, level, prior.level_count * has_slopes)
                for y in range(max(south - row, 0), min(north - row, _STENCIL)):
                    line = multiply_add(value, element(stencils, 1, y), northward * element(stencils, _SLOPES + 1, y))
                    _add_line(values, corner + y * columns, level, line, eastward * element(stencils, 1, y), stencils)
        _persist(lattices, epoch, term, prior.terms[term, FADING], south * columns, north * columns)


@helper
def _add_line(values: Array, first: int, level: int, line: Lanes, slope: Lanes, stencils: Array) -> None:
    for x in range(_STENCIL):
        added = multiply_add(slope, element(stencils, _SLOPES, x), load(values, first + x, level))
        store(values, first + x, level, multiply_add(line, element(stencils, 0, x), added))


@routine
def _persist(lattices: Lattices, epoch: int, term: int, fading: float, first: int, end: int) -> None:
    """Multiply by the correlations exp(−|t − t′| / T), in a pass forward through the instants and one back."""
    values, seconds, stride = lattices.values, lattices.seconds[epoch], lattices.layout.first_nodes[-1]
    for instant in range(1, len(seconds)):
        kept = math.exp(fading * (seconds[instant - 1] - seconds[instant]))
        start = _first_node(lattices, epoch, instant, term)
        for node in range(start + first, start + end):
            add_row(values, node, kept, values, node - stride, 0, values.shape[1])
    for instant in range(len(seconds) - 2, -1, -1):
        kept = math.exp(fading * (seconds[instant] - seconds[instant + 1]))
        start = _first_node(lattices, epoch, instant, term)
        for node in range(start + first, start + end):
            for level in range(0, values.shape[1], LANES):
                own = load(values, node, level) * (1 - kept * kept)
                store(values, node, level, multiply_add(load(values, node + stride, level), kept, own))


@compiled
def reading_kernel(
    span: Span,
    scratch: _Scratch,
    prior: Prior,
    lattices: Lattices,
    parts: int,
    points: Points,
    profiles: Array,
    found: Array,
) -> None:
    """See `read`."""
    values, layout, levels = lattices.values, lattices.layout, lattices.values.shape[1]
    for item in items_of(span):
        stencils, fields = scratch.stencils[team()], scratch.profiles[team()]
        epoch, part = lattices.first_epoch + item // parts, item % parts
        start, count = points.starts[epoch], points.starts[epoch + 1] - points.starts[epoch]
        end, limit = start + part * count // parts, start + (part + 1) * count // parts
        while end < limit:
            first = end
            end, has_slopes = _end_of_place(points, first, limit)
            for kind in range(len(fields)):
                clear_row(fields, kind, levels)
            for term in range(len(prior.terms)):
                column, row = _place(points.table, first, prior, term, layout, stencils)
                columns = element(layout.shapes, term, 0)
                corner = _first_node(lattices, epoch, points.instants[first], term) + row * columns + column
                for level in range(0, prior.level_count, LANES):
                    _add_fields(values, corner, columns, level, stencils, has_slopes, fields)
            for point in range(first, end):
                if found.shape[1] > 1:
                    for level in range(0, levels, LANES):
                        store(found, point, level, load(fields, _kind(points.table, point), level))
                else:
                    product = dot(fields, _kind(points.table, point), profiles, point, levels)
                    if thread() == 0:
                        found[point, 0] = product


@helper
def _add_fields(
    values: Array, corner: int, columns: int, level: int, stencils: Array, has_slopes: bool, fields: Array
) -> None:
    value = load(fields, _VALUE, level)
    eastward, northward = load(fields, _EASTWARD, level), load(fields, _NORTHWARD, level)
    for y in range(_STENCIL):
        line = _line(values, corner + y * columns, level, stencils, 0)
        value = multiply_add(line, element(stencils, 1, y), value)
        if has_slopes:
            slope = _line(values, corner + y * columns, level, stencils, _SLOPES)
            eastward = multiply_add(slope, element(stencils, 1, y), eastward)
            northward = multiply_add(line, element(stencils, _SLOPES + 1, y), northward)
    store(fields, _VALUE, level, value)
    store(fields, _EASTWARD, level, eastward)
    store(fields, _NORTHWARD, level, northward)


@helper
def _line(values: Array, first: int, level: int, stencils: Array, stencil: int) -> Lanes:
    sums = zeros()
    for x in range(_STENCIL):
        sums = multiply_add(load(values, first + x, level), element(stencils, stencil, x), sums)
    return sums
