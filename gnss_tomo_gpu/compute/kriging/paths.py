"""The covariances of rows that weight many points, as those of traced slants do.

Each row goes through the prior to a chunk of targets, one in each lane: across each level, and then between levels.
"""

from typing import NamedTuple

import numpy as np

from gnss_tomo_gpu.compute.arrays import Array
from gnss_tomo_gpu.compute.kriging.covariance import POINT_COLUMNS, Prior, tabulate
from gnss_tomo_gpu.compute.kriging.dense import BLOCK, WIDEST, add_row, clear_row, products
from gnss_tomo_gpu.compute.kriging.lanes import (
    LANES,
    THREADS,
    element,
    items_of,
    load,
    multiply_add,
    store,
    sync,
    team,
    thread,
    zeros,
)
from gnss_tomo_gpu.compute.kriging.systems import Problem
from gnss_tomo_gpu.compute.kriging.variances import (
    CHUNK,
    FIELD_GROUPS,
    Targets,
    Whiteners,
    column_scratch,
    quadratic_forms,
    unset_variances,
)
from gnss_tomo_gpu.compute.runtime.backend import Allocate, Backend, Span
from gnss_tomo_gpu.compute.runtime.jit import compiled, helper, routine


class Paths(NamedTuple):
    """G in CSR form. Its columns are the levels of the first point, padded as the prior's are, then of the next.

    The entries of a row rise by level.
    """

    values: Array
    columns: Array
    row_starts: Array
    points: Array  # (points, POINT_COLUMNS)
    widest_row: int


class Footprints(NamedTuple):
    """The points that each system's rows weight, in rising order, end to end."""

    points: Array
    starts: Array
    largest: int
    longest_span: int  # from a system's first point to its last


class _Scratch(NamedTuple):
    """For one system, and a chunk of targets."""

    places: Array  # of each point in the footprint, counted from the first
    sources: Array  # (rows, entries): their points' places
    level_starts: Array  # (rows, levels + 1): among a row's entries
    horizontal: Array  # (groups, footprint, CHUNK)
    across: Array  # (levels, CHUNK)
    response: Array  # (levels, CHUNK): B times one row


def signals(run: Backend, problem: Problem, paths: Paths, footprints: Footprints, by_term: bool) -> Array:
    """As `Systems` has them, times the trials' variances: for each term, or with all the terms as one."""
    capacity, count = problem.systems.members.shape[1], len(problem.trials.systems)
    found = run.xp.zeros((count, (len(problem.prior.terms) if by_term else 1) * capacity, capacity + WIDEST))

    def scratch(allocate: Allocate) -> tuple[_Scratch, Array, Array]:
        responses = allocate((problem.prior.level_count * CHUNK, capacity + WIDEST // 4))
        return _scratch(problem, paths, footprints, allocate), allocate((POINT_COLUMNS, CHUNK)), responses

    run.launch(path_signal_kernel, count, scratch, problem, paths, footprints, by_term, found)
    return found


def explained_variances(
    run: Backend, problem: Problem, paths: Paths, footprints: Footprints, whiteners: Whiteners, targets: Targets
) -> Array:
    """As that of `variances`, but summed in float64: a station's rays are so alike that their terms nearly cancel."""

    def scratch(allocate: Allocate) -> tuple[_Scratch, Array, Array]:
        cross = allocate((targets.column_weights.shape[1], whiteners.factors.shape[1], CHUNK))
        return _scratch(problem, paths, footprints, allocate), cross, column_scratch(whiteners, allocate, np.float64)

    explained = unset_variances(run, targets)
    run.launch(path_variance_kernel, len(explained), scratch, problem, paths, footprints, whiteners, targets, explained)
    return explained


def _scratch(problem: Problem, paths: Paths, footprints: Footprints, allocate: Allocate) -> _Scratch:
    capacity, (_, groups, levels, _) = problem.systems.members.shape[1], problem.prior.verticals.shape
    return _Scratch(
        places=allocate((footprints.longest_span,), np.int32),
        sources=allocate((capacity, paths.widest_row), np.int32),
        level_starts=allocate((capacity, levels + 1), np.int32),
        horizontal=allocate((groups, footprints.largest, CHUNK)),
        across=allocate((levels, CHUNK)),
        response=allocate((levels, CHUNK)),
    )


@helper
def _own(of_all: _Scratch) -> _Scratch:
    own = team()
    numbers = of_all.places[own], of_all.sources[own], of_all.level_starts[own]
    return _Scratch(*numbers, of_all.horizontal[own], of_all.across[own], of_all.response[own])


@compiled
def path_signal_kernel(
    span: Span,
    all_scratch: tuple[_Scratch, Array, Array],
    problem: Problem,
    paths: Paths,
    footprints: Footprints,
    by_term: bool,
    found: Array,
) -> None:
    """See `signals`. The targets are the system's own points."""
    prior, systems, term_count = problem.prior, problem.systems, problem.prior.first_terms[-1]
    for trial in items_of(span):
        scratch, targets, responses = _own(all_scratch[0]), all_scratch[1][team()], all_scratch[2][team()]
        system, variances = problem.trials.systems[trial], problem.trials.variances[trial]
        footprint = footprints.points[footprints.starts[system] : footprints.starts[system + 1]]
        members, verticals = systems.members[system, : systems.counts[system]], prior.verticals[systems.epochs[system]]
        _number(paths, members, footprint, scratch)
        for start in range(0, len(footprint), CHUNK):
            for target in range(thread(), CHUNK, THREADS):
                for column in range(POINT_COLUMNS):
                    targets[column, target] = paths.points[footprint[min(start + target, len(footprint) - 1)], column]
            step = 1 if by_term else term_count
            for term in range(0, term_count, step):
                groups = _tabulate(paths, footprint, targets, prior, variances, term, term + step, scratch)
                for place in range(len(members)):
                    _respond(paths, members[place], place, verticals, groups, prior.level_count, scratch)
                    for level in range(prior.level_count):
                        for target in range(thread(), CHUNK, THREADS):
                            responses[level * CHUNK + target, place] = element(scratch.response, level, target)
                _contract(paths, members, start, responses, scratch, found[trial, term * len(scratch.sources) :])


@compiled
def path_variance_kernel(
    span: Span,
    all_scratch: tuple[_Scratch, Array, Array],
    problem: Problem,
    paths: Paths,
    footprints: Footprints,
    whiteners: Whiteners,
    targets: Targets,
    explained: Array,
) -> None:
    """See `explained_variances`."""
    prior, systems, numbered = problem.prior, problem.systems, -1
    for chunk in items_of(span):
        scratch, cross, system = _own(all_scratch[0]), all_scratch[1][team()], targets.systems[chunk]
        footprint = footprints.points[footprints.starts[system] : footprints.starts[system + 1]]
        members, verticals = systems.members[system, : systems.counts[system]], prior.verticals[systems.epochs[system]]
        if system != numbered:
            _number(paths, members, footprint, scratch)
        numbered, variances, end = system, problem.trials.variances[system], prior.first_terms[FIELD_GROUPS]
        groups = _tabulate(paths, footprint, targets.points[chunk], prior, variances, 0, end, scratch)
        for place in range(len(members)):
            _respond(paths, members[place], place, verticals, groups, prior.level_count, scratch)
            for level in range(len(cross)):
                for column in range(0, CHUNK, LANES):
                    store(cross[level], place, column, load(scratch.response, level, column))
        sync()
        weights, above = targets.column_weights[systems.epochs[system]], all_scratch[2][team()]
        count, found = len(members), explained[chunk]
        for level in range(len(cross) - 1, -1, -1):
            for column in range(0, CHUNK, LANES):
                quadratic_forms(whiteners, system, cross[level], column, count, weights, level, above, found, zeros())


@routine
def _number(paths: Paths, members: Array, footprint: Array, scratch: _Scratch) -> None:
    """Find the rows' points among those of the footprint, and where their levels start."""
    levels = len(scratch.across)
    sync()
    for place in range(thread(), len(footprint), THREADS):
        scratch.places[footprint[place] - footprint[0]] = place
    sync()
    for place in range(thread(), len(members), THREADS):
        columns, entry = paths.columns[paths.row_starts[members[place]] : paths.row_starts[members[place] + 1]], 0
        for level in range(levels + 1):
            scratch.level_starts[place, level] = entry
            while entry < len(columns) and columns[entry] % levels == level:
                scratch.sources[place, entry] = scratch.places[columns[entry] // levels - footprint[0]]
                entry += 1
    sync()


@routine
def _tabulate(
    paths: Paths,
    footprint: Array,
    targets: Array,
    prior: Prior,
    variances: Array,
    first: int,
    end: int,
    scratch: _Scratch,
) -> tuple[int, int]:
    """Some terms, from the footprint to the targets. Returns the range of their groups."""
    first_group, end_group = len(prior.first_terms), 0
    sync()
    for group in range(len(prior.first_terms) - 1):
        own = slice(max(prior.first_terms[group], first), min(prior.first_terms[group + 1], end))
        if own.start < own.stop or first < prior.first_terms[group] < end:  # a group between two others may be empty
            tabulate(paths.points, footprint, targets, prior.terms[own], variances[own], scratch.horizontal[group])
            first_group, end_group = min(first_group, group), group + 1
    return first_group, end_group


@routine
def _respond(
    paths: Paths, row: int, place: int, verticals: Array, groups: tuple[int, int], level_count: int, scratch: _Scratch
) -> None:
    """B times one row."""
    values, across, response = paths.values[paths.row_starts[row] :], scratch.across, scratch.response
    for level in range(len(response)):
        clear_row(response, level, CHUNK)
    for group in range(groups[0], groups[1]):
        horizontal, vertical = scratch.horizontal[group], verticals[group]
        for level in range(level_count):
            first, end = element(scratch.level_starts, place, level), element(scratch.level_starts, place, level + 1)
            for column in range(0, CHUNK, LANES):
                even = odd = zeros()
                for entry in range(np.uint64(first), np.uint64(end)):
                    correlations = load(horizontal, element(scratch.sources, place, entry), column)
                    even, odd = odd, multiply_add(correlations, values[entry], even)
                store(across, level, column, even + odd)
        for level in range(0, level_count, BLOCK):
            for column in range(0, CHUNK, LANES):
                sums = products(vertical, level, across, column, 0, level_count)
                for step in range(BLOCK):
                    store(response, level + step, column, load(response, level + step, column) + sums[step])


@routine
def _contract(paths: Paths, members: Array, start: int, responses: Array, scratch: _Scratch, signal: Array) -> None:
    """Add each row's entries at the targets, times the responses there, to the upper triangle."""
    size = (len(members) + LANES - 1) // LANES * LANES
    for line in range(thread(), len(responses), THREADS):
        for place in range(len(members), size):
            responses[line, place] = 0.0
    sync()
    for place in range(len(members)):
        values, diagonal = paths.values[paths.row_starts[members[place]] :], place - place % LANES
        for level in range(len(responses) // CHUNK):
            for entry in range(scratch.level_starts[place, level], scratch.level_starts[place, level + 1]):
                target = element(scratch.sources, place, entry) - start
                if 0 <= target < CHUNK:
                    add_row(signal, place, values[entry], responses, level * CHUNK + target, diagonal, size)
    sync()
