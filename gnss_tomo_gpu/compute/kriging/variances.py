"""The variance that a system's rows explain at near points: the diagonal of B Gᵀ S⁻¹ G B (Rodgers 2000, eq. 2.27)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from gnss_tomo_gpu.compute.arrays import Array
from gnss_tomo_gpu.compute.kriging.covariance import tabulate
from gnss_tomo_gpu.compute.kriging.dense import BLOCK, WIDEST, combination
from gnss_tomo_gpu.compute.kriging.lanes import (
    LANES,
    SINGLE_LANES,
    Lanes,
    element,
    items_of,
    load,
    multiply_add,
    single_zeros,
    store,
    sync,
    team,
)
from gnss_tomo_gpu.compute.kriging.systems import Problem
from gnss_tomo_gpu.compute.runtime.backend import Allocate, Backend, Span
from gnss_tomo_gpu.compute.runtime.jit import compiled, helper, routine

CHUNK = WIDEST
FIELD_GROUPS = 3  # the later groups of the prior have no part in the levels that are asked for


class Targets(NamedTuple):
    """Points in chunks, each of which takes one system."""

    points: Array  # (chunks, POINT_COLUMNS, CHUNK)
    systems: Array  # (chunks,)
    # (epochs, levels, 2) in float32: each level's weight in the column that stands on it, and in any lower one.
    column_weights: Array


class Whiteners(NamedTuple):
    """In float32. Each system's S⁻¹ is Wᵀ W − Cᵀ C."""

    factors: Array  # W, as `whiten` gives it
    corrections: Array  # C, (systems, a multiple of `BLOCK`, capacity)


def explained_variances(run: Backend, problem: Problem, whiteners: Whiteners, targets: Targets) -> Array:
    """(chunks, 2 × levels, `CHUNK`) in float32, on the back end: of each level, then of the column above each.

    Each system is the trial of its own number.
    """
    capacity, groups = whiteners.factors.shape[1], FIELD_GROUPS

    def scratch(allocate: Allocate) -> tuple[Array, ...]:
        shapes = (groups * capacity, CHUNK), (groups * capacity, problem.prior.verticals.shape[2]), (capacity, CHUNK)
        return *(allocate(shape, np.float32) for shape in shapes), column_scratch(whiteners, allocate, np.float32)

    explained = unset_variances(run, targets)
    run.launch(variance_kernel, len(explained), scratch, problem, whiteners, targets, explained)
    return explained


def unset_variances(run: Backend, targets: Targets) -> Array:
    """Room for what `explained_variances` gives."""
    return run.xp.empty((len(targets.systems), 2 * targets.column_weights.shape[1], CHUNK), np.float32)


def column_scratch(whiteners: Whiteners, allocate: Allocate, dtype: DTypeLike) -> Array:
    """For the sums of `quadratic_forms`."""
    return allocate((whiteners.factors.shape[1] + whiteners.corrections.shape[1], CHUNK), dtype)


@compiled
def variance_kernel(
    span: Span, scratch: tuple[Array, ...], problem: Problem, whiteners: Whiteners, targets: Targets, explained: Array
) -> None:
    """See `explained_variances`."""
    prior, systems = problem.prior, problem.systems
    for chunk in items_of(span):
        horizontals, loadings, cross = scratch[0][team()], scratch[1][team()], scratch[2][team()]
        system, points, found = targets.systems[chunk], targets.points[chunk], explained[chunk]
        members, variances = systems.members[system, : systems.counts[system]], problem.trials.variances[system]
        sync()
        for group in range(FIELD_GROUPS):
            own = slice(prior.first_terms[group], prior.first_terms[group + 1])
            first, vertical = group * len(cross), prior.verticals[systems.epochs[system], group]
            tabulate(problem.rows.table, members, points, prior.terms[own], variances[own], horizontals[first:])
            _fill_loadings(problem.rows.profiles, members, vertical, loadings[first:])
        sync()
        weights, above = targets.column_weights[systems.epochs[system]], scratch[3][team()]
        for level in range(len(weights) - 1, -1, -1):
            _fill_cross(horizontals, loadings, level, len(members), cross)
            for column in range(0, CHUNK, SINGLE_LANES):
                quadratic_forms(
                    whiteners, system, cross, column, len(members), weights, level, above, found, single_zeros()
                )


@routine
def _fill_loadings(profiles: Array, rows: Array, vertical: Array, loadings: Array) -> None:
    for place in range(len(rows)):
        for level in range(0, len(vertical), LANES):
            store(loadings, place, level, combination(profiles, rows[place], vertical, level, len(vertical)))


@routine
def _fill_cross(horizontals: Array, loadings: Array, level: int, count: int, cross: Array) -> None:
    """G B, for the chunk's points at one level."""
    for place in range(count):
        for column in range(0, CHUNK, SINGLE_LANES):
            sums = single_zeros()
            for group in range(FIELD_GROUPS):
                row = group * len(cross) + place
                sums = multiply_add(load(horizontals, row, column), element(loadings, row, level), sums)
            store(cross, place, column, sums)


@helper
def quadratic_forms(
    whiteners: Whiteners,
    system: int,
    cross: Array,
    column: int,
    count: int,
    weights: Array,
    level: int,
    above: Array,
    found: Array,
    zero: Lanes,
) -> None:
    """cᵀ S⁻¹ c for a vector of columns c of one level's ``cross``, and for their weighted sums with the levels above.

    The levels must come from the top down. W c and C c are added up in ``above``, so the sums cost next to nothing.
    ``cross``, ``above`` and ``zero`` have the precision of the sums.
    """
    factor, correction = whiteners.factors[system], whiteners.corrections[system]
    for row in range(len(above) if level == len(weights) - 1 else 0):
        store(above, row, column, zero)
    of_level = of_column = zero
    for first in range(0, count, BLOCK):
        whitened = _products(factor, first, cross, column, min(first + BLOCK, count), zero)
        own, summed = _squares(whitened, weights, level, above, first, column, zero)
        of_level, of_column = of_level + own, of_column + summed
    for first in range(0, len(correction), BLOCK):
        corrected = _products(correction, first, cross, column, count, zero)
        own, summed = _squares(corrected, weights, level, above, len(factor) + first, column, zero)
        of_level, of_column = of_level - own, of_column - summed
    store(found, level, column, of_level)
    store(found, len(weights) + level, column, of_column)


@helper
def _products(left: Array, first: int, right: Array, column: int, count: int, zero: Lanes) -> tuple[Lanes, ...]:
    """A `BLOCK` of rows of their product."""
    one = two = three = four = zero
    for inner in range(count):
        values = load(right, inner, column)
        one = multiply_add(values, element(left, first, inner), one)
        two = multiply_add(values, element(left, first + 1, inner), two)
        three = multiply_add(values, element(left, first + 2, inner), three)
        four = multiply_add(values, element(left, first + 3, inner), four)
    return one, two, three, four


@helper
def _squares(
    rows: tuple[Lanes, ...], weights: Array, level: int, above: Array, first: int, column: int, zero: Lanes
) -> tuple[Lanes, Lanes]:
    """Of a `BLOCK` of rows by themselves, and with those above them; to which they are then added."""
    own = summed = zero
    for step in range(BLOCK):
        earlier = load(above, first + step, column)
        in_column = multiply_add(rows[step], element(weights, level, 0), earlier)
        own, summed = multiply_add(rows[step], rows[step], own), multiply_add(in_column, in_column, summed)
        store(above, first + step, column, multiply_add(rows[step], element(weights, level, 1), earlier))
    return own, summed
