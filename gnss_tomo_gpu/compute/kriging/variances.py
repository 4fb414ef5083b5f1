"""The variance that a system's rows explain at near points: the diagonal of B Gᵀ S⁻¹ G B (Rodgers 2000, eq. 2.27)."""

from typing import NamedTuple

import numpy as np

from gnss_tomo_gpu.compute.arrays import Array
from gnss_tomo_gpu.compute.backend import Allocate, Backend, Span
from gnss_tomo_gpu.compute.jit import compiled, helper, routine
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

CHUNK = WIDEST
FIELD_GROUPS = 2  # the later groups of the prior have no part in the levels that are asked for


class Targets(NamedTuple):
    """Points in chunks, each of which takes one system."""

    points: Array  # (chunks, POINT_COLUMNS, CHUNK)
    systems: Array  # (chunks,)


class Whiteners(NamedTuple):
    """In float32. Each system's S⁻¹ is Wᵀ W − Cᵀ C."""

    factors: Array  # W, as `whiten` gives it
    corrections: Array  # C, (systems, a multiple of `BLOCK`, capacity)


def explained_variances(run: Backend, problem: Problem, whiteners: Whiteners, targets: Targets, levels: int) -> Array:
    """(chunks, levels, `CHUNK`) in float32, on the back end. Each system is the trial of its own number."""
    capacity, groups = whiteners.factors.shape[1], FIELD_GROUPS

    def scratch(allocate: Allocate) -> tuple[Array, ...]:
        shapes = (groups * capacity, CHUNK), (groups * capacity, problem.prior.verticals.shape[2]), (capacity, CHUNK)
        return tuple(allocate(shape, np.float32) for shape in shapes)

    explained = run.xp.empty((len(targets.systems), levels, CHUNK), np.float32)
    run.launch(variance_kernel, len(explained), scratch, problem, whiteners, targets, explained)
    return explained


@compiled
def variance_kernel(
    span: Span, scratch: tuple[Array, ...], problem: Problem, whiteners: Whiteners, targets: Targets, explained: Array
) -> None:
    """See `explained_variances`."""
    prior, systems = problem.prior, problem.systems
    for chunk in items_of(span):
        horizontals, loadings, cross = scratch[0][team()], scratch[1][team()], scratch[2][team()]
        system, found = targets.systems[chunk], explained[chunk]
        members, variances = systems.members[system, : systems.counts[system]], problem.trials.variances[system]
        sync()
        for group in range(FIELD_GROUPS):
            own = slice(prior.first_terms[group], prior.first_terms[group + 1])
            first, vertical = group * len(cross), prior.verticals[systems.epochs[system], group]
            tabulate(
                problem.rows.table,
                members,
                targets.points[chunk],
                prior.terms[own],
                variances[own],
                horizontals[first:],
            )
            _fill_loadings(problem.rows.profiles, members, vertical, loadings[first:])
        sync()
        for level in range(len(found)):
            _fill_cross(horizontals, loadings, level, len(members), cross)
            quadratic_forms(whiteners, system, cross, len(members), found, level)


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


@routine
def quadratic_forms(whiteners: Whiteners, system: int, cross: Array, count: int, found: Array, row: int) -> None:
    """cᵀ S⁻¹ c for each column c of ``cross``, into one row of ``found``."""
    factor, correction = whiteners.factors[system], whiteners.corrections[system]
    for column in range(0, CHUNK, SINGLE_LANES):
        squares = single_zeros()
        for first in range(0, count, BLOCK):
            squares = squares + _squared_products(factor, first, cross, column, min(first + BLOCK, count))
        for first in range(0, len(correction), BLOCK):
            squares = squares - _squared_products(correction, first, cross, column, count)
        store(found, row, column, squares)


@helper
def _squared_products(left: Array, first: int, right: Array, column: int, count: int) -> Lanes:
    """The sum of the squares of a `BLOCK` of rows of their product."""
    one = two = three = four = single_zeros()
    for inner in range(count):
        values = load(right, inner, column)
        one = multiply_add(values, element(left, first, inner), one)
        two = multiply_add(values, element(left, first + 1, inner), two)
        three = multiply_add(values, element(left, first + 2, inner), three)
        four = multiply_add(values, element(left, first + 3, inner), four)
    return (one * one + two * two) + (three * three + four * four)
